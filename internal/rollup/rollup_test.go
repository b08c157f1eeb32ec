package rollup_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/internal/wire"
)

func TestMergedQuantilesAreWithinTheStatedError(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		var merged rollup.Detail
		var all []time.Duration
		for range 1 + random.IntN(5) {
			var h rollup.Durations
			for range 1 + random.IntN(100) {
				d := time.Duration(random.Int64N(2 << random.IntN(55)))
				h.Observe(d.Microseconds())
				all = append(all, d)
			}
			var part rollup.Detail
			part.AddLatency(h.Histogram()...)
			if err := merged.Merge(part.Encode()); err != nil {
				t.Fatal(err)
			}
		}
		slices.Sort(all)
		for percent := 1; percent <= 100; percent++ {
			got, want := merged.Latency().Quantile(float64(percent)/100), all[(len(all)*percent+99)/100-1]
			if (got - want).Abs() > want/64+time.Microsecond {
				t.Fatalf("p%d of %d = %v, want %v", percent, len(all), got, want)
			}
		}
	}
}

func TestDurationsCountMillionsInOneBin(t *testing.T) {
	const many = 5_000_000
	var durations rollup.Durations
	durations.Observe(6)
	durations.Observe(8)
	for range many {
		durations.Observe(7)
	}
	if got, want := durations.Histogram(), (rollup.Histogram{{Index: 6, Count: 1}, {Index: 7, Count: many}, {Index: 8, Count: 1}}); !slices.Equal(got, want) {
		t.Errorf("histogram = %v, want %v", got, want)
	}
}

func TestNamesPastTheCapAreSummed(t *testing.T) {
	for names, wantOther := range map[int64]int64{rollup.MaxNames: 0, rollup.MaxNames + 1: 1 + 2, rollup.MaxNames + 3: 1 + 2 + 3 + 4} {
		var d, read rollup.Detail
		d.Add(rollup.Label{Kind: rollup.Country, Name: "SE"}, rollup.Stat{Count: 1})
		for i := range names {
			d.Add(rollup.Label{Kind: rollup.Endpoint, Name: fmt.Sprint(i)}, rollup.Stat{Count: i + 1})
		}
		if err := read.Merge(d.Encode()); err != nil {
			t.Fatal(err)
		}
		rows, other := read.Rows(rollup.Endpoint), read.Count(rollup.Label{Kind: rollup.Endpoint, Name: rollup.Other})
		if len(rows) != rollup.MaxNames || other != wantOther || len(read.Rows(rollup.Country)) != 1 {
			t.Errorf("%d names gave %d rows, with %d under Other; want %d under it", names, len(rows), other, wantOther)
		}
	}
}

func TestMergeTakesEveryBinAndRefusesCorruptData(t *testing.T) {
	var h rollup.Durations
	h.Observe(math.MaxInt64)
	var longest rollup.Detail
	longest.AddLatency(h.Histogram()...)
	if err := new(rollup.Detail).Merge(longest.Encode()); err != nil {
		t.Errorf("the last bin: %v", err)
	}
	for name, numbers := range map[string][]int64{
		"a later version": {2, 0}, "a negative bin": {1, 1, -1, 1}, "a bin past the last": {1, 1, int64(h.Histogram()[0].Index) + 1, 1},
		"a bin cut short": {1, 1, 5}, "a row cut short": {1, 0, 1, 0, 1}, "a name past the end": {1, 0, 1, 1 << 40},
	} {
		if new(rollup.Detail).Merge(wire.AppendInts(nil, numbers...)) == nil {
			t.Errorf("%s gave no error", name)
		}
	}
}
