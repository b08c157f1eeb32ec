//go:build unix

package faultrun

import (
	"maps"
	"net/http"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/testserver"
)

// onEachCache runs a test with no deadline that a busy machine could miss.
func onEachCache(t *testing.T, test func(*testing.T, nodeConfig)) {
	testserver.Slow(t)
	t.Run("redis", func(t *testing.T) {
		test(t, nodeConfig{DSN: testserver.Database(t), Redis: testserver.NewRedis(t, testserver.RedisOptions{}).Addr(), Deadline: time.Minute})
	})
	t.Run("postgres", func(t *testing.T) { test(t, nodeConfig{DSN: testserver.Database(t), Deadline: time.Minute}) })
}

func TestThreeProcessesAdmitExactlyTheLimit(t *testing.T) { onEachCache(t, admitExactlyTheLimit) }

func admitExactlyTheLimit(t *testing.T, cfg nodeConfig) {
	nodes := []*process{startProcess(t, cfg), startProcess(t, cfg), startProcess(t, cfg)}
	var key apikey.IssuedKey
	if err := nodes[0].manage("/create", keyRequest{plainUser, apikey.Overrides{Total: new(int64(1000))}}, &key); err != nil {
		t.Fatal(err)
	}
	var mu sync.Mutex
	var group sync.WaitGroup
	statuses, turns := map[int]int{}, make(chan struct{}, 600) // the race detector allows only so many goroutines
	for i := range 10_000 {
		turns <- struct{}{}
		group.Go(func() {
			status := nodes[i%len(nodes)].work(key.Secret).status
			<-turns
			mu.Lock()
			defer mu.Unlock()
			statuses[status]++
		})
	}
	group.Wait()
	if want := (map[int]int{http.StatusOK: 1000, http.StatusTooManyRequests: 9000}); !maps.Equal(statuses, want) {
		t.Errorf("statuses = %v, want %v", statuses, want)
	}
	for _, node := range nodes {
		node.end(t, syscall.SIGTERM)
	}
	if stored := storedUsage(t, openStored(t, cfg.DSN, nil))[key.ID]; stored != 1000 {
		t.Errorf("stored usage = %d, want 1000", stored)
	}
}

func TestThreeProcessesSellExactlyTheAllowance(t *testing.T) { onEachCache(t, sellExactlyTheAllowance) }

// With no fault, the judge of the fault run excuses nothing.
func sellExactlyTheAllowance(t *testing.T, cfg nodeConfig) {
	r := newRun(t, cfg)
	r.startCustomers()
	r.await("each kind of account is used up", func() bool {
		return r.usedUp[withCredit].Load() >= 2 && r.usedUp[withMoney].Load() >= 2 && r.usedUp[renewing].Load() >= 1
	})
	r.finish()
	if slices.ContainsFunc(r.history.purchases, func(p purchase) bool { return p.fallback || p.status == 0 }) {
		t.Error("a request got no answer, or was decided without the cache's server")
	}
	r.history.judgeBilling(t, r.readBooks())
}
