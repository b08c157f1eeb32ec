package access

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/apikey/apikey"
)

const (
	flushRate     = 4 // a second
	flushBurst    = 8
	flushPatience = time.Second // of a reader, who then sees what there is
	flushTimeout  = 10 * time.Second
)

// flusher writes this node's usage before a report is read. Readers share
// flushes, and however many they are, the store gets only a few a second.
type flusher struct {
	svc     *apikey.Service
	limiter *rate.Limiter
	running *semaphore.Weighted // held by the flush that runs

	mu   sync.Mutex    // guards next
	next chan struct{} // closed when the flush that has yet to start has ended
}

func newFlusher(svc *apikey.Service) *flusher {
	return &flusher{svc: svc, limiter: rate.NewLimiter(flushRate, flushBurst), running: semaphore.NewWeighted(1)}
}

// wait returns when the requests that ended before the call can be read, or
// when that takes too long.
func (f *flusher) wait(ctx context.Context) {
	if h := f.svc.Health(); h.UnwrittenRequests+h.UnwrittenRefusals == 0 {
		return
	}
	f.mu.Lock()
	if f.next == nil {
		f.next = make(chan struct{})
		go f.run(f.next)
	}
	done := f.next
	f.mu.Unlock()

	select {
	case <-done:
	case <-ctx.Done():
	case <-time.After(flushPatience):
	}
}

// run flushes once the flush before it has ended and the rate allows.
func (f *flusher) run(done chan struct{}) {
	defer close(done)
	_ = f.running.Acquire(context.Background(), 1) // It fails only when its context ends.
	defer f.running.Release(1)
	time.Sleep(f.limiter.Reserve().Delay())

	// A reader who comes from here on may have requests that this flush misses,
	// so they get a flush of their own.
	f.mu.Lock()
	f.next = nil
	f.mu.Unlock()

	ctx, cancel := context.WithTimeout(context.Background(), flushTimeout)
	defer cancel()
	_ = f.svc.Flush(ctx) // The service logs a failure, and tries again by itself.
}
