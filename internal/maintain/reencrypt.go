package maintain

import (
	"context"
	"time"

	"github.com/apikey/apikey/internal/seal"
	"github.com/apikey/apikey/store"
)

// Progress is how far Reencrypt has got.
type Progress struct {
	Rewritten int
	Cursor    string // where to go on after an error
}

// Reencrypt puts every record from cursor on under the ring's primary key. The
// timeout bounds each step.
func Reencrypt(ctx context.Context, db store.Upkeep, ring seal.Ring, cursor string, timeout time.Duration) (Progress, error) {
	progress := Progress{Cursor: cursor}
	for {
		step, err := reencryptStep(ctx, db, ring, progress.Cursor, timeout)
		if err != nil {
			return progress, err
		}
		progress.Rewritten += step.Rewritten
		progress.Cursor = step.Cursor
		if step.Cursor == "" {
			return progress, nil
		}
		if step.Rewritten == 0 {
			continue // it only read, so nobody has waited for it
		}
		if err := rest(ctx, stepRest); err != nil {
			return progress, err
		}
	}
}

func reencryptStep(ctx context.Context, db store.Upkeep, ring seal.Ring, cursor string, timeout time.Duration) (Progress, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var rewritten int
	next, err := db.Reseal(ctx, cursor, stepSize, func(private []byte) ([]byte, error) {
		sealed, err := ring.Reseal(private)
		if sealed != nil {
			rewritten++
		}
		return sealed, err
	})
	return Progress{Rewritten: rewritten, Cursor: next}, err
}
