package main

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/apikey/apikey"
)

// filled is a database and the secrets of its keys.
type filled struct {
	database
	secrets []string
}

func (l *lab) filled(b backEnd, keys int) (f filled, err error) {
	f.secrets = newSecrets(keys)
	if f.database, err = l.newDatabase(b); err != nil {
		return f, err
	}
	return f, l.within(func() error {
		svc, err := l.open(f.database)
		if err != nil {
			return err
		}
		return fill(svc, f.secrets, keysPerUser)
	})
}

// timings holds the durations of each kind of step.
type timings map[string][]time.Duration

func (t timings) time(step string, fn func() error) error {
	began := time.Now()
	err := fn()
	t[step] = append(t[step], time.Since(began))
	return err
}

func (t timings) median(step string) time.Duration {
	return slices.Sorted(slices.Values(t[step]))[len(t[step])/2]
}

const startUp, coldRequest, listPage = "start-up", "request with a cold key", "page of the key list"

// scale compares a database with one that has ten times the keys.
func scale(l *lab) error {
	for _, b := range []backEnd{embedded, fleet} {
		if !strings.Contains(string(b), *only) {
			continue
		}
		var dbs [2]filled
		for i, keys := range []int{*stored, 10 * *stored} {
			var err error
			if dbs[i], err = l.filled(b, keys); err != nil {
				return err
			}
		}
		times := [2]timings{{}, {}}
		for turn := range 2 * 4 * *rounds {
			if err := l.within(func() error { return l.probe(dbs[turn%2], times[turn%2]) }); err != nil {
				return err
			}
		}
		fmt.Printf("\n%s, medians with %d and %d stored keys\n", b, *stored, 10**stored)
		for _, step := range []string{startUp, coldRequest, listPage} {
			small, large := times[0].median(step), times[1].median(step)
			fmt.Printf("  %-24s %8.3f ms %8.3f ms  %.2f×\n", step, small.Seconds()*1000, large.Seconds()*1000, float64(large)/float64(small))
		}
	}
	return nil
}

func (l *lab) probe(db filled, times timings) error {
	var svc *apikey.Service
	if _, err := l.redis.Do("FLUSHALL"); err != nil {
		return err
	}
	err := times.time(startUp, func() (err error) {
		svc, err = l.open(db.database)
		return err
	})
	if err != nil {
		return err
	}
	h := protect(svc)
	client := newCaller(clientAddr)
	var q apikey.KeyQuery
	for i := 0; i < 100 && err == nil; i++ {
		bearer := "Bearer " + db.secrets[rand.IntN(len(db.secrets))]
		err = times.time(coldRequest, func() error {
			if status := client.call(h, bearer); status != http.StatusOK {
				return fmt.Errorf("a valid key got %d", status)
			}
			return nil
		})
	}
	for i := 0; i < 20 && err == nil; i++ {
		err = times.time(listPage, func() error {
			page, err := svc.ListKeys(ctx, q)
			if err == nil {
				q.Cursor = page.NextCursor
			}
			return err
		})
	}
	return err
}
