//go:build unix

package faultrun

import (
	"maps"
	"net/http"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/testserver"
)

func TestThreeProcessesAdmitExactlyTheLimit(t *testing.T) {
	cfg := nodeConfig{testserver.Database(t), testserver.NewRedis(t, testserver.RedisOptions{}).Addr(), time.Minute}
	nodes := []*process{startProcess(t, cfg), startProcess(t, cfg), startProcess(t, cfg)}
	key, err := nodes[0].manage("/create", apikey.Overrides{Total: new(int64(1000))})
	if err != nil {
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
	if stored := storedUsage(t, cfg.DSN)[key.ID]; stored != 1000 {
		t.Errorf("stored usage = %d, want 1000", stored)
	}
}
