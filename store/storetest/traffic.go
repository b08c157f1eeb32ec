package storetest

import (
	"slices"
	"testing"
	"time"

	"github.com/apikey/apikey/store"
)

// TrafficStore is a back end that also implements [store.Traffic].
type TrafficStore interface {
	Store
	store.Traffic
}

// RunTraffic checks the optional interface [store.Traffic], as [Run] checks the
// others.
func RunTraffic[S TrafficStore](t *testing.T, open func(t *testing.T) S) {
	s := open(t)
	noon := time.Date(2030, time.January, 15, 12, 0, 0, 0, time.UTC)
	one := noon.Add(time.Hour)
	part := func(start time.Time, id string, n int64) store.TrafficPart {
		counts := store.Counts{Requests: 10 * n, Failed: n, Refused: 2 * n, Micros: 3 * n, BytesIn: 4 * n, BytesOut: 5 * n}
		return store.TrafficPart{Start: start, ID: id, Counts: counts}
	}
	put := func(parts ...store.TrafficPart) {
		t.Helper()
		if err := s.PutTraffic(t.Context(), parts); err != nil {
			t.Fatal(err)
		}
	}
	expect := func(when string, to time.Time, want ...store.TrafficPart) {
		t.Helper()
		got, err := s.TrafficParts(t.Context(), noon, to)
		if err != nil {
			t.Fatal(err)
		}
		same := func(a, b store.TrafficPart) bool {
			return a.Start.Equal(b.Start) && a.ID == b.ID && a.Counts == b.Counts
		}
		if !slices.EqualFunc(got, want, same) {
			t.Errorf("%s: the parts are %+v, want %+v", when, got, want)
		}
	}
	later := one.Add(time.Hour)

	put()
	put(part(one, "a", 1), part(noon, "a", 2), part(noon.Add(-time.Hour), "a", 3))
	expect("in order, from the start of the range", later, part(noon, "a", 2), part(one, "a", 1))
	expect("without the end of the range", one, part(noon, "a", 2))

	put(part(one, "a", 5), part(noon, "a", 1))
	expect("after a higher count and a late one", later, part(noon, "a", 2), part(one, "a", 5))

	put(part(later, "b", 7))
	if _, err := s.Prune(t.Context(), store.Cutoffs{Buckets: one}, 100); err != nil {
		t.Fatal(err)
	}
	expect("after pruning", later.Add(time.Hour), part(one, "a", 5), part(later, "b", 7))
}
