package billing

import (
	"reflect"
	"testing"
	"time"

	"github.com/apikey/apikey/store"
)

func TestOnlyABusyPartWaitsForItsFold(t *testing.T) {
	const usual = 15 * time.Minute
	for name, c := range map[string]struct {
		part       store.UnitPart
		finalAfter time.Duration
		due        bool
	}{
		"quiet":                     {store.UnitPart{Age: 4 * time.Second, Units: 40, Records: 16}, usual, true},
		"busy":                      {store.UnitPart{Age: 59 * time.Second, Units: 3600, Records: 236}, usual, false},
		"busy, just after a fold":   {store.UnitPart{Age: time.Second / 4, Units: 16, Records: 1}, usual, false},
		"busy for a minute":         {store.UnitPart{Age: time.Minute, Units: 3600, Records: 240}, usual, true},
		"slow to search":            {store.UnitPart{Age: time.Second, Units: 512, Records: 512}, usual, true},
		"soon to be final":          {store.UnitPart{Age: 15 * time.Second, Units: 900, Records: 60}, time.Minute, true},
		"from a clock set far back": {store.UnitPart{Age: -time.Hour, Units: 900, Records: 60}, usual, true},
	} {
		if got := isDue(c.part, c.finalAfter); got != c.due {
			t.Errorf("%s: due is %v", name, got)
		}
	}
}

func TestTalliesComeBackFromTheJournalWholeOrNotAtAll(t *testing.T) {
	want := []tally{
		{accountID: "acct_1", keyID: "key_1", units: []units{
			{at: 1e9, cycle: 2, cycleFrom: 3, name: "tokens", metered: true, n: Unlimited},
			{at: 4, n: -1},
		}},
		{accountID: "acct_2", keyID: "key_2", test: true, units: []units{}},
	}
	data := encodeTallies(want)
	if got, err := decodeTallies([]store.Units{{Data: data}}); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
	for size := range len(data) {
		if got, err := decodeTallies([]store.Units{{Data: data[:size]}}); err == nil {
			t.Errorf("%d of %d bytes gave %+v", size, len(data), got)
		}
	}
}
