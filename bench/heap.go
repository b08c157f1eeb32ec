package main

import (
	"errors"
	"fmt"
	"net/http"
	"runtime"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache"
)

func liveHeap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // which empties pools
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// soakHeap runs both back ends together with changing keys, and leaves them idle.
func soakHeap(l *lab) error {
	var services []*apikey.Service
	var keys [][]string
	for _, b := range []backEnd{embedded, fleet} {
		db, err := l.filled(b, 2**stored)
		if err != nil {
			return err
		}
		svc, err := l.open(db.database)
		if err != nil {
			return err
		}
		services, keys = append(services, svc), append(keys, bearers(db.secrets))
	}

	base := liveHeap()
	began := time.Now()
	used := 0
	handlers := []http.Handler{protect(services[0]), protect(services[1])}
	show := func(when string) {
		fmt.Printf("  %-8s %6.1f MiB, %d keys in memory\n", when, (liveHeap()-base)/(1<<20),
			services[0].Health().KeysInMemory+services[1].Health().KeysInMemory)
	}
	fmt.Printf("\nHeap growth of both, each taking 200 new keys a second and using them for 3 seconds\n")
	for second := 1; second <= int(soak.Seconds()); second++ {
		used = (used + 200) % len(keys[0])
		for i, h := range handlers {
			if err := useEach(h, keys[i][max(0, used-600):used]); err != nil {
				return err
			}
		}
		if time.Sleep(time.Until(began.Add(time.Duration(second) * time.Second))); second%60 == 0 {
			show(fmt.Sprint(second/60, " min"))
		}
	}
	time.Sleep(cache.ForgetAfter + 90*time.Second)
	show("idle")
	runtime.KeepAlive(keys)
	return nil
}

// keyHeap measures what an active key costs on each back end. There are as many
// keys as the request log has room, so that each bears the cost of a record.
func keyHeap(l *lab) error {
	const first, measured = 500, 10_000
	for _, b := range []backEnd{embedded, fleet} {
		db, err := l.filled(b, first+measured)
		if err != nil {
			return err
		}
		all := bearers(db.secrets)
		if err := l.within(func() error { return l.activeKeys(db.database, all[:first], all[first:]) }); err != nil {
			return err
		}
	}
	return nil
}

// activeKeys uses the first keys to set up what does not depend on keys.
func (l *lab) activeKeys(db database, first, keys []string) error {
	db.flushInterval = time.Minute // so that usage waits while it is measured
	svc, err := l.open(db)
	if err != nil {
		return err
	}
	h := protect(svc)
	if err := errors.Join(useEach(h, first), svc.Flush(ctx)); err != nil {
		return err
	}
	before := liveHeap()
	fmt.Printf("\n%s, bytes of heap for each of %d active keys\n", db.backEnd, len(keys))
	show := func(when string, waiting int) {
		fmt.Printf("  %4.0f %s\n", (liveHeap()-before)/float64(len(keys)), when)
		if got, want := svc.Health().UnwrittenRequests, int64(waiting*len(keys)); got != want {
			err = errors.Join(err, fmt.Errorf("%d requests are waiting for a flush, want %d", got, want))
		}
	}

	err = errors.Join(useEach(h, keys), svc.Flush(ctx))
	show("after a flush", 0)
	err = errors.Join(err, useEach(h, keys))
	show("with 1 request waiting", 1)
	for i := range 19 {
		err = errors.Join(err, useEach(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			r.Pattern = [...]string{"GET /search", "GET /cards", "GET /cards/{id}"}[i%3]
			h.ServeHTTP(w, r)
		}), keys))
	}
	show("with 20 waiting, to 3 routes", 20)
	runtime.KeepAlive(keys)
	return err
}
