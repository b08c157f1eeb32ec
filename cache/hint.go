package cache

import "sync/atomic"

// Hint is a place that a caller keeps for a subject, where a cache can put a
// pointer to that subject's state and so spare later charges a look-up. A
// subject may have several. A Hint is safe for concurrent use, and must not be
// copied. The zero value is empty.
//
// The cache must check what it finds there: that may be another cache's, another
// subject's, or a state that it has dropped, which the Hint keeps alive.
type Hint struct {
	latest atomic.Pointer[any]

	// latest points here until it is replaced, which spares a cache miss.
	first   any
	claimed atomic.Bool
}

// LoadHint returns the state last stored in h. It returns nil if h is nil, is
// empty, or holds another type.
func LoadHint[T any](h *Hint) *T {
	if h == nil {
		return nil
	}
	latest := h.latest.Load()
	if latest == nil {
		return nil
	}
	state, _ := (*latest).(*T)
	return state
}

// StoreHint replaces what h holds. It does nothing if h is nil.
func StoreHint[T any](h *Hint, state *T) {
	switch {
	case h == nil:
	case h.claimed.Swap(true):
		h.latest.Store(new(any(state)))
	default:
		h.first = state
		h.latest.Store(&h.first)
	}
}
