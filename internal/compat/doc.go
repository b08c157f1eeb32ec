// Package compat checks that what each release stored still opens whole. It has
// only tests.
//
// Each folder in testdata holds a SQLite file and a PostgreSQL dump that one
// version wrote, and beside each what that version read from it. Never change a
// folder. When a release changes a stored format, add one:
//
//	go test ./internal/compat -run TestWrite -write v2
package compat
