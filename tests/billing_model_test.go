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
)

var booksHistories = flag.Int("billing-histories", 3, "random histories that the billing model test plays on each store")

// plainBooks is the rules of billing for one account and one meter, written as
// plainly as they can be.
type plainBooks struct {
	included map[string]int64 // by tier
	tier     string
	start    time.Time
	closed   bool
	waiting  int64 // credit that was added while closed
	cycles   []*plainCycle
}

type plainCycle struct {
	From, To                     time.Time
	Final                        bool
	Allowance, Added, Used, Late int64
	Keys                         map[string]int64
	Split                        booksSplit

	afterClosing bool
	highest      map[string]int64 // that each tier included during the cycle
}

// bounds walks the schedule month by month, from well before the first history.
func (m *plainBooks) bounds(t time.Time) (from, to time.Time) {
	for month := time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC); !to.After(t); month = month.AddDate(0, 1, 0) {
		day := min(m.start.Day(), month.AddDate(0, 1, -1).Day())
		from, to = to, month.AddDate(0, 0, day-1).Add(m.start.Sub(m.start.Truncate(24*time.Hour)))
	}
	return from, to
}

func (m *plainBooks) last() *plainCycle { return m.cycles[len(m.cycles)-1] }

func (m *plainBooks) begin(from time.Time) {
	_, to := m.bounds(from)
	m.cycles = append(m.cycles, &plainCycle{
		From: from, To: to, Allowance: m.included[m.tier], Added: m.waiting, Keys: map[string]int64{}, highest: maps.Clone(m.included),
	})
	m.waiting = 0
}

func (m *plainBooks) passTime(now time.Time) {
	for !m.closed && !now.Before(m.last().To) {
		m.begin(m.last().To)
	}
}

func (m *plainBooks) set(now time.Time, req apikey.AccountRequest) {
	boundary, _ := m.bounds(req.CycleStart)
	began := slices.ContainsFunc(m.cycles, func(c *plainCycle) bool { return c.From.Equal(req.CycleStart) && !c.afterClosing })
	m.tier = req.Tier
	if !req.CycleStart.IsZero() && !boundary.Equal(req.CycleStart) && !began {
		m.close(now)
		m.start = req.CycleStart
	}
	if m.closed {
		m.closed = false
		m.begin(now)
	} else if req.FromCycleStart {
		m.last().Allowance = m.last().highest[m.tier]
	}
	m.editTiers()
}

func (m *plainBooks) close(now time.Time) {
	if !m.closed {
		m.last().To = now
	}
	m.closed = true
}

// editTiers takes in a change of m.tier or m.included.
func (m *plainBooks) editTiers() {
	if c := m.last(); !m.closed {
		c.Allowance = max(c.Allowance, m.included[m.tier])
		for tier, included := range m.included {
			c.highest[tier] = max(c.highest[tier], included)
		}
	}
}

func (m *plainBooks) addCredit(amount int64) {
	amount = max(amount, -max(0, m.split()+m.waiting))
	if m.closed {
		m.waiting += amount
	} else {
		m.last().Added += amount
	}
}

// store takes in units that were used in a cycle, when they reach the store.
func (m *plainBooks) store(now time.Time, c *plainCycle, keyID string, units int64) {
	if c.Final {
		if before := m.last(); before.Final {
			m.begin(now)
			m.last().To = now
			m.last().Allowance = before.Allowance - min(before.Used, before.Allowance)
			m.last().afterClosing = true
		}
		c = m.cycles[slices.IndexFunc(m.cycles, func(c *plainCycle) bool { return !c.Final })]
		c.Late += units
	}
	c.Used += units
	c.Keys[keyID] += units
}

func (m *plainBooks) maintain(now time.Time) {
	for _, c := range m.cycles {
		c.Final = c.Final || !now.Before(c.To.Add(booksGrace))
	}
}

// split works out every cycle's split, and returns the credit that is left.
func (m *plainBooks) split() (left int64) {
	for _, c := range m.cycles {
		credit := max(0, left+c.Added)
		included := min(c.Used, c.Allowance)
		fromCredit := min(c.Used-included, credit)
		left = credit - fromCredit
		c.Split = booksSplit{c.Used, included, fromCredit, c.Used - included - fromCredit, left}
	}
	return left
}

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
			onEachStore(t, func(t *testing.T, store setting) {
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
		h.nodes[i] = booksNode{node: first.peer(h.stores[i].wraps)}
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
	case roll < 35:
		h.request(i)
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
	case roll < 83:
		h.setAccount(i)
	case roll < 92:
		amount := (h.random.Int64N(1200) - 400) | 1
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
		h.unflushed[i] = append(h.unflushed[i], func() { h.model.store(h.nodes[0].Now(), c, key.ID, units) })
	}
}

// reportJob reports a job's units twice, through two nodes.
func (h *booksHistory) reportJob(i int) {
	if h.model.closed {
		return
	}
	req := apikey.SpendRequest{Meter: "tokens", Units: 1 + h.random.Int64N(300), Reference: strconv.Itoa(h.step)}
	h.note("node %d reports a job of %d", i, req.Units)
	for _, n := range []booksNode{h.nodes[i], h.nodes[0]} {
		must(n.SpendForKey(h.t.Context(), h.keys[0].ID, req))
	}
	h.usedIn[h.model.last()] += req.Units
	h.model.store(h.nodes[0].Now(), h.model.last(), h.keys[0].ID, req.Units)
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
		req.CycleStart = h.model.cycles[h.random.IntN(len(h.model.cycles))].From
	case 2:
		_, req.CycleStart = h.model.bounds(n.Now())
		// Together they can mean the next cycle, which has a test of its own.
		req.FromCycleStart = false
	}
	h.note("node %d sets %s, starting %v, from the cycle's start: %v", i, req.Tier, req.CycleStart, req.FromCycleStart)
	h.changeOnAll(func() { n.set(req) })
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

	var unbilled int64
	for _, units := range h.usedIn {
		unbilled += units
	}
	for _, st := range h.billed {
		unbilled -= st.Meters["tokens"].Used
	}
	h.must(unbilled == 0, fmt.Sprint(unbilled, " more units were used than billed"))
}
