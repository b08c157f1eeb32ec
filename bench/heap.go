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

// heapUse measures what an active key costs on each back end. It then runs both
// together with changing keys, and leaves them idle.
func heapUse(l *lab) error {
	var services []*apikey.Service
	var keys [][]string
	for _, b := range []backEnd{embedded, fleet} {
		db, err := l.filled(b, 2**stored)
		if err != nil {
			return err
		}
		all := bearers(db.secrets)
		if err := l.within(func() error { return l.activeKeys(db.database, all[:len(all)/5]) }); err != nil {
			return err
		}
		svc, err := l.open(db.database)
		if err != nil {
			return err
		}
		services, keys = append(services, svc), append(keys, all)
	}

	base, began, used := liveHeap(), time.Now(), 0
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

func (l *lab) activeKeys(db database, bearers []string) error {
	svc, err := l.open(db)
	if err != nil {
		return err
	}
	h, first, rest := protect(svc), bearers[:len(bearers)/10], bearers[len(bearers)/10:]
	err = errors.Join(useEach(h, first), svc.Flush(ctx)) // sets up what does not depend on keys
	before := liveHeap()
	err = errors.Join(err, useEach(h, rest), svc.Flush(ctx))
	flushed := liveHeap()
	err = errors.Join(err, useEach(h, rest))
	fmt.Printf("\n%s, heap for each of %d active keys\n  %.0f bytes after a flush, %.0f with usage waiting\n",
		db.backEnd, len(rest), (flushed-before)/float64(len(rest)), (liveHeap()-before)/float64(len(rest)))
	return err
}
