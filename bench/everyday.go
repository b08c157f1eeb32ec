package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/rediscache"
)

// The Everyday load is many keys on the default pro tier, each of them quiet.
var everydayRoutes = []string{"GET /search", "GET /cards/{id}", "GET /collections", "GET /suggestions"}

// client is the holder of one key, who always calls from one address.
type client struct{ bearer, addr string }

func clientsOf(secrets []string) []client {
	clients := make([]client, len(secrets))
	for i, bearer := range bearers(secrets) {
		// Addresses are scattered, as real ones are, or they would compress too well.
		n := rand.Uint32()
		clients[i] = client{bearer, fmt.Sprintf("10.%d.%d.%d:4000", byte(n>>16), byte(n>>8), byte(n))}
	}
	return clients
}

// pacedRound is what one contender cost and how long its callers waited.
type pacedRound struct {
	requests int
	cost     reading
	waits    []time.Duration // sorted
	first    []time.Duration // of each key's first request, sorted; apikey only
}

func quantile(sorted []time.Duration, q float64) time.Duration {
	return sorted[int(q*float64(len(sorted)-1))]
}

// steadyLoad is a kind of everyday load, with its targets.
type steadyLoad struct {
	title string
	paid  bool // each key has an account, and each request spends units
	alone bool // apikey runs on PostgreSQL alone, and its peer is apikey with Redis

	// An empty target means that there is none.
	processor, wait, p99, first string
	wal                         int
}

func everyday(l *lab) error {
	return l.steady(steadyLoad{title: "Everyday", processor: "1.5×", wait: "1.25×", p99: "2.5×", first: "5×", wal: 400})
}

// paid is best run with rounds of a minute. A round ends by folding every account,
// which a running node does once a minute.
func paid(l *lab) error {
	return l.steady(steadyLoad{title: "Paid everyday", paid: true, processor: "2×", wait: "1.4×", p99: "2.5×", first: "5×", wal: 700})
}

// steady runs a bare handler, a peer and apikey at the same steady pace.
func (l *lab) steady(ld steadyLoad) error {
	if !strings.Contains(ld.title, *only) {
		return nil
	}
	secrets := newSecrets(*everydayKeys)
	clients := clientsOf(secrets)
	db, err := l.newDatabase(fleet)
	if err != nil {
		return err
	}
	db.tiers = apikey.DefaultTiers()
	if ld.paid {
		pro := slices.IndexFunc(db.tiers, func(t apikey.Tier) bool { return t.Name == tierName })
		db.tiers[pro].Meters = meteredTiers()[0].Meters
	}
	err = l.within(func() error {
		svc, err := l.open(db)
		if err != nil {
			return err
		}
		if ld.paid {
			return errors.Join(openAccounts(svc, len(secrets)), fill(svc, secrets, 1))
		}
		return fill(svc, secrets, keysPerUser)
	})
	if err != nil {
		return err
	}
	gauges, err := l.newGauges(db)
	if err != nil {
		return err
	}
	peers, err := l.redisLimiters()
	if err != nil {
		return err
	}
	peer := behindLookUp(idsOf(secrets), peers[0].allow, withContext)
	if err := useEach(peer, bearers(secrets)); err != nil {
		return err
	}

	runPeer := func(int) (pacedRound, error) { return gauges.measure(peer, clients, nil) }
	ourDB := db
	if ld.alone {
		runPeer = func(round int) (pacedRound, error) { return l.everydayOurs(ld, db, gauges, clients, round) }
		ourDB.backEnd = alone
	}

	var all [][3]pacedRound
	for round := range *rounds {
		idle, idleErr := gauges.measure(bare, clients, nil)
		theirs, theirErr := runPeer(round)
		ours, ourErr := l.everydayOurs(ld, ourDB, gauges, clients, round)
		if err := errors.Join(idleErr, theirErr, ourErr); err != nil {
			return err
		}
		all = append(all, [3]pacedRound{idle, theirs, ours})
	}
	reportEveryday(ld, all)
	return nil
}

// everydayOurs runs one round on a new node with an empty cache. The node is open
// only meanwhile, so that its background work is not charged to the others.
func (l *lab) everydayOurs(ld steadyLoad, db database, gauges *gauges, clients []client, round int) (done pacedRound, err error) {
	db.cacheOptions = []rediscache.Option{rediscache.WithPrefix(fmt.Sprint("round", round))}
	if _, err := gauges.db.ExecContext(ctx, "TRUNCATE apikeycache_subjects CASCADE"); err != nil {
		return done, err
	}
	err = l.within(func() error {
		svc, err := l.open(db)
		if err != nil {
			return err
		}
		before, err := storedRequests(svc)
		if err != nil {
			return err
		}
		handler := guard(svc, readsIdentity)
		if ld.paid {
			handler = sell(svc, readsIdentity)
		}
		settle := func() error { return errors.Join(svc.Flush(ctx), svc.Maintain(ctx)) }
		first, err := useFirst(handler, clients)
		if err := errors.Join(err, settle()); err != nil {
			return err
		}
		err = profiled(func() (err error) {
			done, err = gauges.measure(handler, clients, settle)
			return err
		})
		if err != nil {
			return err
		}
		done.first = first
		sent := before + int64(len(clients)+done.requests)
		if ld.paid {
			err = verifyBilled(svc, userName(0))
		}
		return errors.Join(err, verifyStored(svc, sent, sent))
	})
	return done, err
}

// useFirst makes each key's first request, and returns how long a sample took.
// The sample goes at a quarter of the pace, or it would time a queue of look-ups
// that only a restart brings about.
func useFirst(h http.Handler, clients []client) ([]time.Duration, error) {
	sample := clients[:max(1, len(clients)/10)]
	rest := clients[len(sample):]
	if _, err := pace(h, len(rest), *pacedRate, func(i int) client { return rest[i] }); err != nil {
		return nil, err
	}
	return pace(h, len(sample), max(1, *pacedRate/4), func(i int) client { return sample[i] })
}

// measure sends the load to a handler. Settle, which may be nil, is inside the span.
func (g *gauges) measure(h http.Handler, clients []client, settle func() error) (pacedRound, error) {
	if *checkpoint {
		if _, err := g.db.ExecContext(ctx, "CHECKPOINT"); err != nil {
			return pacedRound{}, err
		}
	}
	runtime.GC()
	before, err := g.read()
	if err != nil {
		return pacedRound{}, err
	}
	requests := int(pacedSpan.Seconds() * float64(*pacedRate))
	waits, err := pace(h, requests, *pacedRate, func(int) client { return clients[rand.IntN(len(clients))] })
	if err == nil && settle != nil {
		err = settle()
	}
	after, readErr := g.read()
	return pacedRound{requests: requests, cost: after.minus(before), waits: waits}, errors.Join(err, readErr)
}

// pace sends requests on a schedule, from enough callers that a slow one does
// not delay the next. It returns how long each took, sorted.
func pace(h http.Handler, requests, perSecond int, pick func(i int) client) ([]time.Duration, error) {
	waits := make([]time.Duration, requests)
	gap := time.Second / time.Duration(perSecond)
	began := time.Now()
	var refused atomic.Int64
	var group sync.WaitGroup
	for turn := range callers {
		group.Go(func() {
			c := newCaller("")
			for i := turn; i < requests; i += callers {
				from := pick(i)
				c.request.RemoteAddr = from.addr
				c.request.Pattern = everydayRoutes[rand.IntN(len(everydayRoutes))]
				time.Sleep(time.Until(began.Add(time.Duration(i) * gap)))
				sent := time.Now()
				if c.call(h, from.bearer) != http.StatusOK {
					refused.Add(1)
				}
				waits[i] = time.Since(sent)
			}
		})
	}
	group.Wait()
	if refused.Load() > 0 {
		return nil, fmt.Errorf("%d requests with valid keys were refused", refused.Load())
	}
	slices.Sort(waits)
	return waits, nil
}

// reportEveryday prints each figure's median over the rounds. A ratio is taken
// within each round.
func reportEveryday(ld steadyLoad, all [][3]pacedRound) {
	type figure func(r, idle *pacedRound) float64
	overRounds := func(of func(idle, theirs, ours *pacedRound) float64) []float64 {
		values := make([]float64, len(all))
		for i := range all {
			values[i] = of(&all[i][0], &all[i][1], &all[i][2])
		}
		slices.Sort(values)
		return values
	}
	middle := len(all) / 2
	compare := func(name, target string, ourFigure, theirFigure figure) {
		ours := overRounds(func(idle, _, ours *pacedRound) float64 { return ourFigure(ours, idle) })
		theirs := overRounds(func(idle, theirs, _ *pacedRound) float64 { return theirFigure(theirs, idle) })
		fmt.Printf("  %-34s %9.1f %10.1f", name, ours[middle], theirs[middle])
		if target != "" {
			ratios := overRounds(func(idle, theirs, ours *pacedRound) float64 { return ourFigure(ours, idle) / theirFigure(theirs, idle) })
			fmt.Printf("  %.2f× (%.2f to %.2f), target at most %s", ratios[middle], ratios[0], ratios[len(all)-1], target)
		}
		fmt.Println()
	}
	processor := func(part func(reading) time.Duration) figure {
		return func(r, idle *pacedRound) float64 {
			return microseconds(part(r.cost)-part(idle.cost)) / float64(r.requests)
		}
	}
	wait := func(q float64) figure {
		return func(r, _ *pacedRound) float64 { return microseconds(quantile(r.waits, q)) }
	}
	total := processor(func(r reading) time.Duration { return r.node + r.redis + r.postgres })
	node := processor(func(r reading) time.Duration { return r.node })
	redis := processor(func(r reading) time.Duration { return r.redis })
	postgres := processor(func(r reading) time.Duration { return r.postgres })
	first := func(r, _ *pacedRound) float64 { return microseconds(quantile(r.first, 0.5)) }

	fmt.Printf("\n%s, keys: %d, %d requests a second for %v\n", ld.title, *everydayKeys, *pacedRate, *pacedSpan)
	peer, theirFirst := "redis_rate", wait(0.5)
	if ld.alone {
		peer, theirFirst = "with Redis", first
	}
	fmt.Printf("  %-34s %9s %10s\n", "", "apikey", peer)
	compare("processor time a request, µs", ld.processor, total, total)
	compare("  in the node", "", node, node)
	compare("  in Redis", "", redis, redis)
	compare("  in PostgreSQL", "", postgres, postgres)
	compare("median wait, µs", ld.wait, wait(0.5), wait(0.5))
	compare("p99 wait, µs", ld.p99, wait(0.99), wait(0.99))
	compare("a key's first request, µs", ld.first, first, theirFirst)

	bytes := func(name string, target int, of func(reading) int64) {
		values := overRounds(func(_, _, ours *pacedRound) float64 { return float64(of(ours.cost)) / float64(ours.requests) })
		fmt.Printf("  %-34s %9.0f %10s  (%.0f to %.0f), target at most %d\n", name, values[middle], "", values[0], values[len(all)-1], target)
	}
	bytes("WAL a request, B", ld.wal, func(r reading) int64 { return r.wal })
	bytes("database growth a request, B", 100, func(r reading) int64 { return r.size })
}

func microseconds(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }
