package lease_test

import (
	"context"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/apikey/apikey/internal/lease"
)

// oneLease is a store with one lease, on the test's clock.
type oneLease struct {
	lease.Store
	mu      sync.Mutex
	holder  string
	expires time.Time
	cutOff  string // a holder that cannot reach the store
}

func (s *oneLease) Lease(_ context.Context, _, holder string, ttl time.Duration) (bool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if holder == s.cutOff {
		return false, errors.New("no route to the store")
	}
	if holder != s.holder && time.Now().Before(s.expires) {
		return false, nil
	}
	s.holder = holder
	s.expires = time.Now().Add(ttl)
	return true, nil
}

func (s *oneLease) cutOffHolder() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cutOff = s.holder
}

func take(t *testing.T, s lease.Store) *lease.Lease {
	l, err := lease.Take(t.Context(), s, "job", time.Second)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(l.Release)
	return l
}

func TestALeaseLastsAsLongAsItsWork(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := new(oneLease)
		first := take(t, s)
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		if _, err := lease.Take(ctx, s, "job", time.Second); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("a second holder got %v", err)
		}
		if err := first.Context().Err(); err != nil {
			t.Fatal(err)
		}

		first.Release()
		released := time.Now()
		take(t, s)
		if waited := time.Since(released); waited > 0 {
			t.Errorf("waited %v for a lease that was released", waited)
		}
	})
}

func TestWorkThatIsCutOffEndsBeforeAnotherBegins(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := new(oneLease)
		first := take(t, s)
		time.Sleep(time.Minute + time.Second)
		s.cutOffHolder()
		cut := time.Now()

		take(t, s)
		if waited := time.Since(cut); waited > 31*time.Second {
			t.Errorf("waited %v for a dead holder", waited)
		}
		if err := first.PutNote(nil); !errors.Is(err, lease.ErrLost) || first.Context().Err() == nil {
			t.Errorf("the first holder goes on: %v", err)
		}
	})
}
