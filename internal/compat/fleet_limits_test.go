package compat

import (
	"maps"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/compat/node"
)

// catchUp is how long a counter that is in use may stay below stored usage.
const catchUp = 10 * time.Second

// exhaust sends each kind of node more requests than are left, all at once. It checks
// that neither admits more than are left, that none of those is refused by both,
// and returns how many were admitted.
func (f *fleet) exhaust(t *testing.T, path, secret string, left int64, refusals ...int) (total int64) {
	var admitted [2]atomic.Int64
	var group sync.WaitGroup
	for kind, r := range f.both() {
		var sent atomic.Int64
		for range callers / 2 {
			group.Go(func() {
				for sent.Add(1) <= left+left/10 {
					status := r.get(path, secret)
					if status == http.StatusOK {
						admitted[kind].Add(1)
					} else if !slices.Contains(refusals, status) {
						t.Errorf("%s answered %s with %d", r.name, path, status)
						return
					}
				}
			})
		}
	}
	group.Wait()
	for kind, r := range f.both() {
		if got := admitted[kind].Load(); got > left {
			t.Errorf("%s admitted %d requests, and only %d were left", r.name, got, left)
		}
		total += admitted[kind].Load()
	}
	if total < left {
		t.Errorf("the fleet admitted %d requests, and %d were left", total, left)
	}
	return total
}

// limitHoldsForEachKind has a limit so high that both nodes reserve.
func (f *fleet) limitHoldsForEachKind(t *testing.T) {
	const limit, used = 1000, 100
	req := keyRequest("solo")
	req.Overrides = apikey.Overrides{PerHour: new(int64(limit)), Concurrent: new(int64(100))}
	key := ask[apikey.IssuedKey](t, f.released, "CreateKey", "limited", req)
	f.released.useEach(t, "/work", slices.Repeat([]apikey.IssuedKey{key}, used))
	f.released.do(t, "Flush")

	admitted := f.exhaust(t, "/work", key.Secret, limit-used, http.StatusTooManyRequests)
	f.flush(t)
	f.wipe(t)
	for _, r := range f.both() {
		r.expectStored(t, "limited", used+admitted)
		r.expect(t, http.StatusTooManyRequests, "/work", key.Secret)
	}
}

// allowanceHoldsForEachKind also checks that what both admit is billed, as overage
// where it is more than the account had.
func (f *fleet) allowanceHoldsForEachKind(t *testing.T) {
	const credit, used = 200, 300
	key := f.released.subscribe(t, "metered")
	f.released.do(t, "AddCredit", "metered", apikey.CreditRequest{Meter: "tokens", Amount: credit, Reference: "order"})
	f.released.useEach(t, "/complete", slices.Repeat([]apikey.IssuedKey{key}, used/node.Tokens))
	f.released.do(t, "Flush")

	// A request that lacks only what others hold gets 429.
	const left = (node.Included + credit - used) / node.Tokens
	admitted := f.exhaust(t, "/complete", key.Secret, left, http.StatusPaymentRequired, http.StatusTooManyRequests)
	f.flush(t)
	f.wipe(t)
	spent := used + admitted*node.Tokens
	for _, r := range f.both() {
		r.expectSplit(t, "metered", split{Used: spent, Included: node.Included, FromCredit: credit, Overage: spent - node.Included - credit})
		r.expect(t, http.StatusPaymentRequired, "/complete", key.Secret)
	}
}

// countersCatchUp has the released node count what the new one's counters, which
// exist already, may know nothing of. It ends the upgrade.
func (f *fleet) countersCatchUp(t *testing.T) {
	const onRelease = 20
	plain := f.current.create(t, "caught up", "solo")
	customer := f.current.subscribe(t, "customer")
	var rounds int64
	round := func(r *remote) {
		r.expect(t, http.StatusOK, "/ai", plain.Secret)
		r.expect(t, http.StatusOK, "/complete", customer.Secret)
		rounds++
	}
	round(f.current)
	for range onRelease {
		round(f.released)
	}
	for _, stop := range f.stopReleased {
		stop()
	}

	for closed := time.Now(); ; time.Sleep(250 * time.Millisecond) {
		late := time.Since(closed) > catchUp
		round(f.current) // so that the counters are in use
		f.current.do(t, "Flush")
		ofKey := f.current.counters(t, plain.ID)
		ofAccount := f.current.counters(t, customer.ID)
		tokens := ask[apikey.Balance](t, f.current, "Balance", "customer", apikey.Live).Meters["tokens"].Used

		keyIsExact := maps.Equal(ofKey, countersAfter(rounds*node.AICost, rounds*node.AICost))
		accountIsExact := maps.Equal(ofAccount, countersAfter(rounds, 0)) && tokens == rounds*node.Tokens
		if keyIsExact && accountIsExact {
			break
		}
		if late {
			t.Fatalf("after %d rounds the key has the counters %v, and the account has %v and %d tokens", rounds, ofKey, ofAccount, tokens)
		}
	}
	f.current.expectStored(t, "caught up", rounds)
	f.current.expectSplit(t, "customer", split{Used: rounds * node.Tokens, Included: rounds * node.Tokens})
}
