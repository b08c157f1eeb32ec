package storetest

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/apikey/apikey/store"
)

// increment is an edit that adds a byte to each of the totals, a request to the
// log and one to each key's bucket at t0.
func increment(totals []store.Totals, buckets []store.Bucket) (w store.UsageWrite, _ error) {
	counted := make(map[string]int64)
	for _, b := range buckets {
		counted[b.KeyID] = b.Requests
	}
	for _, t := range totals {
		t.Data = append(t.Data, '+')
		w.Totals = append(w.Totals, t)
		w.Buckets = append(w.Buckets, newBucket(t.KeyID, t0, false, counted[t.KeyID]+1))
		w.Requests = append(w.Requests, store.Request{KeyID: t.KeyID, Time: t0})
	}
	return w, nil
}

// scopeOf returns a scope for increment.
func scopeOf(writer string, batch int, keyIDs ...string) store.UsageScope {
	return store.UsageScope{
		Writer: writer, Batch: int64(batch), KeyIDs: keyIDs,
		Buckets: each(keyIDs, func(id string) store.BucketID { return store.BucketID{KeyID: id, Start: t0} }),
	}
}

func (f *fixture) incremented(id string, want int) {
	f.Helper()
	equal(f, "totals of "+id, len(f.key(id).Totals.Data), want)
	equal(f, "buckets of "+id, f.buckets(store.BucketFilter{KeyIDs: []string{id}}), []store.Bucket{newBucket(id, t0, false, int64(want))})
	equal(f, "requests of "+id, len(f.requests(store.RequestFilter{KeyID: id})), want)
}

func usageEditReadsAndWrites(f *fixture) {
	f.create("u", "a", "b", "outside")
	hourly := newBucket("a", t0, false, 1)
	daily := newBucket("a", t0, true, 2)
	later := newBucket("a", hour(1), false, 3)
	scope := store.UsageScope{
		KeyIDs:  []string{"b", "missing", "a"},
		Buckets: []store.BucketID{hourly.BucketID, {KeyID: "b", Start: t0}, {KeyID: "missing", Start: t0}},
	}
	edit := func(wantTotals []store.Totals, wantBuckets []store.Bucket, w store.UsageWrite, refusal error) {
		f.Helper()
		calls := 0
		f.fails("EditUsage", f.s.EditUsage(f.ctx, scope, func(totals []store.Totals, buckets []store.Bucket) (store.UsageWrite, error) {
			calls++
			slices.SortFunc(totals, func(a, b store.Totals) int { return strings.Compare(a.KeyID, b.KeyID) })
			equal(f, "totals", totals, wantTotals)
			equal(f, "buckets", buckets, wantBuckets)
			return w, refusal
		}), refusal)
		equal(f, "calls of edit", calls, 1)
	}

	empty := []store.Totals{{KeyID: "a"}, {KeyID: "b"}}
	filled := []store.Totals{{KeyID: "a", Data: []byte("\x00data"), Private: []byte("\xffprivate")}, {KeyID: "b"}}
	first := store.UsageWrite{Totals: filled[:1], Buckets: []store.Bucket{hourly, daily, later}, Requests: []store.Request{{KeyID: "a", Time: t0}}}
	edit(empty, nil, first, errRefused)
	edit(empty, nil, first, nil)
	equal(f, "requests", f.requests(store.RequestFilter{KeyID: "a"}), first.Requests)

	replaced := store.Bucket{BucketID: hourly.BucketID}
	edit(filled, []store.Bucket{hourly}, store.UsageWrite{Totals: empty, Buckets: []store.Bucket{replaced}}, nil)
	edit(empty, []store.Bucket{replaced}, store.UsageWrite{DeleteBuckets: scope.Buckets[:2]}, nil)
	equal(f, "buckets left", f.buckets(store.BucketFilter{}), []store.Bucket{daily, later})
}

func batchesApplyOnce(f *fixture) {
	f.create("u", "k")
	refuse := func([]store.Totals, []store.Bucket) (store.UsageWrite, error) { return store.UsageWrite{}, errRefused }
	f.fails("a batch that fails", f.s.EditUsage(f.ctx, scopeOf("w1", 1, "k"), refuse), errRefused)

	applied := 0
	for _, c := range []struct {
		writer string
		batch  int
		fresh  bool
	}{
		{"w1", 1, true}, {"w1", 1, false}, {"w2", 1, true}, {"w1", 5, true}, {"w1", 4, false}, {"w1", 5, false},
		{"", 1, true}, {"", 1, true},
	} {
		edit := refuse
		if c.fresh {
			edit, applied = increment, applied+1
		}
		if err := f.s.EditUsage(f.ctx, scopeOf(c.writer, c.batch, "k"), edit); err != nil {
			f.Fatalf("%+v: %v", c, err)
		}
		f.incremented("k", applied)
		f.prune(store.Cutoffs{Events: hour(1e5)}, 100) // must not forget the writer
	}
}

func racingRetriesApplyOnce(f *fixture) {
	const batches = 5
	f.create("u", "k")
	for batch := range batches {
		f.must(race(4, func(int) error { return f.s.EditUsage(f.ctx, scopeOf("w", batch+1, "k"), increment) }))
	}
	f.incremented("k", batches)
}

// Keys are edited and deleted while eight writers take them in random orders.
func overlappingWriters(f *fixture) {
	const writers, batches = 8, 10
	kept, doomed := names("k", 30), names("d", 30)
	keys, doomedKeys := f.create("u", kept...), f.create("u", doomed...)
	f.must(race(writers+1, func(i int) (err error) {
		for batch := 0; batch < batches && err == nil; batch++ {
			if i == writers {
				d := doomedKeys[3*batch:]
				err = f.write(deletion(d[2]), change(keys[batch]), deletion(d[0]), deletion(d[1]))
				continue
			}
			ids := slices.Concat(kept, doomed)
			rand.Shuffle(len(ids), func(a, b int) { ids[a], ids[b] = ids[b], ids[a] })
			err = f.s.EditUsage(f.ctx, scopeOf(fmt.Sprint("w", i), batch+1, ids...), increment)
		}
		return err
	}))
	for _, id := range kept {
		f.incremented(id, writers*batches)
	}
	equal(f, "buckets of deleted keys", f.buckets(store.BucketFilter{KeyIDs: doomed}), nil)
}

func editExcludesDeletion(f *fixture) {
	k := f.create("u", "k")[0]
	finishEdit := f.hold(func(pause func()) error {
		return f.s.EditUsage(f.ctx, scopeOf("w", 1, "k"), func(t []store.Totals, b []store.Bucket) (store.UsageWrite, error) {
			pause()
			return increment(t, b)
		})
	})
	waitForDeletion := f.background(func() error { return f.write(deletion(k)) })
	f.must(finishEdit())
	f.must(waitForDeletion())
	equal(f, "buckets", f.buckets(store.BucketFilter{}), nil)
	equal(f, "requests", f.requests(store.RequestFilter{KeyID: "k"}), nil)
}

func bucketFilters(f *fixture) {
	f.create("u1", "a", "b")
	f.create("u2", "c")
	all := []store.Bucket{
		newBucket("c", hour(0), false, 1), newBucket("a", hour(1), true, 2), newBucket("b", hour(2), false, 3),
		newBucket("a", hour(3), false, 4), newBucket("c", hour(4), true, 5),
	}
	f.record(store.UsageWrite{Buckets: pick(all, []int{3, 0, 4, 2, 1})}, "a", "b", "c")
	type filter = store.BucketFilter
	for _, c := range []struct {
		filter filter
		want   []int
	}{
		{filter{}, []int{0, 1, 2, 3, 4}},
		{filter{KeyIDs: []string{"a"}}, []int{1, 3}},
		{filter{KeyIDs: []string{"c", "a", "c"}}, []int{0, 1, 3, 4}},
		{filter{UserID: "u1"}, []int{1, 2, 3}},
		{filter{UserID: "u1", KeyIDs: []string{"b", "c"}}, []int{2}},
		{filter{From: hour(1), To: hour(3)}, []int{1, 2}},
		{filter{HourlyOnly: true}, []int{0, 2, 3}},
		{filter{HourlyOnly: true, UserID: "u1", To: hour(3)}, []int{2}},
		{filter{Limit: 2}, []int{0, 1}},
	} {
		equal(f, fmt.Sprintf("buckets by %+v", c.filter), f.buckets(c.filter), pick(all, c.want))
	}
	all[0].Data = nil
	equal(f, "with OmitData", f.buckets(filter{OmitData: true, Limit: 1}), all[:1])
}

func ranking(f *fixture) {
	f.create("u", "a", "b", "c")
	bucket := func(id string, h int, daily bool, requests, failed, refused int64) store.Bucket {
		b := newBucket(id, hour(h), daily, 0)
		b.Requests = requests
		b.Failed = failed
		b.Refused = refused
		return b
	}
	all := []store.Bucket{
		bucket("c", 0, true, 5, 0, 0), bucket("c", 1, false, 5, 1, 0), bucket("b", 1, false, 10, 3, 0),
		bucket("a", 1, false, 0, 0, 7), bucket("a", 2, false, 2, 0, 0),
	}
	f.record(store.UsageWrite{Buckets: all}, "a", "b", "c")
	sum := func(places ...int) store.KeyCounts {
		total := store.KeyCounts{KeyID: all[places[0]].KeyID}
		for _, b := range pick(all, places) {
			total.Add(b.Counts)
		}
		return total
	}
	for filter, want := range map[store.RankFilter][]store.KeyCounts{
		{By: store.ByRequests}:                             {sum(2), sum(0, 1), sum(3, 4)},
		{By: store.ByRequests, Limit: 1}:                   {sum(2)},
		{By: store.ByRequests, From: hour(1), To: hour(2)}: {sum(2), sum(1)},
		{By: store.ByFailed}:                               {sum(2), sum(0, 1)},
		{By: store.ByRefused}:                              {sum(3, 4)},
	} {
		got, err := f.s.RankKeys(f.ctx, filter)
		f.must(err)
		equal(f, fmt.Sprintf("ranking by %+v", filter), got, want)
	}
	huge := []store.Bucket{bucket("a", 10, false, 1, 0, 0), bucket("a", 11, false, 1, 0, 0)}
	huge[0].Micros = math.MaxInt64 - 5
	huge[0].BytesIn = math.MaxInt64
	huge[0].BytesOut = math.MaxInt64 - 1
	huge[1].Micros = 4
	huge[1].BytesIn = math.MaxInt64
	huge[1].BytesOut = 2
	f.record(store.UsageWrite{Buckets: huge}, "a")
	capped, err := f.s.RankKeys(f.ctx, store.RankFilter{By: store.ByRequests, From: hour(10)})
	f.must(err)
	equal(f, "sums at the end of int64", capped, []store.KeyCounts{{
		KeyID: "a", Counts: store.Counts{Requests: 2, Micros: math.MaxInt64 - 1, BytesIn: math.MaxInt64, BytesOut: math.MaxInt64},
	}})
	for _, by := range []store.RankBy{"", "key_id) --"} {
		if _, err := f.s.RankKeys(f.ctx, store.RankFilter{By: by}); err == nil {
			f.Errorf("ranking by %q gave no error", by)
		}
	}
}

func requestFilters(f *fixture) {
	f.create("u", "k", "other")
	all := []store.Request{
		{KeyID: "k", Time: hour(1), Endpoint: "GET /a", Status: 200, Data: []byte("\x00data"), Private: []byte("\xffprivate")},
		{KeyID: "k", Time: hour(2), Endpoint: "GET /b", Status: 404},
		{KeyID: "k", Time: hour(1), Endpoint: "GET /b", Status: 500},
		{KeyID: "other", Time: hour(1), Endpoint: "GET /a", Status: 200},
		{KeyID: "k", Time: hour(0), Endpoint: "GET /a", Status: 400},
		{KeyID: "k", Time: hour(1), Endpoint: "GET /c", Status: 399},
	}
	f.record(store.UsageWrite{Requests: all[:4]}, "k", "other")
	f.record(store.UsageWrite{Requests: all[4:]}, "k")
	type filter = store.RequestFilter
	for c, want := range map[filter][]int{
		{}:                               {1, 5, 2, 0, 4},
		{From: hour(1), To: hour(2)}:     {5, 2, 0},
		{From: hour(1), Limit: 2}:        {1, 5},
		{Endpoint: "GET /b"}:             {1, 2},
		{MinStatus: 400}:                 {1, 2, 4},
		{MinStatus: 399, MaxStatus: 404}: {1, 5, 4},
		{MaxStatus: 200}:                 {0},
		{BeforeTime: hour(1)}:            {1, 5, 2, 0, 4},
	} {
		c.KeyID = "k"
		equal(f, fmt.Sprintf("requests by %+v", c), f.requests(c), pick(all, want))
	}

	listed := f.requests(filter{KeyID: "k"})
	for i, r := range listed {
		equal(f, fmt.Sprint("requests after number ", i), f.requests(filter{KeyID: "k", BeforeTime: r.Time, BeforeSeq: r.Seq}), listed[i+1:])
	}
	falling(f, pick(listed, []int{1, 4, 2, 0, 3}), func(r store.Request) int64 { return r.Seq })
}
