package tests

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/testserver"
)

var priceHistories = flag.Int("price-histories", testserver.Size(1, 4), "random histories that the model test of prices plays on each store")

// priceHistory plays random steps on three nodes and on the model. Its booksHistory
// supplies the nodes, the log and the way to wait for a change.
type priceHistory struct {
	*booksHistory
	model  *plainPrices
	tiers  []apikey.Tier
	cycle  int   // how many have ended
	direct int64 // the money that handlers have spent in the open cycle
	cap    int64 // on money in a cycle, or zero

	// exact says that every node knew all earlier units when the terms last changed, so
	// it admits exactly what the model does.
	exact bool
}

var modelMeters = []string{"pages", "tokens", "rows", "USD"} // rows has no price

func TestRandomHistoriesGiveTheChargesOfAPlainModel(t *testing.T) {
	for seed := range uint64(*priceHistories) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			onEachBackEnd(t, seed, func(t *testing.T, store setting) {
				h := newPriceHistory(t, store, seed)
				for h.step = range testserver.Size(120, 300) {
					h.play(h.random.IntN(len(h.nodes)))
				}
				h.renew()
			})
		})
	}
}

func newPriceHistory(t *testing.T, store setting, seed uint64) *priceHistory {
	h := &priceHistory{booksHistory: &booksHistory{t: t, random: rand.New(rand.NewPCG(seed, 1))}, exact: true}
	h.drawTiers()
	h.model = &plainPrices{now: noon, tier: h.tiers[1], refunds: map[string]int64{}}
	h.model.renew()
	first := booksNode{node: newNode(t, store, h.withTiers)}
	h.nodes = [3]booksNode{first, {node: first.peer()}, {node: first.peer()}}
	first.set(apikey.AccountRequest{Tier: h.model.tier.Name})
	h.keys = []*apikey.IssuedKey{first.keyOf("acme", apikey.Live), first.keyOf("acme", apikey.Live)}
	h.beacon = first.key(func(r *apikey.CreateRequest) { r.Tier = "free" })
	return h
}

func (h *priceHistory) withTiers(c *apikey.Config) { c.Tiers = h.tiers }

// drawTiers makes up a tier without rates, a prepaid one and two that are invoiced.
func (h *priceHistory) drawTiers() {
	h.tiers = nil
	for i, name := range []string{"free", "prepaid", "pro", "scale"} {
		tier := apikey.Tier{Name: name, Permissions: []apikey.Permission{"search:*"}, Meters: map[string]apikey.Allowance{
			"pages": {Included: h.random.Int64N(600)},
			"rows":  {Included: 200, Overage: apikey.Unlimited},
			"USD":   {Included: h.random.Int64N(2) * 1500, Overage: []int64{0, 0, 9000, apikey.Unlimited}[i]},
		}}
		if name != "free" {
			tier.Rates = map[string]apikey.Rate{"pages": h.drawRate(), "tokens": h.drawRate()}
		}
		h.tiers = append(h.tiers, tier)
	}
}

func (h *priceHistory) drawRate() apikey.Rate {
	per := []int64{1, 7, 100}[h.random.IntN(3)]
	rate := apikey.Rate{Currency: "USD", Amount: 1 + h.random.Int64N(9*per), Per: per, RoundUp: h.random.IntN(3) == 0}
	for after := int64(0); h.random.IntN(2) == 0; {
		after += 1 + h.random.Int64N(400)
		rate.Steps = append(rate.Steps, apikey.RateStep{After: after, Amount: h.random.Int64N(9 * per)})
	}
	return rate
}

func (h *priceHistory) play(i int) {
	n := h.nodes[i]
	switch roll := h.random.IntN(100); {
	case roll < 50:
		h.request(i)
	case roll < 58:
		h.passTime(time.Duration(1+h.random.IntN(6*24)) * time.Hour)
	case roll < 63:
		h.note("node %d flushes", i)
		check(h.t, n.Flush(h.t.Context()))
	case roll < 69:
		h.compare(n.Now())
	case roll < 84:
		h.addCredit(i)
	case roll < 92:
		h.setAccount(i)
	case roll < 95:
		h.cap = h.random.Int64N(2) * (h.model.line("USD").Used + 1 + h.random.Int64N(3000))
		h.note("node %d caps money at %d", i, h.cap)
		caps := apikey.Caps{Named: map[string]apikey.Quota{"USD": {PerMonth: h.cap}}}
		h.change(func() { must(n.SetAccountCaps(h.t.Context(), "acme", caps)) })
	case roll < 98:
		h.note("node %d restarts", i)
		h.restart(i, h.withTiers)
	default:
		h.note("all nodes restart with other prices")
		h.passTime(time.Second)
		h.drawTiers()
		for i := range h.nodes {
			h.restart(i, h.withTiers)
		}
		h.model.tier = h.tiers[slices.IndexFunc(h.tiers, func(t apikey.Tier) bool { return t.Name == h.model.tier.Name })]
	}
}

func (h *priceHistory) flushAll() {
	for _, n := range h.nodes {
		check(h.t, n.Flush(h.t.Context()))
	}
}

// change makes a change on one node, half the time while others have units to flush.
func (h *priceHistory) change(do func()) {
	if h.random.IntN(2) == 0 {
		h.flushAll()
	} else {
		h.exact = false
	}
	h.changeOnAll(do)
}

func (h *priceHistory) request(i int) {
	units := meterUnits{}
	for range 1 + h.random.IntN(2) {
		units[modelMeters[h.random.IntN(len(modelMeters))]] = 1 + h.random.Int64N(150)
	}
	res := h.nodes[i].work(h.keys[h.random.IntN(len(h.keys))].Secret, units, units)
	h.note("node %d: %v gets %d", i, units, res.Code)
	after := h.model.try(units)
	if want := h.wantedStatus(after); h.exact && res.Code != want {
		h.must(false, fmt.Sprint("want ", want, ", got ", res.Body))
	}
	if res.Code == http.StatusOK {
		h.model = after
		h.direct += units["USD"]
	}
}

// wantedStatus judges a request by the state that it would leave.
func (h *priceHistory) wantedStatus(after *plainPrices) int {
	for _, meter := range modelMeters {
		_, hasRate := h.model.rate(meter)
		overage := after.line(meter).Overage
		if !hasRate && overage > h.model.line(meter).Overage && overage > h.model.tier.Meters[meter].Overage {
			return http.StatusPaymentRequired
		}
	}
	if spent := after.line("USD").Used; h.cap > 0 && spent > h.cap && spent > h.model.line("USD").Used {
		return http.StatusTooManyRequests
	}
	return http.StatusOK
}

func (h *priceHistory) addCredit(i int) {
	n := h.nodes[i]
	meter := []string{"USD", "USD", "pages", "rows"}[h.random.IntN(4)]
	req := apikey.CreditRequest{Meter: meter, Amount: 1 + h.random.Int64N(300)}
	if meter == "USD" {
		req.Amount *= 10
	}
	// Purchases are numbered by meter, so a refund can name one that has yet to be made.
	bought := len(h.model.usable(meter))
	req.Reference = meter + strconv.Itoa(bought)
	switch roll := h.random.IntN(10); {
	case roll < 4:
		req.ExpiresAt = n.Now().Add(time.Duration(1+h.random.IntN(30*24)) * time.Hour)
	case roll < 7:
		req.Amount = -req.Amount
		req.Reference = strconv.Itoa(h.step)
		if roll < 6 {
			req.Refunds = meter + strconv.Itoa(max(0, bought-h.random.IntN(4)))
		}
		h.flushAll() // What a refund can take depends on what is stored.
	}
	h.note("node %d adds %+v", i, req)
	h.change(func() { n.grant(req) })
	h.model.addCredit(req, meter != "pages")
}

func (h *priceHistory) setAccount(i int) {
	m := h.model
	m.tier = h.tiers[h.random.IntN(len(h.tiers))]
	if h.random.IntN(3) == 0 {
		m.negotiated = []map[string]apikey.Rate{nil, {"tokens": h.drawRate()}}[h.random.IntN(2)]
	}
	h.note("node %d sets %s with %v", i, m.tier.Name, m.negotiated)
	h.change(func() { h.nodes[i].set(apikey.AccountRequest{Tier: m.tier.Name, Rates: new(m.negotiated)}) })
}

func (h *priceHistory) passTime(d time.Duration) {
	now := h.model.now.Add(d)
	if !now.Before(booksRenewal(h.cycle + 1)) {
		h.renew()
		return
	}
	if h.exact {
		h.flushAll() // since credit may expire
	}
	h.nodes[0].Clock.Set(now)
	h.model.passTime(now)
	h.note("time has passed")
}

// renew ends the cycle before all of its units are flushed, and makes it final.
func (h *priceHistory) renew() {
	h.cycle++
	end := booksRenewal(h.cycle)
	n := h.nodes[0]
	n.Clock.Set(end.Add(booksGrace))
	h.note("the cycle has ended")
	h.model.passTime(end)
	h.compare(end.Add(-time.Second))
	h.changeOnAll(func() { check(h.t, n.Maintain(h.t.Context())) })
	h.must(h.compare(end.Add(-time.Second)).Final, "the statement is not final")
	h.model.renew()
	h.model.passTime(n.Now())
	h.direct = 0
	h.exact = true
}

// compare flushes all nodes, and checks the statement of the model's open cycle.
func (h *priceHistory) compare(at time.Time) *apikey.Statement {
	h.flushAll()
	st := h.nodes[h.step%len(h.nodes)].statement(at)
	lines := map[string]plainLine{}
	for meter, l := range st.Meters {
		lines[meter] = plainLine{l.Used, l.Included, l.FromCredit, l.Overage, l.CreditLeft, l.CreditExpired}
	}
	maps.DeleteFunc(lines, func(_ string, line plainLine) bool { return line == plainLine{} })
	var charges []*plainCharge
	for _, c := range st.Charges {
		charges = append(charges, &plainCharge{Meter: c.Meter, Tier: c.Tier, Rate: c.Rate, After: c.After, Units: c.Units, Amount: c.Amount})
	}
	wantLines, wantCharges := h.model.statement()
	diff := cmp.Diff(wantLines, lines) + cmp.Diff(wantCharges, charges, cmpopts.IgnoreUnexported(plainCharge{}))
	h.must(diff == "", "the statement (-model +service):\n"+diff)
	wantSums(h.t, st, h.direct)
	return st
}
