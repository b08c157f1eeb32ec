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
	"github.com/apikey/apikey/internal/calendar"
	"github.com/apikey/apikey/internal/testserver"
)

var booksHistories = flag.Int("billing-histories", testserver.Size(1, 3), "random histories that the billing model test plays on each store")

// booksHistory plays random steps on three nodes and on the model.
type booksHistory struct {
	t      *testing.T
	random *rand.Rand
	model  *plainBooks
	nodes  [3]booksNode
	stores [3]*booksStore
	keys   []*apikey.IssuedKey // the last is a test key

	// unflushed holds, for each node, what the model must learn when it flushes.
	unflushed [3][]func()
	usedIn    map[*plainCycle]int64 // by the time of use, flushed or not
	used      int64
	editedAt  time.Time // when the tier was last edited

	// beacon is another user's key, whose name shows how far a node has read the feed.
	beacon *apikey.IssuedKey
	step   int

	cursor string
	billed []apikey.Statement
	log    []string
}

func TestRandomHistoriesGiveTheStatementsOfAPlainModel(t *testing.T) {
	for seed := range uint64(*booksHistories) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			onEachBackEnd(t, seed, func(t *testing.T, store setting) {
				h := newBooksHistory(t, store, seed)
				for h.step = range 150 {
					h.play(h.random.IntN(len(h.nodes)))
					h.compare()
				}
				h.finish()
			})
		})
	}
}

func newBooksHistory(t *testing.T, store setting, seed uint64) *booksHistory {
	h := &booksHistory{t: t, random: rand.New(rand.NewPCG(seed, 0)), usedIn: map[*plainCycle]int64{}}
	h.model = &plainBooks{
		included: map[string]int64{"prepaid": 0, "free": 100, "team": 1000, "scale": 5000}, tier: "team",
		start: time.Date(2029, time.August, 28+h.random.IntN(4), 7, 8, 9, 0, time.UTC),
	}
	from, _ := h.model.bounds(noon)
	h.model.begin(from)

	first := newNode(t, store, booksTiers)
	for i := range h.nodes {
		h.stores[i] = &booksStore{stored: func() {
			for _, learn := range h.unflushed[i] {
				learn()
			}
			h.unflushed[i] = nil
		}}
		wrap := h.stores[i].wrapsWithJournal
		if seed%3 == 2 {
			wrap = h.stores[i].wraps
		}
		h.nodes[i] = booksNode{node: first.peer(wrap)}
	}
	check(t, first.Close(t.Context()))
	n := h.nodes[0]
	n.set(apikey.AccountRequest{Tier: "team", CycleStart: h.model.start})
	h.keys = []*apikey.IssuedKey{n.keyOf("acme", apikey.Live), n.keyOf("acme", apikey.Live), n.keyOf("acme", apikey.Test)}
	h.beacon = n.key(func(r *apikey.CreateRequest) { r.Tier = "team" })
	return h
}

func (h *booksHistory) note(format string, args ...any) {
	h.log = append(h.log, fmt.Sprintf("%d %s: ", h.step, h.nodes[0].Now().Format(time.DateTime))+fmt.Sprintf(format, args...))
}

func (h *booksHistory) play(i int) {
	n, ctx := h.nodes[i], h.t.Context()
	switch roll := h.random.IntN(100); {
	case roll < 28:
		h.request(i)
	case roll < 33:
		h.wrongClock(i)
	case roll < 39:
		h.reportJob(i)
	case roll < 56:
		h.passTime()
	case roll < 60:
		h.note("node %d flushes, after a failure", i)
		fault := [...]func(bool){h.stores[i].refuse.Store, h.stores[i].loseReply.Store}[h.random.IntN(2)]
		fault(true)
		_ = n.Flush(ctx) // It fails if there were units.
		fault(false)
		check(h.t, n.Flush(ctx))
	case roll < 70:
		h.note("node %d maintains", i)
		check(h.t, n.Maintain(ctx))
		h.model.maintain(n.Now())
	case roll < 80:
		h.setAccount(i)
	case roll < 91:
		amount := (h.random.Int64N(1400) - 600) | 1
		h.note("node %d adds credit of %d", i, amount)
		h.changeOnAll(func() { n.credit(amount, strconv.Itoa(h.step)) })
		h.model.addCredit(amount)
	case roll < 95:
		h.note("node %d closes the account", i)
		h.changeOnAll(func() { n.closeAccount() })
		h.model.close(n.Now())
	case roll < 98:
		h.note("node %d restarts", i)
		h.restart(i, func(*apikey.Config) {})
	default:
		h.editTier()
	}
}

// changeOnAll makes a change, and waits until every node has read of it.
func (h *booksHistory) changeOnAll(change func()) {
	name := func(n booksNode) string {
		result := must(n.ValidateKey(h.t.Context(), apikey.ValidateRequest{Secret: h.beacon.Secret}))
		defer result.Finish(apikey.Usage{})
		return result.Key.Name
	}
	for _, n := range h.nodes {
		name(n) // so that only the feed can change it
	}
	change()
	want := fmt.Sprint("step ", h.step)
	must(h.nodes[0].UpdateKey(h.t.Context(), h.beacon.ID, apikey.UpdateRequest{Name: &want}))
	for _, n := range h.nodes {
		eventually(h.t, "the change reaching a node", func() bool { return name(n) == want })
	}
}

func (h *booksHistory) request(i int) {
	key, c := h.keys[h.random.IntN(len(h.keys))], h.model.last()
	estimate, units := 1+h.random.Int64N(60), h.random.Int64N(700)
	res := h.nodes[i].try(key.Secret, estimate, units)
	h.note("node %d: %s key holds %d, spends %d: %d", i, key.Environment, estimate, units, res.Code)

	hasOverage := h.model.tier == "team" || h.model.tier == "scale"
	switch {
	case h.model.closed:
		res.want(h.t, apikey.ReasonAccountRequired)
	case key.Environment == apikey.Test:
		return
	case hasOverage || h.usedIn[c]+estimate <= c.Allowance:
		h.must(res.Code == http.StatusOK, "a request within the allowance was refused")
	}
	if res.Code == http.StatusOK && units > 0 {
		h.usedIn[c] += units
		h.used += units
		h.unflushed[i] = append(h.unflushed[i], func() { h.model.store(h.nodes[0].Now(), c, key.ID, units) })
	}
}

// reportJob reports a job's units twice, through two nodes. The account may have
// closed meanwhile, and its last statement may be final.
func (h *booksHistory) reportJob(i int) {
	req := apikey.SpendRequest{Meter: "tokens", Units: 1 + h.random.Int64N(300), Reference: strconv.Itoa(h.step)}
	h.note("node %d reports a job of %d", i, req.Units)
	for _, n := range []booksNode{h.nodes[i], h.nodes[0]} {
		must(n.SpendForKey(h.t.Context(), h.keys[0].ID, req))
	}
	c := h.model.last()
	for _, earlier := range h.model.cycles {
		if !earlier.afterClosing {
			c = earlier
		}
	}
	h.usedIn[c] += req.Units
	h.used += req.Units
	h.model.store(h.nodes[0].Now(), c, h.keys[0].ID, req.Units)
}

// wrongClock plays one step while the clock is far ahead or behind. But for
// statements that become final early, the model takes no notice of that.
func (h *booksHistory) wrongClock(i int) {
	n, m, ctx := h.nodes[i], h.model, h.t.Context()
	check(h.t, n.Flush(ctx))
	now := n.Now()
	_, ahead := m.bounds(now.AddDate(0, 2+h.random.IntN(12), 0))
	ahead = ahead.Add(time.Hour)
	maintain := func() { check(h.t, n.Maintain(ctx)) }

	switch kind := h.random.IntN(5); {
	case kind == 0 && h.editedAt.IsZero():
		h.note("node %d maintains with a clock that is behind", i)
		n.whileClockShows(now.AddDate(-1, 0, 0), maintain)
		m.maintain(now.AddDate(-1, 0, 0))
	case kind == 1 && !m.closed:
		h.note("node %d changes the tier to scale at %v", i, ahead)
		n.whileClockShows(ahead, func() { n.set(apikey.AccountRequest{Tier: "scale"}) })
		m.set(now, apikey.AccountRequest{Tier: "scale"})
	case kind == 2 && !m.closed:
		h.note("node %d closes the account at %v", i, ahead)
		n.whileClockShows(ahead, func() { n.closeAccount() })
		m.close(now)
	default:
		h.note("node %d maintains at %v", i, ahead)
		n.whileClockShows(ahead, maintain)
		open := m.last()
		m.maintainAhead(ahead)
		h.usedIn[m.last()] = h.usedIn[open]
	}
	// The next write stores the account as it stands by the right clock.
	h.changeOnAll(func() { n.credit(1, strconv.Itoa(h.step)) })
	m.addCredit(1)
}

func (h *booksHistory) passTime() {
	now := h.nodes[0].Now()
	_, renewal := h.model.bounds(now)
	choices := []time.Time{
		now.Add(time.Second), now.Add(booksGrace), now.Add(booksGrace), now.Add(time.Duration(h.random.IntN(70*24)) * time.Hour),
		renewal.Add(-time.Second), renewal, renewal.Add(booksGrace),
	}
	h.setClock(choices[h.random.IntN(len(choices))])
}

func (h *booksHistory) setClock(now time.Time) {
	h.nodes[0].Clock.Set(now)
	h.model.passTime(now)
	h.note("time has passed")
}

func (h *booksHistory) setAccount(i int) {
	n := h.nodes[i]
	tiers := slices.Sorted(maps.Keys(h.model.included))
	req := apikey.AccountRequest{Tier: tiers[h.random.IntN(len(tiers))], FromCycleStart: h.random.IntN(4) == 0}
	switch h.random.IntN(6) {
	case 0:
		req.CycleStart = n.Now().Add(time.Duration(h.random.IntN(1e7)-5e6) * time.Second)
	case 1:
		if c := h.model.cycles[h.random.IntN(len(h.model.cycles))]; !c.early {
			req.CycleStart = c.From
		}
	case 2:
		_, req.CycleStart = h.model.bounds(n.Now())
		// Together they can mean the next cycle, which has a test of its own.
		req.FromCycleStart = false
	}
	h.note("node %d sets %s, starting %v, from the cycle's start: %v", i, req.Tier, req.CycleStart, req.FromCycleStart)
	h.changeOnAll(func() { n.set(req) })
	if renewal := h.model.last().To; req.FromCycleStart && !h.model.closed && renewal.Sub(n.Now()) <= calendar.ClockTolerance {
		h.setClock(renewal) // the node's clock was behind
	}
	h.model.set(n.Now(), req)
}

// restart keeps the cache, as a node of a fleet does.
func (h *booksHistory) restart(i int, edit setting) {
	check(h.t, h.nodes[i].Close(h.t.Context()))
	h.nodes[i].node = h.nodes[i].peer(edit)
}

func (h *booksHistory) editTier() {
	// In the very second of a renewal either tier could count.
	h.setClock(h.nodes[0].Now().Add(time.Second))
	if h.model.last().From.Equal(h.nodes[0].Now()) {
		h.setClock(h.nodes[0].Now().Add(time.Second))
	}
	included := 100 * (1 + h.random.Int64N(20))
	h.note("all nodes restart with a team allowance of %d", included)
	for i := range h.nodes {
		h.restart(i, booksIncluding(included))
	}
	h.model.included["team"] = included
	h.editedAt = h.nodes[0].Now()
	h.model.editTiers()
}

func (h *booksHistory) must(holds bool, what string) {
	h.t.Helper()
	if !holds {
		for _, line := range h.log {
			h.t.Log(line)
		}
		h.t.Fatal(what)
	}
}

// compare checks all of the account's statements, and reads on as a billing job does.
func (h *booksHistory) compare() []apikey.Statement {
	n := h.nodes[h.step%len(h.nodes)]
	statements := must(n.ListStatements(h.t.Context(), "acme", apikey.StatementQuery{Limit: 1000})).Items
	slices.Reverse(statements)
	var got []*plainCycle
	for _, st := range statements {
		line := st.Meters["tokens"]
		c := &plainCycle{
			From: st.From, To: st.To, Final: st.Final, Keys: map[string]int64{}, Split: booksSplitOf(line),
			Allowance: line.Allowance, Added: line.CreditAdded, Used: line.Used, Late: line.Late,
		}
		for _, part := range line.Keys {
			c.Keys[part.KeyID] = part.Units
		}
		got = append(got, c)
	}
	h.model.split()
	diff := cmp.Diff(h.model.cycles, got, cmpopts.IgnoreUnexported(plainCycle{}))
	h.must(diff == "", "statements (-model +service):\n"+diff)

	batch := must(n.FinalStatements(h.t.Context(), apikey.StatementQuery{Cursor: h.cursor, Limit: 1000}))
	h.cursor = batch.Cursor
	h.billed = append(h.billed, batch.Statements...)
	return statements
}

// finish makes every statement final, and checks what the billing job has read.
func (h *booksHistory) finish() {
	n := h.nodes[0]
	for _, each := range h.nodes {
		check(h.t, each.Flush(h.t.Context()))
	}
	n.closeAccount()
	h.model.close(n.Now())
	n.maintainAt(n.Now().Add(booksGrace))
	h.model.maintain(n.Now())
	diff := cmp.Diff(h.compare(), h.billed)
	h.must(diff == "", "statements (-as they stand +as the job read them):\n"+diff)

	unbilled := h.used
	for _, st := range h.billed {
		unbilled -= st.Meters["tokens"].Used
	}
	h.must(unbilled == 0, fmt.Sprint(unbilled, " more units were used than billed"))
}
