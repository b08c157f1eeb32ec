package keytable

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/apikey/apikey/store"
)

const (
	pollEvery   = 200 * time.Millisecond
	pollOverdue = 2 * pollEvery

	// pollTimeout ends a poll that hangs soon enough for the next one to
	// succeed before the table stops being trusted.
	pollTimeout = 700 * time.Millisecond
)

// feedState is the outcome of the latest poll. Each poll replaces it.
type feedState struct {
	err error

	// outage says that the store was asked and failed. A poll that only waited
	// for a connection learns nothing, and keeps what the one before it found.
	outage bool

	replaced chan struct{} // closed by the next poll
}

// Wake makes the table read the change feed now.
func (t *Table[V]) Wake() {
	select {
	case t.wake <- struct{}{}:
	default:
	}
}

// follow polls the feed until the table closes.
func (t *Table[V]) follow() {
	tick := time.NewTicker(pollEvery)
	defer tick.Stop()
	for {
		select {
		case <-t.ctx.Done():
			return
		case <-tick.C:
		case <-t.wake:
		}
		timeout := pollTimeout
		if t.feed.Load().err != nil {
			timeout = max(pollTimeout, t.cfg.Timeout) // the store may be slow rather than gone
		}
		ctx, cancel := withPatience(t.ctx, timeout)
		err := t.poll(ctx)
		cancel()
		if t.ctx.Err() != nil {
			return
		}
		t.notePoll(err)
	}
}

func (t *Table[V]) poll(ctx context.Context) error {
	began := t.now()
	changes, err := t.cfg.Changes(ctx, t.cursor)
	if err != nil {
		return fmt.Errorf("read the change feed: %w", err)
	}
	// What has changed is marked before feedAt vouches for the rest.
	if changes.Reset {
		t.resetAt.Store(int64(t.now()))
	}
	t.Invalidate(changes.KeyIDs)
	t.cursor = changes.Cursor
	t.feedAt.Store(int64(began))
	return nil
}

// notePoll publishes a poll's outcome, and logs it if it is news.
func (t *Table[V]) notePoll(err error) {
	last := t.feed.Load()
	next := &feedState{err: err, outage: err != nil, replaced: make(chan struct{})}
	if errors.Is(err, store.ErrBusy) {
		next.outage = last.outage
	}
	t.feed.Store(next)
	close(last.replaced)

	switch log := t.cfg.Logger; {
	case next.outage && !last.outage:
		log.Error("apikey: the store is failing; keys in memory may be served for a while", "error", err, "for", t.cfg.StaleIfError)
	case next.err != nil && last.err == nil:
		log.Error("apikey: the change feed is waiting for a connection; requests get 503 until it has one", "error", err)
	case next.err == nil && last.err != nil:
		log.Info("apikey: the store has recovered")
	}
}
