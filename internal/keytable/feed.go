package keytable

import (
	"context"
	"fmt"
	"time"
)

const (
	pollEvery   = 200 * time.Millisecond
	pollOverdue = 2 * pollEvery

	// pollTimeout ends a poll that hangs soon enough for the next one to
	// succeed before the table stops being trusted.
	pollTimeout = 700 * time.Millisecond
)

// Wake makes the table read the change feed now.
func (t *Table[V]) Wake() {
	select {
	case t.wake <- struct{}{}:
	default:
	}
}

func (t *Table[V]) follow() {
	tick := time.NewTicker(pollEvery)
	defer tick.Stop()
	timeout := pollTimeout
	for {
		select {
		case <-t.ctx.Done():
			return
		case <-tick.C:
		case <-t.wake:
		}
		ctx, cancel := context.WithTimeout(t.ctx, timeout)
		err := t.poll(ctx)
		cancel()
		switch {
		case t.ctx.Err() != nil:
			return
		case err != nil:
			timeout = max(pollTimeout, t.cfg.Timeout) // the store may be slow rather than gone
			if t.feedErr.Swap(&err) == nil {
				t.cfg.Logger.Error("apikey: the store is failing; keys in memory may be served for a while", "error", err, "for", t.cfg.StaleIfError)
			}
		default:
			timeout = pollTimeout
			if t.feedErr.Swap(nil) != nil {
				t.cfg.Logger.Info("apikey: the store has recovered")
			}
		}
	}
}

func (t *Table[V]) poll(ctx context.Context) error {
	began := t.now()
	changes, err := t.cfg.Changes(ctx, t.cursor)
	if err != nil {
		return fmt.Errorf("read the change feed: %w", err)
	}
	if changes.Reset {
		t.resetAt.Store(int64(t.now()))
	}
	t.Invalidate(changes.KeyIDs)
	t.cursor = changes.Cursor
	t.feedAt.Store(int64(began))
	if changes.Reset && t.cfg.Changed != nil {
		t.cfg.Changed(nil, true)
	}
	return nil
}
