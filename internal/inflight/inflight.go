// Package inflight keeps the requests that a node has begun and not yet
// recorded, without making cores share a lock or a cache line.
package inflight

import (
	"context"
	"math/bits"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/internal/fault"
)

// Set holds a *T for each request in flight. It is safe for concurrent use.
//
// A caller picks a stripe with any number, and gains by keeping one for each
// core. It must leave by the stripe that it entered by.
type Set[T any] struct {
	stripes []stripe[T] // the length is a power of two
	closed  atomic.Bool
}

// stripe is a list, padded to a cache line.
type stripe[T any] struct {
	mu    sync.Mutex
	first *Link[T]
	count int64
	_     [40]byte
}

// Link is a request's place in a Set. The caller owns its memory, so that
// adding a request allocates nothing.
type Link[T any] struct {
	Value      *T
	prev, next *Link[T]
}

// New returns an empty Set.
func New[T any]() *Set[T] {
	return &Set[T]{stripes: make([]stripe[T], 8<<bits.Len(uint(runtime.GOMAXPROCS(0))))}
}

func (s *Set[T]) stripe(n uint32) *stripe[T] { return &s.stripes[n&uint32(len(s.stripes)-1)] }

// Enter adds a request, and reports false if the set is closed. With a nil link the
// request is only counted.
func (s *Set[T]) Enter(stripe uint32, link *Link[T]) bool {
	list := s.stripe(stripe)
	list.mu.Lock()
	defer list.mu.Unlock()
	// Under the lock, so that whoever counts after Close has not missed the request.
	if s.closed.Load() {
		return false
	}
	list.count++
	if link != nil {
		link.prev = nil
		link.next = list.first
		if list.first != nil {
			list.first.prev = link
		}
		list.first = link
	}
	return true
}

// Leave undoes an Enter with the same arguments.
func (s *Set[T]) Leave(stripe uint32, link *Link[T]) {
	list := s.stripe(stripe)
	list.mu.Lock()
	list.count--
	if link != nil {
		if link.next != nil {
			link.next.prev = link.prev
		}
		if link.prev != nil {
			link.prev.next = link.next
		} else {
			list.first = link.next
		}
	}
	list.mu.Unlock()
}

// Hold counts a short call as in flight until it calls leave. It returns
// fault.ErrClosed if the set is closed.
func (s *Set[T]) Hold() (leave func(), err error) {
	stripe := rand.Uint32()
	if !s.Enter(stripe, nil) {
		return nil, fault.ErrClosed
	}
	return func() { s.Leave(stripe, nil) }, nil
}

// Close lets no further request enter. It reports false if it was called before.
func (s *Set[T]) Close() (first bool) { return !s.closed.Swap(true) }

// Closed reports whether Close has been called.
func (s *Set[T]) Closed() bool { return s.closed.Load() }

// Drain waits for the set to be empty, for at most patience. It leaves half of ctx's
// time for writing the requests' usage.
func (s *Set[T]) Drain(ctx context.Context, patience time.Duration) {
	if deadline, ok := ctx.Deadline(); ok {
		patience = min(patience, time.Until(deadline)/2)
	}
	for began := time.Now(); s.Sum() > 0 && time.Since(began) < patience; {
		select {
		case <-time.After(2 * time.Millisecond):
		case <-ctx.Done():
			return
		}
	}
}

// Sum counts at least the requests that are in flight throughout the call.
func (s *Set[T]) Sum() (sum int64) {
	for i := range s.stripes {
		list := &s.stripes[i]
		list.mu.Lock()
		sum += list.count
		list.mu.Unlock()
	}
	return sum
}

// Values returns the values of the requests that entered with a link.
func (s *Set[T]) Values() []*T {
	var values []*T
	for i := range s.stripes {
		list := &s.stripes[i]
		list.mu.Lock()
		for link := list.first; link != nil; link = link.next {
			values = append(values, link.Value)
		}
		list.mu.Unlock()
	}
	return values
}
