package rediscache

import "github.com/apikey/apikey/cache"

// share is this node's part in one counter of a subject. The subject's lock
// guards it.
type share struct {
	// pending is what the node has spent and not yet reported. It is negative
	// after a refund, and while part of a reservation is unspent.
	pending cache.Count

	held *cache.Count // by the requests that run on this node; nil until one does

	seen   bool  // the view's figure comes from Redis
	listed bool  // for the next exchange
	place  int32 // among the counters of the latest exchange; the main one is at 0
}

// scope is this node's part in a bucket, and in the slots that go with it. The
// subject's lock guards it.
type scope struct {
	tokens  float64 // taken and not yet reported
	running int64   // slots in use on this node
	others  int64   // slots that Redis last showed for other nodes
}

func (sc *scope) inFlight() int64 { return sc.running + sc.others }

// namedScope is the scope of one key inside an account.
type namedScope struct {
	scope
	name string

	listed bool  // for the next exchange
	place  int32 // among the named scopes of the latest exchange
}

// named holds the shares and the scopes that have names. Most subjects have none.
type named struct {
	shares map[string]*share
	scopes map[string]*namedScope

	// An exchange carries only the ones that are listed, since an account can
	// have thousands.
	listedShares []string
	listedScopes []*namedScope
}

// share returns the node's share of a counter, making it if need be.
func (s *subject) share(name string) *share {
	if name == "" {
		return &s.main
	}
	s.makeNamed()
	sh := s.named.shares[name]
	if sh == nil {
		sh = new(share)
		s.named.shares[name] = sh
	}
	return sh
}

// namedScope returns the node's part in a scope, making it if need be.
func (s *subject) namedScope(name string) *namedScope {
	s.makeNamed()
	sc := s.named.scopes[name]
	if sc == nil {
		sc = &namedScope{name: name}
		s.named.scopes[name] = sc
	}
	return sc
}

// scope is like namedScope, and gives the subject's own scope for no name.
func (s *subject) scope(name string) *scope {
	if name == "" {
		return &s.own
	}
	return &s.namedScope(name).scope
}

func (s *subject) makeNamed() {
	if s.named == nil {
		s.named = &named{shares: map[string]*share{}, scopes: map[string]*namedScope{}}
	}
}

// listShare returns a share, and makes the next exchange carry it. Every exchange
// carries the main one.
func (s *subject) listShare(name string) *share {
	sh := s.share(name)
	if name != "" && !sh.listed {
		sh.listed = true
		s.named.listedShares = append(s.named.listedShares, name)
	}
	return sh
}

// listScope makes the next exchange carry a scope. Every exchange carries the
// subject's own.
func (s *subject) listScope(name string) *scope {
	if name == "" {
		return &s.own
	}
	sc := s.namedScope(name)
	if !sc.listed {
		sc.listed = true
		s.named.listedScopes = append(s.named.listedScopes, sc)
	}
	return &sc.scope
}

// listHolds lists all in which running requests have units or slots. With
// everything set, it also lists the other counters.
func (s *subject) listHolds(everything bool) {
	if s.named == nil {
		return
	}
	for name, sh := range s.named.shares {
		if everything || sh.holds() {
			s.listShare(name)
		}
	}
	for name, sc := range s.named.scopes {
		if sc.running > 0 {
			s.listScope(name)
		}
	}
}

// holds reports whether running requests hold any of the counter.
func (sh *share) holds() bool { return sh.held != nil && sh.held.In[cache.Lifetime] > 0 }

// ownHolds returns what running requests hold of the counter.
func (sh *share) ownHolds() cache.Count {
	if sh.held == nil {
		return cache.Count{}
	}
	return *sh.held
}

// hold notes that a request holds units from the given moment on.
func (s *subject) hold(sh *share, at cache.Moment, units int64) {
	if units == 0 {
		return
	}
	if sh.held == nil {
		sh.held = new(cache.Count)
	}
	if !sh.holds() {
		s.holding++
	}
	sh.held.MoveTo(at)
	sh.held.Add(at, units)
}

// unhold takes back units that were held at the given moment.
func (s *subject) unhold(sh *share, heldAt cache.Moment, units int64) {
	if !sh.holds() {
		return
	}
	sh.held.Release(heldAt, units)
	if !sh.holds() {
		s.holding--
	}
}

// spend adds units to what is pending, in all windows that are open at now.
func (sh *share) spend(now cache.Moment, units int64) {
	if now != sh.pending.At {
		sh.pending = carriedTo(sh.pending, now)
	}
	for w := range sh.pending.In {
		sh.pending.In[w] = min(sh.pending.In[w]+min(units, cache.MaxCount), cache.MaxCount)
	}
}

// refund takes units from what is pending, in those of the windows open at now
// that were open when they were spent.
func (sh *share) refund(now, spentAt cache.Moment, units int64) {
	sh.pending = carriedTo(sh.pending, now)
	for w := range sh.pending.In {
		if now.Shares(cache.Window(w), spentAt) {
			sh.pending.In[w] -= units
		}
	}
}

func (sh *share) hasPending() bool { return sh.pending.In != cache.PerWindow{} }

// carriedTo returns c at another moment. Unlike MoveTo, it empties no window
// when it goes back, as it does after a clock has been put right.
func carriedTo(c cache.Count, at cache.Moment) cache.Count {
	c.At.Minute = min(c.At.Minute, at.Minute)
	c.At.Cycle = min(c.At.Cycle, at.Cycle)
	c.MoveTo(at)
	return c
}

// combine returns a plus factor times b, in the windows that are open at the
// given moment. Unlike Count.Add, it lets them be negative.
func combine(at cache.Moment, a cache.Count, factor int64, b cache.Count) cache.Count {
	a = carriedTo(a, at)
	b = carriedTo(b, at)
	for w, n := range &b.In {
		a.In[w] = min(a.In[w]+factor*n, cache.MaxCount)
	}
	return a
}

// notNegative returns c with zero in each window that has less.
func notNegative(c cache.Count) cache.Count {
	c.Raise(cache.Count{At: c.At})
	return c
}
