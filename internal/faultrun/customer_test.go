//go:build unix

package faultrun

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey"
)

const (
	buyersPerNode = 2
	largestOrder  = 20

	// quietKeys is more than a flush needs before it uses the journal.
	quietKeys = 130
)

// The kinds of account. One of each is in use at a time.
const (
	withCredit = iota
	renewing
	withMoney
	accountKinds
)

// subscription is what a payment system says about an account.
type subscription struct {
	UserID, Tier string
	Credit       int64
	Renews       time.Time // zero if no renewal falls in the run
}

type account struct {
	subscription
	keys []*credential

	renewsAt time.Duration // Renews as a moment of the run

	// short says that an order did not fit in the last cycle, so buyers ask for
	// single units. usedUp says that one of those did not fit either.
	short, usedUp atomic.Bool
}

// order is what a request to /buy asks its handler to do.
type order struct {
	estimate int64
	spend    int64 // negative to leave Spend uncalled
	status   int
}

const orderFormat = "%d,%d,%d"

func (o order) path() string {
	return "/buy?" + fmt.Sprintf(orderFormat, o.estimate, o.spend, o.status)
}

func orderOf(r *http.Request) (o order) {
	if _, err := fmt.Sscanf(r.URL.RawQuery, orderFormat, &o.estimate, &o.spend, &o.status); err != nil {
		panic(err)
	}
	return o
}

// units returns what the order costs if it is admitted.
func (o order) units() int64 {
	switch {
	case o.spend >= 0:
		return o.spend
	case o.status == http.StatusOK:
		return o.estimate
	default:
		return 0
	}
}

// serveOrder spends in two parts, and takes long enough for holds to overlap.
func serveOrder(w http.ResponseWriter, r *http.Request) {
	o := orderOf(r)
	for _, part := range []int64{o.spend / 2, o.spend - o.spend/2} {
		time.Sleep(2 * time.Millisecond)
		if o.spend < 0 {
			continue
		}
		if err := apikey.Spend(r.Context(), meterOf(r), part); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError) // which the judge does not expect
			return
		}
	}
	w.WriteHeader(o.status)
}

// trueOrder returns an order that costs no more than its estimate.
func trueOrder(estimate int64, random *rand.Rand) order {
	return []order{
		{estimate, estimate, http.StatusOK},
		{estimate, estimate / 2, http.StatusOK},
		{estimate, -1, http.StatusOK},
		{estimate, estimate, http.StatusBadGateway},
		{estimate, -1, http.StatusBadGateway},
	}[random.IntN(5)]
}

// purchase is a request to /buy, or a queued job.
type purchase struct {
	request
	order   order
	account *account
	queued  bool
}

func (p *purchase) admitted() bool { return p.status == p.order.status }

func (p *purchase) mayHaveRun() bool { return p.admitted() || p.status == 0 }

// job is a queued job's report.
type job struct {
	KeyID string
	apikey.SpendRequest
}

// insist repeats a call on any node until it succeeds, or the run finishes.
func (r *run) insist(ctx context.Context, random *rand.Rand, path string, in, result any) bool {
	for ; ctx.Err() == nil; time.Sleep(50 * time.Millisecond) {
		if r.nodes[random.IntN(nodeCount)].Load().manage(path, in, result) == nil {
			return true
		}
	}
	return false
}

// subscribe opens an account with keys, or returns nil if the run finishes first.
func (r *run) subscribe(ctx context.Context, random *rand.Rand, sub subscription, keys int) *account {
	a := &account{subscription: sub}
	if !sub.Renews.IsZero() {
		a.renewsAt = sub.Renews.Sub(r.began)
	}
	for range 2 { // as payment systems do
		if !r.insist(ctx, random, "/subscribe", sub, nil) {
			return nil
		}
	}
	for range keys {
		var key apikey.IssuedKey
		if !r.insist(ctx, random, "/create", keyRequest{UserID: sub.UserID}, &key) {
			return nil
		}
		a.keys = append(a.keys, &credential{keyID: key.ID, secret: key.Secret})
	}
	record(r, &r.history.accounts, a)
	return a
}

// startCustomers has accounts without overage used up, one after another, while a
// billing job collects their statements.
func (r *run) startCustomers() {
	for kind := range accountKinds {
		r.start(func(ctx context.Context, random *rand.Rand) { r.replaceAccounts(ctx, kind, random) })
	}
	r.startOnEachNode(buyersPerNode, r.buy)
	r.start(r.collectStatements)
}

func (r *run) replaceAccounts(ctx context.Context, kind int, random *rand.Rand) {
	for number := 0; ctx.Err() == nil; number++ {
		sub := subscription{UserID: fmt.Sprintf("customer-%d-%d", kind, number), Tier: cappedTier}
		switch kind {
		case withMoney:
			sub.Tier = pricedTier
			sub.Credit = 1 + random.Int64N(included)
		case withCredit:
			sub.Credit = 1 + random.Int64N(included)
		default:
			sub.Renews = time.Now().Add(1500 * time.Millisecond).Truncate(time.Second)
		}
		a := r.subscribe(ctx, random, sub, 2)
		r.buying[kind].Store(a)
		for ctx.Err() == nil && !a.usedUp.Load() {
			time.Sleep(20 * time.Millisecond)
		}
		r.usedUp[kind].Add(1)
	}
}

func (r *run) buy(ctx context.Context, node int, random *rand.Rand) {
	for ; ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
		a := r.buying[random.IntN(accountKinds)].Load()
		if a == nil {
			continue
		}
		estimate := 1 + random.Int64N(largestOrder)
		if a.short.Load() {
			estimate = 1
		}
		o := trueOrder(estimate, random)
		req, sent := r.send(context.WithoutCancel(ctx), a.keys[random.IntN(len(a.keys))], node, o.path(), discard)
		if sent {
			record(r, &r.history.purchases, purchase{request: req, order: o, account: a})
		}
		if req.status == http.StatusPaymentRequired && req.sent > a.renewsAt {
			a.short.Store(true)
			a.usedUp.CompareAndSwap(false, estimate == 1)
		}
	}
}

// startQuietCustomer adds an account with overage, which renews while things
// break. Its many keys each spend more than they estimate, and one has queued jobs.
func (r *run) startQuietCustomer() {
	sub := subscription{UserID: "quiet", Tier: overageTier, Credit: included, Renews: time.Now().Add(15 * time.Second).Truncate(time.Second)}
	a := r.subscribe(r.running, rand.New(rand.NewPCG(*seed, 0)), sub, 1+quietKeys)
	r.start(func(ctx context.Context, random *rand.Rand) { r.reportJobs(ctx, a, a.keys[0], random) })

	r.startOnEachNode(1, func(ctx context.Context, node int, random *rand.Rand) {
		for ; ctx.Err() == nil; time.Sleep(flushInterval) {
			r.sendCrowd(a, a.keys[1:], r.nodes[node].Load(), random)
		}
	})
}

// crowdRequest is one of many that travel to a node together. One by one, a busy
// machine could not send enough of them between two flushes.
type crowdRequest struct{ Path, Secret string }

type crowdAnswer struct {
	Status   int
	Fallback bool
}

func serveCrowd(ctx context.Context, routes http.Handler, crowd []crowdRequest) []crowdAnswer {
	answers := make([]crowdAnswer, len(crowd))
	var group sync.WaitGroup
	for i, one := range crowd {
		group.Go(func() {
			req := httptest.NewRequestWithContext(ctx, http.MethodGet, one.Path, nil)
			req.Header.Set("X-API-Key", one.Secret)
			w := httptest.NewRecorder()
			routes.ServeHTTP(w, req)
			answers[i] = crowdAnswer{w.Code, w.Header().Get(fallbackHeader) != ""}
		})
	}
	group.Wait()
	return answers
}

func (r *run) sendCrowd(a *account, keys []*credential, node *process, random *rand.Rand) {
	var crowd []crowdRequest
	var orders []order
	for _, key := range keys {
		o := order{1, random.Int64N(largestOrder), http.StatusOK}
		orders = append(orders, o)
		crowd = append(crowd, crowdRequest{o.path(), key.secret})
	}
	ctx, connected := noticeConnection(context.Background())
	answers := make([]crowdAnswer, len(keys))
	sent := r.now()
	_ = node.post(ctx, "/crowd", crowd, &answers) // which leaves the statuses at zero if it fails
	done := r.now()
	if !*connected {
		return
	}
	for i, key := range keys {
		req := request{credential: key, answer: answer{status: answers[i].Status, fallback: answers[i].Fallback}, node: node, sent: sent, done: done}
		record(r, &r.history.purchases, purchase{request: req, order: orders[i], account: a})
	}
}

// reportJobs reports each job twice, as a queue may deliver it.
func (r *run) reportJobs(ctx context.Context, a *account, key *credential, random *rand.Rand) {
	for number := 0; ctx.Err() == nil; number++ {
		units := 1 + random.Int64N(largestOrder)
		j := job{key.keyID, apikey.SpendRequest{Meter: meter, Units: units, Reference: fmt.Sprint("job-", number)}}
		p := purchase{request: request{credential: key, sent: r.now()}, order: order{0, units, http.StatusOK}, account: a, queued: true}
		if r.insist(ctx, random, "/job", j, nil) {
			p.status = http.StatusOK
		}
		p.done = r.now()
		record(r, &r.history.purchases, p)

		var counted bool
		if r.insist(ctx, random, "/job", j, &counted) && counted {
			r.t.Errorf("%s was counted twice", j.Reference)
		}
		time.Sleep(100 * time.Millisecond)
	}
}

// collectStatements is the billing job.
func (r *run) collectStatements(ctx context.Context, random *rand.Rand) {
	for ; ; time.Sleep(200 * time.Millisecond) {
		var batch apikey.StatementBatch
		if !r.insist(ctx, random, "/statements", r.cursor, &batch) {
			return
		}
		r.cursor = batch.Cursor
		r.history.statements = append(r.history.statements, batch.Statements...)
	}
}
