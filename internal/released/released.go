// Package released lets this module's caches borrow the adapter in package cache, which
// cache.Counters needs too, without that becoming part of the exported API.
package released

import "github.com/apikey/apikey/internal/counter"

// Adapt returns a cache.Limiter and cache.MeterLimiter that puts its charges to l.
// Package cache sets it. Its result has no type here, since that package imports this.
var Adapt func(l counter.Limiter) any
