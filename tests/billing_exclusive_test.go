package tests

import (
	"context"
	"errors"
	"sync"
	"testing"

	"github.com/apikey/apikey"
)

func TestExclusiveWorkTakesTurnsAndKeepsItsNote(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store setting) {
		first := newNode(t, store)
		const name = "customer \x00\xff"
		failure := errors.New("after saving")
		var racing sync.WaitGroup
		for _, n := range []*node{first, first.peer()} {
			for range 5 {
				racing.Go(func() {
					err := n.Exclusively(t.Context(), name, func(_ context.Context, note *apikey.Note) error {
						check(t, note.Save(append(note.Data(), 'x')))
						return failure
					})
					equal(t, "the work's error is returned", errors.Is(err, failure), true)
				})
			}
		}
		racing.Wait()

		var kept *apikey.Note
		check(t, first.Exclusively(t.Context(), name, func(ctx context.Context, note *apikey.Note) error {
			kept = note
			read, err := first.ReadNote(ctx, name)
			check(t, err)
			equal(t, "the note, read while it is held", string(read), "xxxxxxxxxx")
			return first.Exclusively(ctx, "another", func(_ context.Context, other *apikey.Note) error {
				equal(t, "another name's note", len(other.Data()), 0)
				return nil
			})
		}))
		equal(t, "the note", string(kept.Data()), "xxxxxxxxxx")
		equal(t, "saving after the work fails", kept.Save(nil) != nil, true)
	})
}

func TestExclusiveWorkNeedsAStoreWithNotes(t *testing.T) {
	t.Parallel()
	n := newNode(t, withStore(struct{ apikey.Store }{openSQLite(t, ":memory:")}))
	err := n.Exclusively(t.Context(), "job", func(context.Context, *apikey.Note) error { return nil })
	equal(t, "unsupported", errors.Is(err, errors.ErrUnsupported), true)
}
