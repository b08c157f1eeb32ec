//go:build !linux

package sqlite

// volumeOf knows nothing outside Linux.
func volumeOf(string) volume { return volume{} }
