// Package fleet tells whether a node of the release before prices may be running. Such a
// node cannot read an account that has rates, caps or purchases that are kept apart.
package fleet

import (
	"context"
	"time"
)

const (
	// Mark is in the name of each writer of batches that knows prices.
	Mark = "priced-"

	// Quiet is how long an earlier node counts as running after its last batch. A node
	// that serves requests writes one at least once a minute.
	Quiet = 2 * time.Minute
)

// Watcher is a store that can tell. Both of this module's stores are.
type Watcher interface {
	HasEarlierNodes(ctx context.Context) (bool, error)
}
