//go:build unix

package faultrun

import (
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
)

// books is what the store says about the accounts after the run.
type books struct {
	statements []apikey.Statement // all final ones, read afresh
	reported   map[string]int64   // each key's units in usage reports
}

// readBooks makes every cycle final, and lets the billing job finish.
func (r *run) readBooks() books {
	ctx := r.t.Context()
	clock := apikeytest.NewClock(time.Now())
	svc := openStored(r.t, r.cfg.DSN, clock)
	b := books{reported: map[string]int64{}}
	for _, a := range r.history.accounts {
		stats, err := svc.UserKeyStats(ctx, a.UserID, apikey.UsageQuery{})
		check(r.t, err)
		for keyID, units := range stats.KeyUnits {
			b.reported[keyID] = units.Meters[meterOn(a.Tier)]
		}
	}

	clock.Advance(32 * 24 * time.Hour)
	check(r.t, svc.Maintain(ctx))
	readFrom := func(cursor string) (statements []apikey.Statement) {
		for batch := (&apikey.StatementBatch{Cursor: cursor, More: true}); batch.More; {
			var err error
			batch, err = svc.FinalStatements(ctx, apikey.StatementQuery{Cursor: batch.Cursor})
			check(r.t, err)
			statements = append(statements, batch.Statements...)
		}
		return statements
	}
	r.history.statements = append(r.history.statements, readFrom(r.cursor)...)
	b.statements = readFrom("")
	return b
}

func (h *history) judgeBilling(t *testing.T, b books) {
	statuses := map[int]int{}
	byAccount := map[*account][]*purchase{}
	for i := range h.purchases {
		p := &h.purchases[i]
		byAccount[p.account] = append(byAccount[p.account], p)
		statuses[p.status]++

		limited := p.status == http.StatusPaymentRequired || p.status == http.StatusTooManyRequests
		expected := p.mayHaveRun() || p.status == http.StatusServiceUnavailable || limited && p.account.Tier != overageTier
		if !expected {
			t.Errorf("%s got %d at %v", p.account.UserID, p.status, p.done)
		}
	}
	t.Logf("%d metered requests and jobs on %d accounts, by status: %v", len(h.purchases), len(h.accounts), statuses)
	h.judgeStatements(t, b)
	h.judgeUnits(t, b)
	h.judgeCharges(t)
	h.judgeAllowances(t, byAccount)
}

// judgeStatements checks that the billing job got each statement once, as it still
// stands, and that credit was added once.
func (h *history) judgeStatements(t *testing.T, b books) {
	if diff := cmp.Diff(h.statements, b.statements); diff != "" {
		t.Errorf("the statements differ from those that the billing job got:\n%s", diff)
	}
	seen := map[string]bool{}
	credit := map[string]int64{}
	var late int64
	for _, st := range h.statements {
		if seen[st.ID] {
			t.Errorf("statement %s came twice", st.ID)
		}
		seen[st.ID] = true
		line := st.Meters[meterOn(st.Tier)]
		credit[st.UserID] += line.CreditAdded + st.Meters[currency].CreditAdded
		late += line.Late

		var ofKeys int64
		for _, part := range line.Keys {
			ofKeys += part.Units
		}
		if ofKeys != line.Used || line.Included+line.FromCredit+line.Overage != line.Used {
			t.Errorf("statement %s does not add up: %+v", st.ID, line)
		}
	}
	for _, a := range h.accounts {
		if bought := a.purchaseOf().Amount; credit[a.UserID] != bought {
			t.Errorf("%s bought %d of credit, and was given %d", a.UserID, bought, credit[a.UserID])
		}
	}
	t.Logf("%d statements, with %d late units", len(h.statements), late)
}

// judgeUnits checks each key's units, in all statements together and in reports.
func (h *history) judgeUnits(t *testing.T, b books) {
	type tally struct {
		spent, unanswered, atRisk int64
		queued                    bool
	}
	tallies := map[string]tally{}
	for i := range h.purchases {
		p := &h.purchases[i]
		k := tallies[p.keyID]
		k.queued = p.queued
		switch {
		case p.status == 0:
			k.unanswered += p.order.units()
		case p.admitted():
			k.spent += p.order.units()
			if !p.queued && h.diedWithNode(&p.request) {
				k.atRisk += p.order.units()
			}
		}
		tallies[p.keyID] = k
	}
	billed := map[string]int64{}
	for _, st := range h.statements {
		for _, part := range st.Meters[meterOn(st.Tier)].Keys {
			billed[part.KeyID] += part.Units
			if _, used := tallies[part.KeyID]; !used {
				t.Errorf("%s was billed and never used", part.KeyID)
			}
		}
	}

	var spent, lost, exact int64
	for keyID, k := range tallies {
		judge := func(where string, got int64) {
			if got > k.spent+k.unanswered || got < k.spent-k.atRisk {
				t.Errorf("%s has %d units in %s; it spent %d, %d more were unanswered, and killed nodes held at most %d",
					keyID, got, where, k.spent, k.unanswered, k.atRisk)
			}
		}
		judge("statements", billed[keyID])
		if !k.queued { // A job whose first answer was lost is billed, but may be missing from reports.
			judge("reports", b.reported[keyID])
		}
		spent += k.spent
		lost += max(0, k.spent-billed[keyID])
		if billed[keyID] == k.spent {
			exact++
		}
	}
	t.Logf("units: exact for %d of %d keys; %d of %d were lost with killed nodes", exact, len(tallies), lost, spent)
}

// cycleOf returns 0 for a moment before the account's renewal, and otherwise 1.
func (a *account) cycleOf(at time.Duration) int {
	if at < a.renewsAt {
		return 0
	}
	return 1
}

// cycleUse is what clients know of one cycle of an account without overage.
type cycleUse struct {
	within  int64 // the units of admitted requests that began and ended in it
	excused int64 // those of them that the cache may not have counted
	usedUp  bool  // a single unit was refused
}

// judgeAllowances checks that an account is never told to pay while it has units
// left, and gets more than it has only through a fault or across a renewal.
func (h *history) judgeAllowances(t *testing.T, byAccount map[*account][]*purchase) {
	var usedUp, exactly, exceeded, excess int64
	for a, purchases := range byAccount {
		if a.Tier == overageTier {
			continue
		}
		allowed := included + a.Credit
		for cycle := range 2 {
			use := h.judgeCycle(t, a, cycle, purchases)
			over := use.within - allowed
			if over > use.excused {
				t.Errorf("%s got %d units of %d in cycle %d, and faults excuse only %d", a.UserID, use.within, allowed, cycle, use.excused)
			}
			if over > 0 {
				exceeded++
				excess += over
			}
			if use.usedUp {
				usedUp++
			}
			if over == 0 {
				exactly++
			}
		}
	}
	if usedUp == 0 {
		t.Error("no allowance was used up")
	}
	t.Logf("%d allowances were used up, %d to the unit by requests within their cycle; %d were exceeded in faults, by %d units in all",
		usedUp, exactly, exceeded, excess)
}

// judgeCycle checks a cycle's refusals, and sums its use.
func (h *history) judgeCycle(t *testing.T, a *account, cycle int, purchases []*purchase) (use cycleUse) {
	// mostUsedBy counts every request that can have spent in the cycle by a moment.
	mostUsedBy := func(at time.Duration) (units int64) {
		for _, p := range purchases {
			touches := a.cycleOf(p.sent) == cycle || a.cycleOf(p.done) == cycle
			if touches && p.sent <= at && p.mayHaveRun() {
				units += p.order.units()
			}
		}
		return units
	}
	wronged := false
	for _, p := range purchases {
		switch {
		case a.cycleOf(p.sent) != cycle || a.cycleOf(p.done) != cycle:
		case p.admitted():
			use.within += p.order.units()
			if p.fallback || h.wipedFromCache(&p.request) || h.neverSettled(&p.request) {
				use.excused += p.order.units()
			}
		case p.status == http.StatusPaymentRequired && !wronged:
			use.usedUp = use.usedUp || p.order.estimate == 1
			if left := included + a.Credit - mostUsedBy(p.done); left >= p.order.estimate && !h.mayKeepSurplus(p, purchases[0]) {
				wronged = true
				t.Errorf("%s got 402 for %d units at %v, with at least %d left", a.UserID, p.order.estimate, p.done, left)
			}
		}
	}
	return use
}

// neverSettled reports whether a request's node may have ended before it could
// tell the cache what was spent.
func (h *history) neverSettled(r *request) bool {
	return h.diedWithNode(r) || slices.ContainsFunc(h.faults, func(stop fault) bool {
		withoutCache := slices.ContainsFunc(h.faults, func(f fault) bool { return f.onCache() && f.from == stop.from })
		return stop.kind == nodeStopped && stop.node == r.node && withoutCache && h.unflushedAt(stop, r)
	})
}
