// Package inflight keeps the requests that a node has begun and not yet
// recorded, without making cores share a lock or a cache line.
package inflight

import (
	"math/bits"
	"runtime"
	"sync"
)

// Set holds a *T for each request in flight. It is safe for concurrent use.
//
// A caller picks a stripe with any number, and gains by keeping one for each
// core. It must remove a request from the stripe that it added it to.
type Set[T any] []stripe[T]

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
func New[T any]() Set[T] { return make(Set[T], 8<<bits.Len(uint(runtime.GOMAXPROCS(0)))) }

func (s Set[T]) stripe(n uint32) *stripe[T] { return &s[n&uint32(len(s)-1)] }

// Add adds a request. With a nil link it is only counted.
func (s Set[T]) Add(stripe uint32, link *Link[T]) {
	list := s.stripe(stripe)
	list.mu.Lock()
	list.count++
	if link != nil {
		link.prev = nil
		link.next = list.first
		if list.first != nil {
			list.first.prev = link
		}
		list.first = link
	}
	list.mu.Unlock()
}

// Remove undoes an Add with the same arguments.
func (s Set[T]) Remove(stripe uint32, link *Link[T]) {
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

// Sum counts at least the requests that are in flight throughout the call.
func (s Set[T]) Sum() (sum int64) {
	for i := range s {
		s[i].mu.Lock()
		sum += s[i].count
		s[i].mu.Unlock()
	}
	return sum
}

// Values returns the values of the requests that were added with a link.
func (s Set[T]) Values() []*T {
	var values []*T
	for i := range s {
		s[i].mu.Lock()
		for link := s[i].first; link != nil; link = link.next {
			values = append(values, link.Value)
		}
		s[i].mu.Unlock()
	}
	return values
}
