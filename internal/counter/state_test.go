package counter_test

import (
	"math"
	"testing"

	"github.com/apikey/apikey/internal/counter"
)

const (
	second = 1_000_000
	start  = 1_000_000 * second
)

// charge puts draws to s at a time after start.
func charge(s *counter.State, after int64, draws ...counter.Draw) *counter.Charge {
	c := &counter.Charge{Draws: draws, Now: start + after, Until: math.MaxInt64}
	s.AddAll(c.Draws)
	s.Charge(c)
	return c
}

func TestTimelines(t *testing.T) {
	type step struct {
		after, span, amount int64
		admitted            bool
	}
	quota := counter.Draw{Name: "quota", Limit: 3}
	bucket := counter.Draw{Name: "bucket", Kind: counter.Token, Limit: 2, Rate: 1}
	cooling := bucket
	cooling.CoolOff = 10 * second
	for name, c := range map[string]struct {
		draw  counter.Draw
		steps []step
	}{
		"a refusal takes nothing":     {quota, []step{{0, 1, 2, true}, {0, 1, 2, false}, {0, 1, 1, true}}},
		"zero needs one unit left":    {quota, []step{{0, 1, 0, true}, {0, 1, 3, true}, {0, 1, 0, false}}},
		"a later span starts again":   {quota, []step{{0, 1, 3, true}, {1, 2, 3, true}, {2, 2, 1, false}}},
		"a lag rewinds nothing":       {quota, []step{{second, 2, 3, true}, {0, 1, 1, false}}},
		"a clock that is put right":   {quota, []step{{0, 1, 2, true}, {9000 * second, 9, 3, true}, {1, 1, 2, false}, {2, 1, 1, true}}},
		"tokens drain on the instant": {bucket, []step{{0, 0, 2, true}, {second - 100, 0, 1, false}, {second, 0, 1, true}}},
		"a full bucket gains nothing": {bucket, []step{{0, 0, 1, true}, {60 * second, 0, 2, true}, {60 * second, 0, 1, false}}},
		"a cool-off runs once":        {cooling, []step{{0, 0, 2, true}, {0, 0, 1, false}, {9 * second, 0, 1, false}, {10 * second, 0, 2, true}}},
	} {
		var s counter.State
		for i, step := range c.steps {
			d := c.draw
			d.Span = step.span
			d.Amount = step.amount
			if got := charge(&s, step.after, d).Admitted; got != step.admitted {
				t.Errorf("%s, step %d: admitted = %v", name, i, got)
			}
		}
	}
}

func TestAChargeTakesAllOfItsDrawsOrNone(t *testing.T) {
	var s counter.State
	roomy, full := counter.Draw{Name: "roomy", Limit: 10, Amount: 1}, counter.Draw{Name: "full", Amount: 1}
	if charge(&s, 0, roomy, full).Admitted || s.Counters[0].Used != 0 {
		t.Errorf("a refusal left %+v", s.Counters)
	}
	full.Observe = true
	if c := charge(&s, 0, roomy, full); !c.Admitted || !c.Exceeded || s.Counters[0].Used != 1 || s.Counters[1].Used != 1 {
		t.Errorf("an observed excess gave %+v, and left %+v", c, s.Counters)
	}
}

func TestAHoldCountsAgainstEveryDrawUntilItIsSettled(t *testing.T) {
	var s counter.State
	held := charge(&s, 0, counter.Draw{Name: "tokens", Kind: counter.Hold, Limit: 10, Amount: 8})
	lackOf := func(amount int64) counter.Lack {
		return charge(&s, 0, counter.Draw{Name: "tokens", Limit: 10, Amount: amount}).Draws[0].Lack()
	}
	if lack := lackOf(3); lack != counter.LacksHeld {
		t.Errorf("beside the hold, the lack is %d", lack)
	}
	if raised := s.Raise(0, counter.Floor{Used: 8}); raised != 0 {
		t.Errorf("stored units that lie in a hold were counted again: %d", raised)
	}
	s.Settle(start, &counter.Change{Draw: &held.Draws[0], Spent: 5, Released: 8})
	if tooMany, rest := lackOf(6), lackOf(5); tooMany != counter.LacksUsed || rest != counter.LacksNothing {
		t.Errorf("after the settlement, the lacks are %d and %d", tooMany, rest)
	}
}
