package billing

import (
	"context"
	"math/rand/v2"
	"testing"

	"github.com/apikey/apikey/store"
)

// noRecords is a store that has no references and no final statements.
type noRecords struct{ store.AccountEditReader }

func (noRecords) References(context.Context, store.ReferenceFilter) ([]store.Reference, error) {
	return nil, nil
}

func (noRecords) Statements(context.Context, store.StatementFilter) ([]store.Statement, error) {
	return nil, nil
}

// reopen stores the account and opens it again at a time, as each transaction does.
func (e *Edit) reopen(t *testing.T, now int64) {
	stored := e.Account.encode(e.Now)
	e.Now = Time(now)
	if err := e.open(stored); err != nil {
		t.Fatal(err)
	}
}

func (e *Edit) use(n, at int64) {
	b := &Books{sold: map[string]bool{"tokens": true}, prices: e.tiers.prices}
	used := tally{accountID: e.Account.ID, keyID: "key", units: []units{{at: at, name: "tokens", metered: true, n: n}}}
	_ = b.addUnits(context.Background(), e, []tally{used}) // Only a read of the store can fail.
}

func (e *Edit) credit(t *testing.T, amount int64) (applied int64) {
	entry, _, err := e.AddCredit(t.Context(), Entry{Meter: "tokens", Amount: amount})
	if err != nil {
		t.Fatal(err)
	}
	e.Account.noteChange(e.Now.Unix())
	return entry.Applied
}

func TestLateUnitsCannotUseCreditThatALaterCycleTookBack(t *testing.T) {
	e := newEdit(t)
	e.credit(t, 1000)
	e.reopen(t, at("2030-02-15 12:00:01"))
	e.credit(t, 300)
	same(t, "applied", e.credit(t, -900), -900)
	e.use(1800, start)
	e.credit(t, 50)
	statements := e.Account.Statements()
	same(t, "the first cycle", partsOf(statements[0].Meters["tokens"]), parts{1000, 400, 400, 0})
	same(t, "the second", partsOf(statements[1].Meters["tokens"]), parts{0, 0, 0, 50})
}

func TestAnAccountIsSetBackOnlyIfItsUseAllowsThat(t *testing.T) {
	const hour, day = secondsPerHour, secondsPerDay
	renewal := at("2030-02-15 12:00:00")
	for name, c := range map[string]struct {
		uses []int64
		now  int64
		want bool
	}{
		"idle since before now":        {[]int64{start + day}, start + 2*day, true},
		"used just within tolerance":   {[]int64{start + day}, start + day - tolerance, true},
		"used after now":               {[]int64{start + day}, start + day - tolerance - 1, false},
		"used briefly at a later time": {[]int64{renewal + hour, renewal + 9*hour}, start + day, true},
		"used for a day at that time":  {[]int64{renewal + hour, renewal + hour + day}, start + day, false},
		"a clock that lags by chance":  {nil, renewal - tolerance, false},
	} {
		e := newEdit(t)
		e.reopen(t, renewal+2*day)
		for _, when := range c.uses {
			e.use(1, when)
		}
		e.Account.finalize(renewal)
		same(t, name, e.Account.isAhead(c.now), c.want)
	}
}

func TestAnAccountOfAnOlderNodeIsNotSetBack(t *testing.T) {
	e := newEdit(t)
	e.reopen(t, at("2031-01-20 00:00:00"))
	e.Account.finalize(e.Now.Unix())
	same(t, "with this node's notes", e.Account.isAhead(start), true)
	e.Account.Final.Active = LastActive{}
	same(t, "without them", e.Account.isAhead(start), false)
}

func TestAPeriodHasOneAllowanceHoweverOftenItIsMadeFinal(t *testing.T) {
	e := newEdit(t)
	var included int64
	for i := range int64(4) {
		e.reopen(t, start+i)
		e.use(300, start+i)
		e.reopen(t, at("2031-01-20 00:00:00"))
		included += e.Account.finalize(e.Now.Unix())[0].Meters["tokens"].Included
	}
	same(t, "included in all", included, 1000)
}

func TestNoHistoryOfClocksLosesAUnitOrCredit(t *testing.T) {
	for seed := range uint64(30) {
		random := rand.New(rand.NewPCG(seed, 0))
		e := newEdit(t)
		var statements []Statement
		var used, bought int64
		right := start
		for range 40 {
			right += random.Int64N([]int64{60, 20 * secondsPerDay}[random.IntN(2)])
			now := right
			if random.IntN(5) == 0 {
				now += random.Int64N(400*secondsPerDay) - 200*secondsPerDay
			}
			e.reopen(t, now)
			switch random.IntN(8) {
			case 0, 1, 2:
				n := random.Int64N(900)
				e.use(n, now-random.Int64N(2000))
				used += n
			case 3, 4:
				bought += e.credit(t, random.Int64N(1000)-500)
			case 5:
				statements = append(statements, e.Account.finalize(now-900)...)
			case 6:
				e.Close(e.Account.LastEvent.Time)
			default:
				if err := e.Set(t.Context(), Settings{}); err != nil {
					t.Fatal(err)
				}
			}
		}
		for i, st := range append(statements, e.Account.Statements()...) {
			line := st.Meters["tokens"]
			used -= line.Used
			bought -= line.FromCredit
			if st.Number != int64(i+1) || st.To < st.From || line.CreditCarried+line.CreditAdded < 0 {
				t.Fatalf("seed %d: statement %d is %+v", seed, i+1, st)
			}
		}
		if left := e.Account.CreditLeft("tokens"); used != 0 || bought != left {
			t.Fatalf("seed %d: %d units are unbilled, and %d of credit is left where %d should be", seed, used, left, bought)
		}
	}
}
