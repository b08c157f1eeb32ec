package flush_test

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/apikey/apikey/internal/flush"
)

const interval, timeout = 250 * time.Millisecond, 2 * time.Second

func start(t *testing.T, commit func(context.Context) error) *flush.Committer {
	c := flush.NewCommitter(commit, interval, slog.New(slog.DiscardHandler))
	go c.Run(t.Context())
	return c
}

func wantWait(t *testing.T, c *flush.Committer, want time.Duration, wantFailure bool) {
	t.Helper()
	began := time.Now()
	c.Wait(timeout)
	if took := time.Since(began); took != want || (c.Err() != nil) != wantFailure {
		t.Errorf("waited %v, want %v; the error is %v", took, want, c.Err())
	}
}

func TestThoseWhoWaitShareACommitThatBeganAfterThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var commits atomic.Int64
		c := start(t, func(context.Context) error {
			commits.Add(1)
			time.Sleep(10 * time.Millisecond)
			return nil
		})
		var callers sync.WaitGroup
		callers.Go(func() { wantWait(t, c, 10*time.Millisecond, false) })
		time.Sleep(time.Millisecond)
		for range 64 {
			// The second commit gives the first caller 3 ms to come back.
			callers.Go(func() { wantWait(t, c, (19+3)*time.Millisecond, false) })
		}
		callers.Wait()
		if n := commits.Load(); n != 2 {
			t.Errorf("%d commits", n)
		}
	})
}

func TestAWaitOutlastsOneFailureButNotAnOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var failures atomic.Int64
		c := start(t, func(context.Context) error {
			if failures.Add(-1) >= 0 {
				return errors.New("the store is down")
			}
			return nil
		})
		failures.Store(1)
		wantWait(t, c, interval, false)

		failures.Store(20)
		wantWait(t, c, timeout, true)
		time.Sleep(20 * interval)
		if err := c.Err(); err != nil {
			t.Errorf("after the outage, with nobody waiting: %v", err)
		}
	})
}

func TestASilentStoreIsAFailureOnceAWaitHasTimedOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, func(ctx context.Context) error {
			<-ctx.Done()
			return ctx.Err()
		})
		wantWait(t, c, timeout, true)
	})
}

func TestBusyCallersAllShareEachCommit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const requests = 20
		var commits atomic.Int64
		c := start(t, func(context.Context) error {
			commits.Add(1)
			time.Sleep(4 * time.Millisecond)
			return nil
		})
		var callers sync.WaitGroup
		for caller := range 64 {
			callers.Go(func() {
				for range requests {
					time.Sleep(time.Duration(1+caller) * 10 * time.Microsecond)
					c.Wait(timeout)
				}
			})
		}
		callers.Wait()
		if n := commits.Load(); n > requests+2 {
			t.Errorf("%d commits for %d requests from each caller", n, requests)
		}
	})
}
