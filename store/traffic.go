package store

import (
	"context"
	"time"
)

// Traffic is an optional ability of a store. It keeps the whole service's
// requests by the hour, so that reading them takes no longer as keys grow. The
// figures name no key, and stay when one is deleted. Prune deletes them by
// Cutoffs.Buckets.
//
// Check a back end with storetest.RunTraffic.
type Traffic interface {
	// PutTraffic stores parts, all or none. One that is stored already is replaced,
	// unless it has more requests, admitted and refused together. So a repeat or a
	// late arrival changes nothing.
	PutTraffic(ctx context.Context, parts []TrafficPart) error

	// TrafficParts returns the parts whose Start is from from, and before to, by
	// rising Start.
	TrafficParts(ctx context.Context, from, to time.Time) ([]TrafficPart, error)
}

// TrafficPart is what one node has counted so far in one hour. Each node has
// parts of its own, so that nodes never wait for each other's rows.
type TrafficPart struct {
	Start time.Time
	ID    string // with Start, it tells the part from all others; ASCII
	Counts
}
