package store

import "context"

// KeySearcher is an optional interface for an operator's search. Each method
// takes a time that hardly grows with the number of keys, and returns at most
// limit results. With a store that lacks it, a Service finds a user only by the
// whole ID, a name by a scan, and no hint. Check it with storetest.RunKeySearcher.
type KeySearcher interface {
	// UsersByPrefix returns the IDs that begin with prefix of the users who have
	// keys, each once and in rising order.
	UsersByPrefix(ctx context.Context, prefix string, limit int) ([]string, error)

	// KeysByNamePrefix returns the IDs of the keys whose Name begins with prefix,
	// both sides lowered by strings.ToLower. The names that sort first are chosen.
	KeysByNamePrefix(ctx context.Context, prefix string, limit int) ([]string, error)

	// KeysByHintEnd returns the IDs of the keys whose hint ends in these bytes,
	// by falling Seq.
	//
	// This is the one thing that a store may know of a key's Data: the end of the
	// hint is the four bytes before the first `","` in it. Reading it there finds
	// the keys that any version of the Service has written.
	KeysByHintEnd(ctx context.Context, end [4]byte, limit int) ([]string, error)
}
