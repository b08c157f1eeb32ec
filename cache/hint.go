package cache

import "sync/atomic"

// Hint is a place that a caller keeps for one subject, where a cache can leave
// the way to that subject's state and so spare later charges a look-up. It is
// safe for concurrent use. The zero value is empty.
//
// The cache must check what it finds there: that may be another cache's, another
// subject's, or out of date.
type Hint struct {
	claimed, ready atomic.Bool
	hold           Hold
}

// Load returns what was left in h, or nil. It may be called on a nil Hint.
func (h *Hint) Load() Hold {
	if h == nil || !h.ready.Load() {
		return nil
	}
	return h.hold
}

// Leave puts hold in h, unless h is nil or has been given one before.
func (h *Hint) Leave(hold Hold) {
	if h != nil && !h.claimed.Load() && !h.claimed.Swap(true) {
		h.hold = hold
		h.ready.Store(true)
	}
}
