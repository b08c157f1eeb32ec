// Package inflight counts requests without making cores share a cache line.
package inflight

import (
	"math/bits"
	"runtime"
	"sync/atomic"
)

// Counter is safe for concurrent use.
type Counter []stripe

type stripe struct {
	atomic.Int64
	_ [56]byte
}

// New returns a Counter at zero.
func New() Counter { return make(Counter, 8<<bits.Len(uint(runtime.GOMAXPROCS(0)))) }

// Add adds n to one of the stripes. A caller gains by keeping a stripe for each
// core, but any number will do. It must take a request off the stripe that it
// put it on, or Sum could miss one.
func (c Counter) Add(stripe uint32, n int64) { c[stripe&uint32(len(c)-1)].Add(n) }

// Sum counts at least the requests that are in flight throughout the call.
func (c Counter) Sum() (sum int64) {
	for i := range c {
		sum += c[i].Load()
	}
	return sum
}
