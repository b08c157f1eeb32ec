package store

import "context"

// Notes keeps a note with each lease of [Upkeep], which one holder leaves for the
// next. It is optional: a Service on a store without it has no Exclusively. Check
// yours with storetest.RunNotes.
type Notes interface {
	// Note returns a lease's note, which is empty until it is first written. It
	// outlasts the lease's holders, and is never pruned.
	Note(ctx context.Context, name string) ([]byte, error)

	// PutNote replaces the note if holder was the last to be given the lease, and
	// reports whether it did. The commit survives a loss of power.
	PutNote(ctx context.Context, name, holder string, note []byte) (bool, error)
}
