package storetest

import (
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/store"
)

func (f *fixture) lease(name, holder string, ttl time.Duration) bool {
	f.Helper()
	got, err := f.s.Lease(f.ctx, name, holder, ttl)
	f.must(err)
	return got
}

func lease(f *fixture) {
	equal(f, "a free lease", f.lease("job", "a", time.Hour), true)
	equal(f, "a held one", f.lease("job", "b", time.Hour), false)
	equal(f, "giving up another's", f.lease("job", "b", 0), false)
	equal(f, "another name", f.lease("other", "b", time.Hour), true)
	equal(f, "renewing", f.lease("job", "a", time.Hour), true)
	equal(f, "giving up", f.lease("job", "a", 0), true)

	began := time.Now()
	equal(f, "one that was given up", f.lease("job", "b", moment), true)
	for !f.lease("job", "a", time.Hour) {
		if time.Since(began) > patience {
			f.Fatalf("a lease for %v has not run out after %v", moment, patience)
		}
		time.Sleep(moment / 10) // The store's own clock cannot be moved.
	}
	if held := time.Since(began); held < moment/2 {
		f.Errorf("a lease for %v ran out after %v", moment, held)
	}
}

func racingLeases(f *fixture) {
	for _, name := range []string{"new", "given up"} {
		f.lease("given up", "earlier", 0)
		var holders atomic.Int64
		f.must(race(8, func(i int) error {
			got, err := f.s.Lease(f.ctx, name, fmt.Sprint(i), time.Hour)
			if got {
				holders.Add(1)
			}
			return err
		}))
		equal(f, "holders of a lease that was "+name, holders.Load(), 1)
	}
}

func (f *fixture) prune(before store.Cutoffs, limit int) (more bool) {
	f.Helper()
	more, err := f.s.Prune(f.ctx, before, limit)
	f.must(err)
	return more
}

func prune(f *fixture) {
	f.create("u", "k") // Its audit entry is kept for ever.
	totals := store.Totals{KeyID: "k", Data: []byte("totals")}
	w := store.UsageWrite{Totals: []store.Totals{totals}}
	var entries []store.AuditEntry
	alerts := []store.Alert{{ID: "for ever"}}
	for i := range 5 {
		w.Requests = append(w.Requests, store.Request{KeyID: "k", Time: hour(i)})
		w.Buckets = append(w.Buckets, newBucket("k", hour(i), true, 1), newBucket("k", hour(i), false, 1))
		entries = append(entries, store.AuditEntry{ID: fmt.Sprint(i), Time: t0, KeepUntil: hour(i)})
		alerts = append(alerts, store.Alert{ID: fmt.Sprint(i), KeepUntil: hour(i)})
	}
	f.record(w, "k")
	f.must(f.s.AddEvents(f.ctx, entries, append(alerts, store.Alert{ID: "undelivered", KeepUntil: t0})))
	for _, a := range alerts {
		f.must(f.s.SettleAlert(f.ctx, a.ID, time.Time{}))
	}
	left := func(when string, requests, buckets, entries int) {
		f.Helper()
		equal(f, "requests, buckets and audit entries "+when,
			[]int{len(f.requests(store.RequestFilter{KeyID: "k"})), len(f.buckets(store.BucketFilter{})), len(f.audit(store.AuditFilter{}))},
			[]int{requests, buckets, entries})
	}

	equal(f, "more with no cut-offs", f.prune(store.Cutoffs{}, 100), false)
	left("with no cut-offs", 5, 10, 6)
	before := store.Cutoffs{Requests: hour(2), Buckets: hour(3), Events: hour(4)}
	equal(f, "more with a limit of 1", f.prune(before, 1), true)
	left("with a limit of 1", 4, 9, 5)
	equal(f, "more at the end", f.prune(before, 100), false)
	left("at the end", 3, 7, 2)

	equal(f, "requests", f.requests(store.RequestFilter{KeyID: "k", To: hour(2)}), nil)
	equal(f, "hourly buckets", len(f.buckets(store.BucketFilter{HourlyOnly: true})), 5)
	equal(f, "totals", f.key("k").Totals, totals)
	f.must(f.s.AddEvents(f.ctx, nil, alerts))
	equal(f, "alerts, once all were added again", f.undelivered(), []string{"0", "1", "2", "3", "undelivered"})
}

// seed gives a key one record of each sort, all with the same Private field.
func (f *fixture) seed(id string, private []byte) {
	f.Helper()
	w := insertion(newKey(id, "u"))
	w.Key.Private = private
	w.Audit.Private = private
	w.Alert = &store.Alert{ID: id, KeyID: id, Private: private}
	f.must(f.write(w))
	f.record(store.UsageWrite{
		Totals:   []store.Totals{{KeyID: id, Private: private}},
		Requests: []store.Request{{KeyID: id, Time: t0, Private: private}},
	}, id)
}

// privates returns the Private fields of the records that seed made.
func (f *fixture) privates(id string) []string {
	f.Helper()
	k := f.key(id)
	fields := [][]byte{
		k.Private, k.Totals.Private,
		only(f, f.audit(store.AuditFilter{KeyID: id})).Private,
		only(f, f.requests(store.RequestFilter{KeyID: id})).Private,
	}
	for _, a := range f.claim(t0, t0, 100) {
		if a.KeyID == id {
			fields = append(fields, a.Private)
		}
	}
	return each(fields, func(b []byte) string { return string(b) })
}

// reseal walks to the end, and counts the calls of rewrite.
func (f *fixture) reseal(limit int, rewrite func([]byte) ([]byte, error)) (total int, err error) {
	cursor := ""
	for range 1000 {
		calls := 0
		cursor, err = f.s.Reseal(f.ctx, cursor, limit, func(private []byte) ([]byte, error) {
			calls++
			return rewrite(private)
		})
		if calls > limit {
			return 0, fmt.Errorf("one call of Reseal with a limit of %d visited %d fields", limit, calls)
		}
		if total += calls; cursor == "" || err != nil {
			return total, err
		}
	}
	return 0, fmt.Errorf("the walk does not end: its cursor is %q", cursor)
}

func reseal(f *fixture) {
	const sorts = 5
	want := map[string]string{"a": "a++", "b:1": "b:1++", "empty": "", "spared": "spared", "z": "z++"}
	for id := range want {
		if id == "empty" {
			f.seed(id, nil)
		} else {
			f.seed(id, []byte(id))
		}
	}
	cursor := f.changes(f.changes("").Cursor).Cursor

	f.fails("a rewrite that refuses", errorOf(f.reseal(2, func([]byte) ([]byte, error) { return []byte("lost"), errRefused })), errRefused)
	for _, limit := range []int{2, 100} {
		visited, err := f.reseal(limit, func(private []byte) ([]byte, error) {
			if string(private) == "spared" {
				return nil, nil
			}
			return append(private, '+'), nil
		})
		f.must(err)
		equal(f, "fields visited", visited, sorts*(len(want)-1))
	}
	for id, private := range want {
		equal(f, "fields of "+id, f.privates(id), slices.Repeat([]string{private}, sorts))
	}
	equal(f, "changes", f.changes(cursor).KeyIDs, nil)
}

// The newer write lands while rewrite runs or, if the store holds a lock for
// that long, after it. It must last either way.
func resealSparesNewerWrites(f *fixture) {
	k := f.create("u", "k")[0]
	k.Private = []byte("old")
	f.must(f.write(change(k)))
	finishWalk := f.hold(func(pause func()) error {
		return errorOf(f.reseal(10, func([]byte) ([]byte, error) {
			pause()
			return []byte("old, resealed"), nil
		}))
	})
	k.Private = []byte("new")
	waitForWrite := f.background(func() error { return f.write(change(k)) })
	f.must(finishWalk())
	f.must(waitForWrite())
	equal(f, "the field", string(f.key("k").Private), "new")
}
