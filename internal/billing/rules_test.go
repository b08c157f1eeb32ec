package billing

import (
	"context"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
)

func at(text string) int64 {
	t, err := time.Parse(time.DateTime, text)
	if err != nil {
		panic(err)
	}
	return t.Unix()
}

func same[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

// parts is a line's Included, FromCredit, Overage and CreditLeft.
type parts [4]int64

func partsOf(l Line) parts { return parts{l.Included, l.FromCredit, l.Overage, l.CreditLeft} }

func TestUseComesFromTheAllowanceThenCreditThenOverage(t *testing.T) {
	for name, c := range map[string]struct {
		totals  Totals
		carried int64
		want    parts
	}{
		"no use":                  {Totals{Allowance: 100}, 30, parts{0, 0, 0, 30}},
		"all of the allowance":    {Totals{Allowance: 100, Used: 100}, 30, parts{100, 0, 0, 30}},
		"one more":                {Totals{Allowance: 100, Used: 101}, 30, parts{100, 1, 0, 29}},
		"carried and added":       {Totals{Allowance: 100, Used: 200, CreditAdded: 20}, 30, parts{100, 50, 50, 0}},
		"some taken back":         {Totals{Used: 25, CreditAdded: -10}, 30, parts{0, 20, 5, 0}},
		"more taken back":         {Totals{Used: 25, CreditAdded: -40}, 30, parts{0, 0, 25, 0}},
		"an unlimited allowance":  {Totals{Allowance: Unlimited, Used: MaxAmount}, 30, parts{MaxAmount, 0, 0, 30}},
		"use that stopped rising": {Totals{Allowance: 1, Used: Unlimited}, MaxAmount, parts{1, MaxAmount, Unlimited - MaxAmount - 1, 0}},
	} {
		same(t, name, partsOf(split(c.totals, c.carried)), c.want)
	}
}

func TestASplitLosesNothingAndUsesEachSourceInTurn(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	for range 10_000 {
		most := []int64{5, 1000, MaxAmount}[random.IntN(3)]
		carried := random.Int64N(most)
		totals := Totals{Allowance: random.Int64N(most), Used: random.Int64N(3 * most), CreditAdded: random.Int64N(most) - carried}
		l := split(totals, carried)
		for rule, holds := range map[string]bool{
			"no part is negative":           min(l.Included, l.FromCredit, l.Overage, l.CreditLeft) >= 0,
			"the parts make up the use":     l.Included+l.FromCredit+l.Overage == l.Used,
			"credit is used or left":        l.FromCredit+l.CreditLeft == carried+l.CreditAdded,
			"the allowance is a bound":      l.Included <= l.Allowance,
			"the allowance is used first":   l.Included == l.Used || l.Included == l.Allowance,
			"credit is used before overage": l.Overage == 0 || l.CreditLeft == 0,
		} {
			if !holds {
				t.Fatalf("%+v breaks the rule that %s", l, rule)
			}
		}
	}
}

func TestSumsStopAtUnlimited(t *testing.T) {
	for _, c := range [][3]int64{{2, 3, 5}, {2, -3, -1}, {Unlimited - 1, 1, Unlimited}, {Unlimited - 1, 2, Unlimited}, {Unlimited, Unlimited, Unlimited}} {
		same(t, "sum", add(c[0], c[1]), c[2])
	}
}

func TestADayThatAMonthLacksBecomesItsLast(t *testing.T) {
	schedule := Schedule(at("2030-01-31 10:00:00"))
	for now, want := range map[string][2]string{
		"2030-02-28 09:59:59": {"2030-01-31 10:00:00", "2030-02-28 10:00:00"},
		"2030-02-28 10:00:00": {"2030-02-28 10:00:00", "2030-03-31 10:00:00"},
		"2032-03-01 00:00:00": {"2032-02-29 10:00:00", "2032-03-31 10:00:00"},
		"2020-01-01 00:00:00": {"2019-12-31 10:00:00", "2020-01-31 10:00:00"},
	} {
		from, to := schedule.Bounds(at(now))
		same(t, now, [2]int64{from, to}, [2]int64{at(want[0]), at(want[1])})
	}
}

func TestASchedulesCyclesLeaveNoGap(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 0))
	for range 5000 {
		schedule, now := Schedule(random.Int64N(4e9)), random.Int64N(4e9)
		from, to := schedule.Bounds(now)
		next, _ := schedule.Bounds(to)
		days := (to - from) / secondsPerDay
		if from > now || now >= to || next != to || days < 28 || days > 31 || !schedule.has(int64(schedule)) {
			t.Fatalf("schedule %v at %v: %v to %v", Time(int64(schedule)), Time(now), Time(from), Time(to))
		}
	}
}

func TestOnlyAnEventThatIsNotOutrankedIsAccepted(t *testing.T) {
	change := func(second int64) Event { return Event{Time: Time(second)} }
	closing := func(second int64) Event { return Event{Time: Time(second), Closing: true} }
	for name, c := range map[string]struct {
		last, next Event
		want       bool
	}{
		"the first":             {Event{}, change(5), true},
		"one without a time":    {closing(5), Event{}, true},
		"a later one":           {closing(5), change(6), true},
		"an earlier one":        {change(5), closing(4), false},
		"a closing in a tie":    {change(5), closing(5), true},
		"a change after such":   {closing(5), change(5), false},
		"two changes in a tie":  {change(5), change(5), true},
		"the same closing anew": {closing(5), closing(5), false},
	} {
		same(t, name, (&Account{LastEvent: c.last}).accept(c.next), c.want)
	}
}

func TestThresholdsAreReachedAtWholeUnits(t *testing.T) {
	b := &Books{cfg: Config{Thresholds: []float64{0.07, 1}}}
	for _, c := range []struct{ allowance, used, want int64 }{{100, 6, 0}, {100, 7, 7}, {100, 500, 100}, {3, 1, 1}, {0, 9, 0}, {Unlimited, 9, 0}} {
		_, level := b.reached(Line{Totals: Totals{Allowance: c.allowance, Used: c.used}})
		same(t, "level", level, c.want)
	}
}

func TestATiersHistoryGivesWhatHeldInASpan(t *testing.T) {
	h := new(history)
	for i, included := range []int64{10, 30, 20} {
		h.note(Tiers{"team": {"tokens": {Included: included}}}, int64(i+1)*1000)
	}
	for span, want := range map[[2]int64][]int64{{0, 999}: nil, {1000, 1999}: {10}, {1999, 2000}: {30, 10}, {2500, 9000}: {20, 30}, {3001, 9000}: {20}} {
		var got []int64
		h.during("team", span[0], span[1], 0, func(included map[string]int64) { got = append(got, included["tokens"]) })
		same(t, "included", got, want)
	}
}

// start is when the accounts of these tests are made.
var start = at("2030-01-15 12:00:00")

// newEdit returns the edit of a new account whose tier includes 1,000 tokens.
func newEdit(t *testing.T) *Edit {
	tiers := &catalog{configured: Tiers{"team": {"tokens": {Included: 1000}}}, prices: new(priceList), history: new(history)}
	tiers.history.note(tiers.configured, 0)
	e := &Edit{Now: Time(start), Reader: noRecords{}, tiers: tiers}
	if err := e.Set(context.Background(), Settings{Tier: "team"}); err != nil {
		t.Fatal(err)
	}
	e.Account.noteChange(start)
	return e
}
