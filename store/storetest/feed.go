package storetest

import (
	"fmt"
	"slices"
	"sync"

	"github.com/apikey/apikey/store"
)

// follower reads the feed as a node does.
type follower struct {
	f      *fixture
	cursor string
	seen   map[string]bool
}

func (f *fixture) follow() *follower {
	return &follower{f, f.changes("").Cursor, make(map[string]bool)}
}

// expect reads the feed once, after which the keys must have been reported.
func (r *follower) expect(ids ...string) {
	r.f.Helper()
	changes := r.f.changes(r.cursor)
	if changes.Reset {
		r.f.Fatal("a reader that keeps up was reset")
	}
	r.cursor = changes.Cursor
	for _, id := range changes.KeyIDs {
		r.seen[id] = true
	}
	for _, id := range ids {
		if !r.seen[id] {
			r.f.Fatalf("the feed skipped the change to %s", id)
		}
	}
}

func feedReportsEveryWrite(f *fixture) {
	r := f.follow()
	start := r.cursor
	r.expect()
	keys := f.create("u", "a", "b")
	r.expect("a", "b")
	for _, w := range []store.KeyWrite{change(keys[0]), deletion(keys[1])} {
		r.expect()
		clear(r.seen)
		f.must(f.write(w))
		f.prune(store.Cutoffs{Requests: hour(1), Buckets: hour(1), Events: hour(1)}, 100)
		r.expect(w.Key.ID)
	}

	r.expect()
	equal(f, "changes when there have been none for two readings", f.changes(r.cursor).KeyIDs, nil)
	equal(f, "changes for a second reader", distinct(f.changes(start).KeyIDs), []string{"a", "b"})
}

func feedResetsUnknownCursors(f *fixture) {
	foreign, err := f.another().Changes(f.ctx, "")
	f.must(err)
	f.create("u", "k")
	for _, cursor := range []string{"", foreign.Cursor, "0", "nonsense", "a:1", "a,-1,-1", "'; --"} {
		changes := f.changes(cursor)
		equal(f, fmt.Sprintf("Reset for the cursor %q", cursor), changes.Reset, true)
		equal(f, "Reset for the next one", f.changes(changes.Cursor).Reset, false)
	}
}

// A store whose writers take turns commits these in order, and passes too.
func feedOutOfOrderCommits(f *fixture) {
	r := f.follow()
	finishFirst := f.hold(func(pause func()) error {
		return f.s.EditKeys(f.ctx, []string{"u1"}, func(store.KeyReader) ([]store.KeyWrite, error) {
			pause()
			return []store.KeyWrite{insertion(newKey("first", "u1"))}, nil
		})
	})
	waitForSecond := f.background(func() error { return f.write(insertion(newKey("second", "u2"))) })
	r.expect()
	f.must(finishFirst())
	f.must(waitForSecond())
	r.expect("first", "second")
}

func feedUnderRacingEdits(f *fixture) {
	r := f.follow()
	var mu sync.Mutex
	var committed []string
	result := make(chan error, 1)
	go func() {
		result <- race(8, func(i int) error {
			user := fmt.Sprint("u", i)
			for _, id := range names(user, 25) {
				if err := f.write(insertion(newKey(id, user))); err != nil {
					return err
				}
				mu.Lock()
				committed = append(committed, id)
				mu.Unlock()
			}
			return nil
		})
	}()
	for done := false; !done; {
		done = len(result) > 0
		mu.Lock()
		due := slices.Clone(committed)
		mu.Unlock()
		r.expect(due...)
	}
	f.must(<-result)
}

func feedFarBehind(f *fixture) {
	cursor, ids := f.changes("").Cursor, names("k", 10_050)
	for chunk := range slices.Chunk(ids, 1000) {
		f.must(f.write(each(chunk, func(id string) store.KeyWrite { return rehash(newKey(id, "u")) })...))
	}
	for range 2 {
		if changes := f.changes(cursor); !changes.Reset && !slices.Equal(distinct(changes.KeyIDs), ids) {
			f.Fatalf("the feed lists %d of %d changes, without Reset", len(changes.KeyIDs), len(ids))
		}
		f.prune(store.Cutoffs{}, len(ids))
	}
	r := &follower{f, f.changes(cursor).Cursor, make(map[string]bool)}
	f.create("u", "next")
	r.expect("next")
}
