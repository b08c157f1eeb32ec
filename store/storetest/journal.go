package storetest

import (
	"bytes"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apikey/apikey/store"
)

// JournalStore is a back end that also implements [store.Journal].
type JournalStore interface {
	Store
	store.Journal
}

// RunJournal checks the optional interface [store.Journal], as [Run] checks the
// others.
func RunJournal[S JournalStore](t *testing.T, open func(t *testing.T) S) {
	for _, c := range journalChecks {
		t.Run(c.name, func(t *testing.T) {
			s := open(t)
			c.run(&journalFixture{fixture: &fixture{T: t, ctx: t.Context(), s: s}, j: s})
		})
	}
}

var journalChecks = []struct {
	name string
	run  func(*journalFixture)
}{
	{"PendingUntilFolded", pendingUntilFolded},
	{"AppendsApplyOnce", appendsApplyOnce},
	{"EarlierWriters", earlierWriters},
	{"ReadersAndFoldsCountEachDeltaOnce", eachDeltaCountsOnce},
	{"DeletionRemovesDeltas", deletionRemovesDeltas},
	{"LongLog", longLog},
}

// journalFixture is a fixture that appends as one writer.
type journalFixture struct {
	*fixture
	j       store.Journal
	batches atomic.Int64
}

const journalWriter = store.JournalWriterPrefix + "test"

func newDelta(keyID string, at time.Time) store.Delta {
	return store.Delta{KeyID: keyID, Time: at, Data: []byte("data\x00\xff" + keyID), Private: []byte("old " + keyID)}
}

func (f *journalFixture) append(deltas ...store.Delta) {
	f.Helper()
	f.must(f.j.AppendDeltas(f.ctx, journalWriter, f.batches.Add(1), deltas))
}

func (f *journalFixture) state() store.JournalState {
	f.Helper()
	state, err := f.j.JournalState(f.ctx)
	f.must(err)
	return state
}

func (f *journalFixture) deltas(filter store.DeltaFilter) []store.Delta {
	f.Helper()
	deltas, err := f.j.Deltas(f.ctx, filter)
	f.must(err)
	return deltas
}

// countDeltas plans a fold that adds, for each delta, a byte to its key's totals
// and a request to its key's first hour.
func countDeltas(deltas []store.Delta) (store.UsageScope, store.UsageEdit) {
	added := map[string]int{}
	var scope store.UsageScope
	for _, d := range deltas {
		if added[d.KeyID] == 0 {
			scope.KeyIDs = append(scope.KeyIDs, d.KeyID)
			scope.Buckets = append(scope.Buckets, store.BucketID{KeyID: d.KeyID, Start: t0})
		}
		added[d.KeyID]++
	}
	return scope, func(totals []store.Totals, _ []store.Bucket) (write store.UsageWrite, _ error) {
		for _, t := range totals {
			t.Data = slices.Concat(t.Data, make([]byte, added[t.KeyID]))
			write.Totals = append(write.Totals, t)
			write.Buckets = append(write.Buckets, store.Bucket{
				BucketID: store.BucketID{KeyID: t.KeyID, Start: t0},
				Counts:   store.Counts{Requests: int64(len(t.Data))},
			})
		}
		return write, nil
	}
}

func (f *journalFixture) foldAll() error {
	state, err := f.j.JournalState(f.ctx)
	for _, part := range state.Parts {
		for more := true; more && err == nil; {
			more, err = f.j.FoldDeltas(f.ctx, part.Name, countDeltas)
		}
	}
	return err
}

func (f *journalFixture) pruneAll(before store.Cutoffs) {
	f.Helper()
	for more := true; more; {
		var err error
		more, err = f.s.Prune(f.ctx, before, 100)
		f.must(err)
	}
}

func pendingUntilFolded(f *journalFixture) {
	// The IDs end alike, in case a store tells keys apart by that.
	f.create("ada", "a-12345", "5")
	f.create("bob", "b-12345")
	first := newDelta("a-12345", hour(0))
	second := newDelta("a-12345", hour(1).Add(time.Microsecond))
	short := newDelta("5", hour(2))
	f.append(second, newDelta("b-12345", hour(0)))
	f.append(first, short)

	equal(f.fixture, "pending in totals", f.key("a-12345").Totals.Pending, []store.Delta{first, second})
	equal(f.fixture, "pending in the totals of a short ID", f.key("5").Totals.Pending, []store.Delta{short})
	_, pending, err := f.j.BucketsAndPending(f.ctx, store.BucketFilter{UserID: "ada", OmitData: true})
	f.must(err)
	slices.SortFunc(pending, func(a, b store.Delta) int { return a.Time.Compare(b.Time) })
	equal(f.fixture, "pending of a user", pending, []store.Delta{first, second, short})
	f.pruneAll(store.Cutoffs{Requests: hour(100)})

	_, err = f.j.FoldDeltas(f.ctx, f.state().Parts[0].Name, func([]store.Delta) (store.UsageScope, store.UsageEdit) {
		return store.UsageScope{}, func([]store.Totals, []store.Bucket) (store.UsageWrite, error) { return store.UsageWrite{}, errRefused }
	})
	f.fails("a refused fold", err, errRefused)
	_, pending, err = f.j.RankingAndPending(f.ctx, store.RankFilter{By: store.ByRequests})
	f.must(err)
	equal(f.fixture, "pending after a pruning and a refused fold", len(pending), 4)

	f.must(f.foldAll())
	equal(f.fixture, "state after the fold", f.state(), store.JournalState{})
	equal(f.fixture, "totals after the fold", f.key("a-12345").Totals, store.Totals{KeyID: "a-12345", Data: []byte{0, 0}})
	equal(f.fixture, "the log after the fold", f.deltas(store.DeltaFilter{KeyID: "a-12345"}), []store.Delta{second, first})
	ranking, _, err := f.j.RankingAndPending(f.ctx, store.RankFilter{By: store.ByFailed})
	f.must(err)
	equal(f.fixture, "keys in a ranking without a limit", len(ranking), 3)
}

func appendsApplyOnce(f *journalFixture) {
	f.create("ada", "a")
	f.must(race(4, func(int) error { return f.j.AppendDeltas(f.ctx, journalWriter, 5, []store.Delta{newDelta("a", t0)}) }))
	equal(f.fixture, "deltas", len(f.deltas(store.DeltaFilter{KeyID: "a"})), 1)
	f.must(f.s.EditUsage(f.ctx, store.UsageScope{Writer: journalWriter, Batch: 5}, func([]store.Totals, []store.Bucket) (store.UsageWrite, error) {
		return store.UsageWrite{}, errRefused // the batch is applied already, so this is not called
	}))
}

func earlierWriters(f *journalFixture) {
	edit := func(writer string) {
		f.must(f.s.EditUsage(f.ctx, store.UsageScope{Writer: writer, Batch: 1}, func([]store.Totals, []store.Bucket) (store.UsageWrite, error) {
			return store.UsageWrite{}, nil
		}))
	}
	edit(journalWriter)
	edit("")
	equal(f.fixture, "earlier writers in a new store", f.state().EarlierWriters, false)
	edit("RELEASED")
	equal(f.fixture, "earlier writers once one has written", f.state().EarlierWriters, true)
}

// countsOf returns how many deltas of the key "a" each kind of read sees.
func (f *journalFixture) countsOf() (counts []int, err error) {
	keys, err := f.s.Keys(f.ctx, store.KeyFilter{IDs: []string{"a"}})
	if err != nil {
		return nil, err
	}
	buckets, ofBuckets, err := f.j.BucketsAndPending(f.ctx, store.BucketFilter{KeyIDs: []string{"a"}})
	if err != nil {
		return nil, err
	}
	ranking, ofRanking, err := f.j.RankingAndPending(f.ctx, store.RankFilter{By: store.ByRequests})
	if err != nil {
		return nil, err
	}
	counts = []int{len(keys[0].Totals.Data) + len(keys[0].Totals.Pending), len(ofBuckets), len(ofRanking)}
	for _, b := range buckets {
		counts[1] += int(b.Requests)
	}
	for _, k := range ranking {
		counts[2] += int(k.Requests)
	}
	return counts, nil
}

func eachDeltaCountsOnce(f *journalFixture) {
	f.create("ada", "a")
	for round := 1; round <= 15; round++ {
		f.append(newDelta("a", t0), newDelta("a", t0))
		f.must(race(4, func(i int) error {
			if i < 2 {
				return f.foldAll()
			}
			for range 2 {
				counts, err := f.countsOf()
				if err != nil {
					return err
				}
				if slices.Min(counts) != 2*round || slices.Max(counts) != 2*round {
					return fmt.Errorf("totals, buckets and ranking count %v deltas, want %d", counts, 2*round)
				}
			}
			return nil
		}))
	}
	equal(f.fixture, "deltas folded", len(f.key("a").Totals.Data), 30)
}

func deletionRemovesDeltas(f *journalFixture) {
	keys := f.create("ada", "gone-1", "kept-1")
	both := []store.Delta{newDelta("gone-1", t0), newDelta("kept-1", t0)}
	f.append(both...)
	f.must(f.foldAll())
	f.append(both...)
	f.must(f.write(deletion(keys[0])))
	equal(f.fixture, "deltas of the deleted key", f.deltas(store.DeltaFilter{KeyID: "gone-1"}), nil)

	f.append(both...)
	f.must(f.foldAll())
	equal(f.fixture, "its late delta after a fold", f.deltas(store.DeltaFilter{KeyID: "gone-1"}), nil)
	equal(f.fixture, "deltas of the other key", len(f.deltas(store.DeltaFilter{KeyID: "kept-1"})), 3)
	equal(f.fixture, "folded for the other key", len(f.key("kept-1").Totals.Data), 3)
}

// longLog appends enough for a store to repack it, and then checks that it can
// still be read, resealed, deleted and pruned.
func longLog(f *journalFixture) {
	keys := f.create("ada", "a-1", "b-1")
	var newestFirst []store.Delta
	add := func(n int) {
		for range n {
			at := t0.Add(time.Duration(len(newestFirst)/3) * 5 * time.Minute) // three share each time
			f.append(newDelta("a-1", at), newDelta("b-1", at))
			newestFirst = slices.Insert(newestFirst, 0, newDelta("a-1", at))
		}
	}
	add(140)
	f.must(f.foldAll())
	f.pruneAll(store.Cutoffs{})
	add(10)

	var paged []store.Delta
	for filter := (store.DeltaFilter{KeyID: "a-1", Enough: 2}); ; {
		page := f.deltas(filter)
		paged = append(paged, page...)
		if len(page) < filter.Enough {
			break
		}
		filter.To = page[len(page)-1].Time
	}
	equal(f.fixture, "the log, page by page", paged, newestFirst)
	equal(f.fixture, "deltas in a range", len(f.deltas(store.DeltaFilter{KeyID: "a-1", From: hour(1), To: hour(2)})), 36)

	rewrite := func(private []byte) ([]byte, error) {
		return bytes.Replace(private, []byte("old"), []byte("new"), 1), nil
	}
	for cursor, first := "", true; first || cursor != ""; first = false {
		var err error
		cursor, err = f.s.Reseal(f.ctx, cursor, 40, rewrite)
		f.must(err)
	}
	for i := range newestFirst {
		newestFirst[i].Private = []byte("new a-1")
	}
	f.must(f.write(deletion(keys[1])))
	equal(f.fixture, "the log of a deleted key", f.deltas(store.DeltaFilter{KeyID: "b-1"}), nil)
	equal(f.fixture, "the resealed log", f.deltas(store.DeltaFilter{KeyID: "a-1"}), newestFirst)

	f.pruneAll(store.Cutoffs{Requests: hour(2).Add(time.Minute)})
	equal(f.fixture, "deltas over an hour past their time", f.deltas(store.DeltaFilter{KeyID: "a-1", To: hour(1).Add(time.Minute)}), nil)
	equal(f.fixture, "deltas within their time", f.deltas(store.DeltaFilter{KeyID: "a-1", From: hour(2).Add(time.Minute)}), newestFirst[:75])
	f.must(f.foldAll())
	f.pruneAll(store.Cutoffs{Requests: hour(100)})
	equal(f.fixture, "the log once all has expired", f.deltas(store.DeltaFilter{KeyID: "a-1"}), nil)
}
