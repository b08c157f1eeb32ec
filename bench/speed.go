package main

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// load is traffic that callers send in process, with no network in front.
type load struct {
	backEnd
	keys, callers int
	zipf          bool
	quiet         bool // the keys have a burst of 50 and 10 concurrent requests
	flood         bool // every second request has a made-up key with a valid checksum
}

func (ld load) String() string {
	title := fmt.Sprintf("%s, keys: %d, callers: %d", ld.backEnd, ld.keys, ld.callers)
	if ld.quiet {
		title = "Quiet keys, " + title
	}
	if ld.zipf {
		title += ", Zipf"
	}
	if ld.flood {
		title += ", half unknown"
	}
	return title
}

func speed(l *lab) error {
	return l.compare([]load{
		{backEnd: embedded, keys: 1, callers: callers}, {backEnd: embedded, keys: *manyKeys, callers: callers},
		{backEnd: fleet, keys: *manyKeys, callers: callers}, {backEnd: fleet, keys: 1, callers: callers},
		{backEnd: fleet, keys: *manyKeys, callers: 1},
	})
}

func quiet(l *lab) error {
	return l.compare([]load{
		{backEnd: fleet, keys: *manyKeys, callers: callers, quiet: true},
		{backEnd: fleet, keys: *manyKeys, callers: 1, quiet: true},
	})
}

func mixed(l *lab) error {
	return l.compare([]load{
		{backEnd: embedded, keys: *manyKeys, callers: callers, zipf: true}, {backEnd: fleet, keys: *manyKeys, callers: callers, zipf: true},
		{backEnd: embedded, keys: *manyKeys, callers: callers, flood: true}, {backEnd: fleet, keys: *manyKeys, callers: callers, flood: true},
	})
}

func (l *lab) compare(loads []load) error {
	for _, ld := range loads {
		secrets := newSecrets(ld.keys)
		valid, madeUp := bearers(secrets), []string(nil)
		if ld.flood {
			madeUp = bearers(newSecrets(50_000))
		}
		enter := func() ([]contender, error) { return l.contenders(ld, secrets) }
		run := func(c contender) (round, error) { return ld.run(c, valid, madeUp) }
		if err := l.race(ld.String(), secrets, enter, run); err != nil {
			return err
		}
	}
	return nil
}

func bearers(secrets []string) []string {
	values := make([]string, len(secrets))
	for i, plain := range secrets {
		values[i] = "Bearer " + plain
	}
	return values
}

// race warms each contender, runs them in turn, and prints the outcome.
func (l *lab) race(title string, secrets []string, enter func() ([]contender, error), run func(contender) (round, error)) error {
	if !strings.Contains(title, *only) {
		return nil
	}
	return l.within(func() error {
		all, err := enter()
		if err != nil {
			return err
		}
		results := make([]result, len(all))
		for i, c := range all {
			results[i] = result{contender: c, least: int64(len(secrets)), most: int64(len(secrets))}
		}
		for i := range results {
			if err := results[i].warm(bearers(secrets)); err != nil {
				return err
			}
		}
		err = profiled(func() error {
			for turn := range *rounds * len(all) {
				r := &results[(turn+turn/len(all))%len(all)] // each round starts with the next contender
				if err := r.add(run); err != nil {
					return fmt.Errorf("%s: %s: %w", title, r.name, err)
				}
			}
			return nil
		})
		if err == nil {
			report(title, results)
		}
		return err
	})
}

// caller is a client and the response writer that it reads.
type caller struct {
	request *http.Request
	header  http.Header
	status  int
}

func newCaller(addr string) *caller {
	r := httptest.NewRequestWithContext(ctx, http.MethodGet, "/search", nil)
	r.RemoteAddr, r.Pattern = addr, "GET /search"
	r.Header = http.Header{"Authorization": {""}, "User-Agent": {"bench/1.0"}}
	return &caller{request: r, header: http.Header{}}
}

func (c *caller) Header() http.Header         { return c.header }
func (c *caller) Write(b []byte) (int, error) { return len(b), nil }
func (c *caller) WriteHeader(status int)      { c.status = status }

func (c *caller) call(h http.Handler, bearer string) int {
	clear(c.header)
	c.request.Header["Authorization"][0], c.status = bearer, 0
	h.ServeHTTP(c, c.request)
	return c.status
}

const clientAddr, floodAddr = "192.0.2.1:4000", "198.51.100.1:4000"

// useEach sends one request with each key.
func useEach(h http.Handler, bearers []string) error {
	var group sync.WaitGroup
	var refused atomic.Int64
	for part := range slices.Chunk(bearers, len(bearers)/4+1) {
		group.Go(func() {
			c := newCaller(clientAddr)
			for _, bearer := range part {
				if c.call(h, bearer) != http.StatusOK {
					refused.Add(1)
				}
			}
		})
	}
	if group.Wait(); refused.Load() > 0 {
		return fmt.Errorf("%d requests with valid keys were refused", refused.Load())
	}
	return nil
}

func (ld load) run(c contender, valid, madeUp []string) (round, error) {
	var stop atomic.Bool
	var sent, wrong atomic.Int64
	var group sync.WaitGroup
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	began := time.Now()
	time.AfterFunc(*span, func() { stop.Store(true) })
	for i := range ld.callers {
		group.Go(func() {
			random := rand.New(rand.NewPCG(uint64(i), 0))
			client := newCaller(clientAddr)
			attacker := newCaller(floodAddr)
			zipf := rand.NewZipf(random, 1.1, 1, uint64(ld.keys-1))
			var n int64
			for ; !stop.Load(); n++ {
				key := random.IntN(ld.keys)
				if ld.zipf {
					key = int(zipf.Uint64())
				}
				if client.call(c.handler, valid[key]) != http.StatusOK {
					wrong.Add(1)
				}
				if ld.flood && attacker.call(c.handler, madeUp[random.IntN(len(madeUp))]) == http.StatusOK && (c.peer || c.verify != nil) {
					wrong.Add(1)
				}
			}
			sent.Add(n)
		})
	}
	group.Wait()
	if c.settle != nil {
		if err := c.settle(); err != nil {
			return round{}, err
		}
	}
	took, n := time.Since(began), sent.Load()
	runtime.ReadMemStats(&after)
	if wrong.Load() > 0 {
		return round{}, fmt.Errorf("%d requests got the wrong answer", wrong.Load())
	}
	return round{admitted: n, rate: float64(n) / took.Seconds(), allocs: float64(after.Mallocs-before.Mallocs) / float64(n)}, nil
}
