package tests

// These tests are of the books under clocks that are wrong.

import (
	"testing"
	"time"

	"github.com/apikey/apikey"
)

// whileClockShows does something at another time, and puts the clock right.
func (n booksNode) whileClockShows(wrong time.Time, do func()) {
	right := n.Now()
	n.Clock.Set(wrong)
	do()
	n.Clock.Set(right)
}

// billed sums the final statements.
func (n booksNode) billed() (used, overage int64) {
	for _, st := range n.finals() {
		used += st.Meters["tokens"].Used
		overage += st.Meters["tokens"].Overage
	}
	return used, overage
}

func TestADowngradeAtRenewalSparesTheEndingCycleOnANodeThatLags(t *testing.T) {
	t.Parallel()
	renewal := booksRenewal(1)
	for name, c := range map[string]struct {
		lag time.Duration
		req apikey.AccountRequest
	}{
		"within the tolerance":       {90 * time.Second, apikey.AccountRequest{CycleStart: renewal}},
		"with only the anchor":       {2 * time.Minute, apikey.AccountRequest{CycleStart: noon}},
		"far behind its CycleStart":  {72 * time.Hour, apikey.AccountRequest{CycleStart: renewal}},
		"far behind the event's own": {time.Hour, apikey.AccountRequest{EventTime: renewal.Add(time.Second)}},
	} {
		t.Run(name, func(t *testing.T) {
			n := newBooksNode(t, "team")
			n.spend(900)
			n.Clock.Set(renewal.Add(-c.lag))
			c.req.Tier = "free"
			c.req.FromCycleStart = true
			n.set(c.req)
			n.maintainAt(renewal.Add(booksGrace))
			n.wantSplit(noon, booksSplit{900, 900, 0, 0, 0})
			n.wantLeft(100)
		})
	}
}

func TestOneMaintainAYearAheadBillsNoFalseOverage(t *testing.T) {
	onBooks(t, "team", func(t *testing.T, n booksNode) {
		n.spend(400)
		n.whileClockShows(booksRenewal(12).Add(time.Hour), func() { check(t, n.Maintain(t.Context())) })
		early := n.finals()
		equal(t, "statements made too early", len(early), 12)

		// The rest of the month shares its allowance with what was billed too early.
		n.spend(650)
		n.wantCycle(noon, booksRenewal(1))
		n.wantSplit(noon, booksSplit{650, 600, 0, 50, 0})
		for month := 1; month <= 13; month++ {
			n.maintainAt(booksRenewal(month).Add(booksGrace))
			used, overage := n.billed()
			equal(t, "units billed, each month on time", used, 1050+900*int64(month-1))
			equal(t, "overage", overage, 50)
			n.spend(900)
		}
		sameReport(t, "the statements made too early", n.finals()[:len(early)], early)
	})
}

func TestAChangeMadeWhileTheClockIsAheadHoldsOnceItIsRight(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		change func(booksNode)
		left   int64
	}{
		"credit": {func(n booksNode) { n.credit(7, "order-1") }, 47},
		"an upgrade": {func(n booksNode) {
			n.set(apikey.AccountRequest{Allowances: &map[string]apikey.Allowance{"tokens": {Included: 300}}})
		}, 240},
		"a request": {func(n booksNode) { n.spend(5) }, 35},
		"a closing": {func(n booksNode) { n.closeAccount() }, 100}, // in the cycle that reopening begins
	} {
		for clock, wrong := range map[string]time.Time{"a week past the renewal": booksRenewal(1).AddDate(0, 0, 7), "years": booksRenewal(40)} {
			t.Run(name+", "+clock, func(t *testing.T) {
				n := newBooksNode(t, "free")
				n.spend(60)
				n.Clock.Advance(time.Hour)
				n.whileClockShows(wrong, func() {
					c.change(n)
					check(t, n.Flush(t.Context()))
				})
				n.set(apikey.AccountRequest{Tier: "free"})
				n = n.on(n.restart())
				equal(t, "the renewal", n.statement(n.Now()).To, booksRenewal(1))
				line := n.statement(n.Now()).Meters["tokens"]
				equal(t, "left by the statement", line.Allowance-line.Used+line.CreditLeft, c.left)
			})
		}
	}
}

func TestAClockThatIsBehindSetsNoActiveAccountBack(t *testing.T) {
	onBooks(t, "team", func(_ *testing.T, n booksNode) {
		n.Clock.Set(booksRenewal(1).Add(-time.Minute))
		n.spend(1000)
		n.maintainAt(booksRenewal(1).Add(booksGrace))
		n.spend(900)
		for _, lag := range []time.Duration{time.Hour, 400 * 24 * time.Hour} {
			n.whileClockShows(n.Now().Add(-lag), func() {
				n.credit(1, lag.String())
				check(n.tb, n.Maintain(n.tb.Context()))
			})
		}
		n.wantCycle(booksRenewal(1), booksRenewal(2))
		n.wantSplit(n.Now(), booksSplit{900, 900, 0, 0, 2})
	})
}

func TestANodeThatWasOffForMonthsCatchesUpAtOnce(t *testing.T) {
	onBooks(t, "team", func(t *testing.T, n booksNode) {
		n.spend(1200)
		n.Clock.Set(booksRenewal(7).Add(booksGrace))
		n = n.on(n.restart())
		check(t, n.Maintain(t.Context()))
		equal(t, "statements", len(n.finals()), 7)
		n.wantSplit(noon, booksSplit{1200, 1000, 0, 200, 0})
		n.wantCycle(booksRenewal(7), booksRenewal(8))
	})
}
