package stripebilling_test

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/fakestripe"
	"github.com/apikey/apikey/internal/testserver"
)

// year plays customers against two nodes while things go wrong, and keeps its own books.
// What the customers do follows from the seed. How the nodes race does not.
type year struct {
	*world
	random *rand.Rand
	calm   int // a customer does something in one of so many steps
	users  []*user
	later  []func() // payments, refunds and disputes that have yet to end
	seen   map[string]int

	trials  map[string]bool  // the keys of statements
	settled map[string]int64 // cents that were invoiced before the restore, by key
}

type user struct {
	id        string
	purchases []*purchase
	credit    map[string]int64 // paid for, less what went back
}

type purchase struct {
	url, meter  string
	cents       int64 // that can still go back
	unitsOfCent int64
}

// yearSize says how many customers there are, and how many days pass in one step.
type yearSize struct{ customers, days int }

func TestAYearOfCustomersAddsUp(t *testing.T) {
	t.Parallel()
	size := testserver.Size(yearSize{customers: 4, days: 12}, yearSize{customers: 200, days: 6})
	synctest.Test(t, func(t *testing.T) {
		seen := playYear(t, 1, size, func(*world, *http.Request) {})
		kinds := testserver.Size(4, kindsOfEvent)
		if len(seen) < kinds || seen["invoices"] == 0 {
			t.Errorf("too little happened: %v", seen)
		}
	})
}

// kindsOfEvent is how many things a year counts.
const kindsOfEvent = 8

// playYear returns how often each kind of thing happened.
func playYear(t *testing.T, seed uint64, size yearSize, watch func(*world, *http.Request)) map[string]int {
	customers := size.customers
	y := &year{random: rand.New(rand.NewPCG(seed, 0)), seen: map[string]int{}, trials: map[string]bool{}, settled: map[string]int64{}}
	y.calm = 1 + customers/60 // a few are busy, and many are more like real ones
	y.world = newWorld(t, func(w *world) {
		w.cfg.TrialDays = 20
		w.cfg.ServePastDue = seed%2 == 1
		w.pageSize = max(2, customers/4)
	})
	for i := range customers {
		u := &user{id: fmt.Sprint("user-", i), credit: map[string]int64{}}
		y.users = append(y.users, u)
		y.signUp(u.id, "free")
		y.key(u.id)
	}

	y.breakThings(seed, watch)
	var restore func()
	for days := 0; days < 366; days += size.days {
		switch days {
		case 36:
			restore = y.backUp()
		case 84: // Stripe no longer lists all events since the backup.
			y.noteSettled()
			restore()
		}
		y.step(time.Duration(size.days)*day + time.Duration(y.random.IntN(3600))*time.Second)
		if y.random.IntN(4) == 0 {
			y.step(time.Hour) // so that some retries come under a key that Stripe knows
		}
	}

	y.fault = nil
	y.beforeWrite = nil
	for _, end := range y.later {
		end()
	}
	for range 8 { // Stripe forgets its 500s, and the reconciliation ends
		y.noteTrials()
		y.wait(day)
		y.stripe.DropEvents()
		y.failures()
	}
	y.wait(0)
	y.deliver()
	y.run()
	y.audit()
	return y.seen
}

func (y *year) breakThings(seed uint64, watch func(*world, *http.Request)) {
	var mu sync.Mutex
	random := rand.New(rand.NewPCG(seed, 1))
	roll := func(n int) int {
		mu.Lock()
		defer mu.Unlock()
		return random.IntN(n)
	}
	// The job takes more steps with more customers, and must sometimes get to its end.
	crashOneIn := 20 * len(y.users) / y.calm
	y.beforeWrite = func(ctx context.Context) {
		if roll(crashOneIn/4) == 0 {
			crash(ctx)
		}
	}
	y.fault = func(r *http.Request) fakestripe.Fault {
		watch(y.world, r)
		if roll(crashOneIn) == 0 {
			crash(r.Context())
		}
		oneIn := 200
		if strings.HasPrefix(r.URL.Path, "/v1/invoices") {
			oneIn = 30
		}
		faults := []fakestripe.Fault{fakestripe.RateLimit, fakestripe.Failure, fakestripe.LateFail, fakestripe.LostReply, fakestripe.LostInSend}
		if i := roll(oneIn); i < len(faults) {
			return faults[i]
		}
		return fakestripe.None
	}
}

func (y *year) step(d time.Duration) {
	y.noteTrials()
	y.wait(d)
	due := y.later
	y.later = nil
	for _, end := range due {
		end()
	}
	for _, u := range y.users {
		if y.random.IntN(y.calm) == 0 {
			y.act(u)
		}
	}

	y.clock.Advance(time.Duration(y.random.IntN(3)) * time.Second)
	var running sync.WaitGroup
	var webhooks []http.Handler
	for _, node := range y.nodes {
		running.Go(func() { _ = node.RunOnce(crashable(y.t.Context())) }) // it is meant to fail now and then
		webhooks = append(webhooks, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			node.Webhook().ServeHTTP(w, r.WithContext(crashable(r.Context())))
		}))
	}
	y.stripe.DeliverBadly(y.t.Context(), rand.New(rand.NewPCG(y.random.Uint64(), 2)), webhooks...)
	running.Wait()
}

func pick[T any](r *rand.Rand, from ...T) T { return from[r.IntN(len(from))] }

// link tries as a customer would, until it works.
func (y *year) link(u *user, price string) string {
	for i := range 20 {
		if url, err := y.nodes[i%2].CheckoutURL(y.t.Context(), u.id, price); err == nil {
			return url
		}
	}
	return y.checkout(u.id, price)
}

func (y *year) act(u *user) {
	r := y.random
	pages := r.Int64N(8000) + 1
	tokens := r.Int64N(1_000_000) + 1
	if r.IntN(5) == 0 && y.account(u.id).Tier != "free" {
		y.use(u.id, "pages", pages)
		y.use(u.id, "tokens", tokens)
	}

	sub := y.subscription(u.id)
	plan := pick(r, "price_pro", "price_pro", "price_max", "price_yearly")
	when := pick(r, fakestripe.Now, fakestripe.AtRenewal)
	switch action := r.IntN(80); {
	case action < 2:
		y.topUp(u)
	case action < 4 && len(u.purchases) > 0:
		y.giveBack(u, pick(r, u.purchases...))
	case sub.ID == "":
		if action < 14 {
			y.seen["subscriptions"]++
			y.stripe.Pay(y.link(u, plan))
		}
	case action < 6 && sub.Status != "incomplete":
		y.seen["changes of plan"]++
		y.stripe.ChangePrice(sub.ID, plan, when)
	case action == 6:
		y.seen["cancellations"]++
		y.stripe.Cancel(sub.ID, when)
	case action == 7: // a new subscription, and the end of the old in the same second
		y.stripe.Subscribe(sub.Customer, plan, 0)
		y.stripe.Cancel(sub.ID, fakestripe.Now)
	case action == 8:
		y.stripe.SetDeclines(sub.Customer, true)
	case action < 16:
		y.stripe.SetDeclines(sub.Customer, false)
	case action < 20 && sub.Status == "trialing":
		y.stripe.EndTrial(sub.ID)
	case action == 20:
		y.link(u, plan) // which leads to the portal
	case sub.Status == "past_due":
		y.seen["failed payments"]++
	}
}

func (y *year) topUp(u *user) {
	y.seen["top-ups"]++
	price := pick(y.random, "price_ten", "price_scans")
	credit := y.cfg.Credit[price]
	p := &purchase{url: y.link(u, price), meter: credit.Meter, cents: prices[price].Amount}
	p.unitsOfCent = credit.Amount / p.cents
	paid := func() {
		u.credit[p.meter] += credit.Amount
		u.purchases = append(u.purchases, p)
	}
	switch y.random.IntN(6) {
	case 0:
		y.stripe.PayByDebit(p.url) // which never arrives
	case 1, 2:
		arrive := y.stripe.PayByDebit(p.url)
		y.later = append(y.later, arrive, paid)
	default:
		y.stripe.Pay(p.url)
		paid()
	}
}

func (y *year) giveBack(u *user, p *purchase) {
	if p.cents == 0 {
		return
	}
	cents := pick(y.random, p.cents, 1+y.random.Int64N(p.cents))
	goesBack := y.random.IntN(4) > 0
	end := pick(y.random, y.stripe.Refund, y.stripe.Dispute)(p.url, cents)
	y.later = append(y.later, func() { end(goesBack) })
	if goesBack {
		y.seen["refunds and lost disputes"]++
		p.cents -= cents
		u.credit[p.meter] -= cents * p.unitsOfCent
	}
}

func keyOf(st *apikey.Statement) string { return fmt.Sprintf("%s/%d/USD", st.ID, st.From.Unix()) }

// noteTrials finds the open cycles that end with a trial of Stripe's.
func (y *year) noteTrials() {
	for _, u := range y.users {
		if sub := y.subscription(u.id); sub.Status == "trialing" {
			if open := y.account(u.id).Statement; open.To.Unix() == sub.Anchor {
				y.trials[keyOf(open)] = true
			}
		}
	}
}

// owed returns the cents that each final statement owes.
func (y *year) owed() map[string]int64 {
	owed := map[string]int64{}
	for batch := (&apikey.StatementBatch{More: true}); batch.More; {
		batch = must(y.FinalStatements(y.t.Context(), apikey.StatementQuery{Cursor: batch.Cursor, Limit: 1000}))
		for _, st := range batch.Statements {
			cents := (st.Meters["USD"].Overage + cent/2) / cent
			switch {
			case cents == 0:
			case y.trials[keyOf(&st)]:
				y.seen["trials with overage"]++
			default:
				owed[keyOf(&st)] = cents
			}
		}
	}
	return owed
}

// noteSettled keeps what the restore will make the database forget. The job finishes
// first, since a draft whose statement is lost stays a draft.
func (y *year) noteSettled() {
	fault := y.fault
	y.fault = nil
	y.noteTrials()
	y.wait(day + time.Hour)
	y.run()
	y.fault = fault
	y.settled = y.owed()
}

func (y *year) audit() {
	t := y.t
	want := y.owed()
	maps.Copy(want, y.settled)
	for _, u := range y.users {
		y.auditAccount(u)
		for _, in := range y.invoices(u.id) {
			key := in.Metadata["apikey_statement"]
			if in.Status == "draft" || in.Total() != want[key] {
				t.Errorf("%s has the invoice %+v, and its statement still owes %d", u.id, in, want[key])
			}
			delete(want, key)
			y.seen["invoices"]++
		}
	}
	if len(want) > 0 {
		t.Errorf("not invoiced: %v", want)
	}
	t.Log(y.seen, y.requests.Load(), "requests")
}

func (y *year) auditAccount(u *user) {
	t := y.t
	account := y.account(u.id)
	sub := y.subscription(u.id)
	tier := "free"
	if sub.Status == "active" || sub.Status == "trialing" || (sub.Status == "past_due" && y.cfg.ServePastDue) {
		tier = y.cfg.Plans[sub.Price]
		if sub.Price != "price_yearly" {
			equal(t, u.id+"'s renewal", account.Statement.To.Unix(), sub.PeriodEnd)
		}
	}
	equal(t, u.id+"'s tier", account.Tier, tier)

	// Money is spent as well, so only its entries can be compared. Scans never are.
	entered := map[string]int64{}
	for _, entry := range must(y.CreditEntries(t.Context(), u.id, apikey.CreditQuery{Limit: 1000})).Items {
		entered[entry.Meter] += entry.Amount
	}
	equal(t, u.id+"'s money", entered["USD"], u.credit["USD"])
	equal(t, u.id+"'s scans", account.Credit["scans"], u.credit["scans"])
}
