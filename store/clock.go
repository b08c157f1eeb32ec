package store

import (
	"context"
	"time"
)

// Clock is an optional ability of a store. With it, a node whose own clock is
// ahead does not delete records before their time.
type Clock interface {
	// Now returns the time by the database's clock.
	Now(ctx context.Context) (time.Time, error)
}
