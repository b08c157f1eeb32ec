package rediscache

import (
	"errors"
	"math"
	"slices"
	"time"

	"github.com/apikey/apikey/cache"
)

const (
	// mostRequests bounds the requests in one call, and so how long the script
	// keeps Redis from other work.
	mostRequests = 1024

	// shareLife is how long Redis keeps the fields of a silent node.
	shareLife = time.Hour

	// A time that was read from a clock more than staleClock ago may lag without
	// the clock being wrong, so it must not make the subject switch clocks.
	staleClock = cache.MaxLag / 4
)

var errRepeated = errors.New("rediscache: replies from Redis keep getting lost")

// exchange is one subject's part in a call of the script.
//
// It reports all that the node has spent since the last exchange that was
// answered, and all that it holds. The script first undoes any later exchange,
// then applies the report, and then decides on the waiters. So the next exchange
// puts right whatever came of this one, whether it ran once, twice or not at all
// (invariant 2). Reservations, refunds, settlements and what was admitted during
// an outage all reach Redis as part of a report.
type exchange struct {
	subject *subject
	seq     int64
	began   time.Duration // uptime

	// The waiters all read, or all charge.
	waiters []*waiter
	reads   bool

	// What was reported. The main share and the subject's own scope come first.
	shares    []sentShare
	scopes    []sentScope
	timeMoved bool

	message writer
}

type sentShare struct {
	share   *share
	name    string
	pending cache.Count
	held    cache.Count
}

type sentScope struct {
	scope  *scope
	name   string
	tokens float64
	slots  int64
}

// begin makes x the subject's exchange, with up to room of its waiters.
func (x *exchange) begin(s *subject, uptime time.Duration, room int) {
	s.endReservation()
	count := s.waitersForExchange(room)
	*x = exchange{
		subject:   s,
		seq:       s.node.seq.Add(1),
		began:     uptime,
		waiters:   append(x.waiters[:0], s.waiters[:count]...),
		reads:     count > 0 && s.waiters[0].reads,
		shares:    x.shares[:0],
		scopes:    x.scopes[:0],
		timeMoved: s.timeMoved,
		message:   x.message[:0],
	}
	s.waiters = slices.Delete(s.waiters, 0, count)

	for _, w := range x.waiters {
		w.request.list(s)
	}

	// Redis has struck out this node's holds if it lost the key, or if the lease
	// has ended.
	if s.seed != nil || (s.holding > 0 && uptime >= s.renewalDue()) {
		s.listHolds(s.seed != nil)
	}
	x.takeReport()
	x.encode()
	s.sending = true
	s.dirty = false
	s.timeMoved = false
}

// waitersForExchange returns how many of the first waiters, up to room, can go in
// the next exchange.
func (s *subject) waitersForExchange(room int) int {
	if room == 0 || len(s.waiters) == 0 {
		return 0
	}

	// A subject that switches clocks or begins a cycle keeps a copy of its
	// counters. What this node has to report belongs in it, and so goes first.
	first := s.waiters[0]
	now, cycle := s.view.Time()
	goesBack := first.switchClocks && cache.Timeline{Now: now}.Switches(first.now)
	if goesBack && (s.dirty || s.seed != nil) {
		return 0
	}
	if first.cycle > cycle && !first.reads && s.hasPending() {
		return 0
	}

	count := 1
	for count < min(room, len(s.waiters)) && s.waiters[count].sharesExchangeWith(first) {
		count++
	}
	return count
}

// takeReport moves what the subject has to report into x.
func (x *exchange) takeReport() {
	s := x.subject
	x.takeShare("", &s.main)
	x.takeScope("", &s.own)
	if s.named == nil {
		return
	}
	for _, name := range s.named.listedShares {
		sh := s.named.shares[name]
		sh.listed = false
		sh.place = int32(len(x.shares))
		x.takeShare(name, sh)
	}
	for i, sc := range s.named.listedScopes {
		sc.listed = false
		sc.place = int32(i)
		x.takeScope(sc.name, &sc.scope)
	}
	s.named.listedShares = s.named.listedShares[:0]
	s.named.listedScopes = s.named.listedScopes[:0]
}

func (x *exchange) takeShare(name string, sh *share) {
	sent := sentShare{share: sh, name: name, pending: sh.pending}
	if !x.subject.node.closing.Load() {
		sent.held = sh.ownHolds()
	}
	x.shares = append(x.shares, sent)
	sh.pending.In = cache.PerWindow{}
}

func (x *exchange) takeScope(name string, sc *scope) {
	x.scopes = append(x.scopes, sentScope{scope: sc, name: name, tokens: sc.tokens, slots: x.subject.slotsWanted(sc)})
	sc.tokens = 0
}

// putBack undoes begin, for an exchange that Redis has not confirmed. All that it
// carried stays listed, so that the next one can undo it if it did run.
func (x *exchange) putBack() {
	s := x.subject
	for _, sent := range x.shares {
		sh := s.listShare(sent.name)
		sh.pending = combine(s.moment(), sh.pending, 1, sent.pending)
	}
	for _, sent := range x.scopes {
		s.listScope(sent.name).tokens += sent.tokens
	}
	s.timeMoved = s.timeMoved || x.timeMoved
	s.waiters = slices.Insert(s.waiters, 0, x.waiters...)
}

// waitingSince returns the tick since which the exchange has kept a request waiting.
func (x *exchange) waitingSince() int64 {
	since := int64(math.MaxInt64)
	for _, w := range x.waiters {
		since = min(since, w.since)
	}
	return since
}

// end takes the subject's lock and applies r. If r holds an error and the breaker
// is closed, the exchange is made again.
func (x *exchange) end(r reply) {
	s := x.subject
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sending = false
	s.seed = nil
	s.lost = r.status == lost

	switch r.status {
	case answered:
		s.epoch = r.epoch
		s.ackedSeq = x.seq
		s.ackedAt = x.began
		s.slots = x.scopes[0].slots
		if len(x.waiters) > 0 {
			x.apply(r.body)
		}
	case foreign:
		x.putBack()
		s.slots = s.slotsWanted(&s.own)
		s.failWaiters(errors.New("rediscache: another program uses the key " + s.node.key(s.name) + "; choose another prefix"))
	default:
		x.putBack()
		s.dirty = true
	}
	s.proceed()
}

// apply answers the waiters from the body of a reply.
//
// The view may have moved on since begin. That is set aside and put back
// afterwards, so that each waiter sees the state that the script saw.
func (x *exchange) apply(body reader) {
	s := x.subject
	localNow, localCycle := s.view.Time()

	x.setView(&body)
	for _, w := range x.waiters {
		var v verdict
		if !x.reads {
			v = body.verdict()
		}
		w.patience = w.request.replay(s, v)
	}
	spare, spareSlots, reserved := body.reservation()
	s.slots = s.own.running + spareSlots

	x.restoreLocalChanges(localNow, localCycle)
	if reserved {
		s.reserve(x.waiters[len(x.waiters)-1], spare)
	}
	for _, w := range x.waiters {
		w.done.raise()
	}

	if s.node.closing.Load() && !x.reads {
		s.giveUpHolds()
	}
	s.serveWaiters(func(w *waiter) bool { return w.request.spendReserved(s) })
}

// setView sets the view to what the script found before it decided. It leaves in
// x what has changed on this node since begin, in the place of what was sent.
func (x *exchange) setView(body *reader) {
	s := x.subject
	s.view.SetTime(body.int(), body.int())
	at := s.moment()
	s.own.others = body.int()
	s.view.SetTokens("", body.tokens())

	for i := range x.shares {
		sent := &x.shares[i]
		used, held := body.counter(at)
		s.view.SetCount(sent.name, used, held)
		sent.share.seen = true
		if sent.share.held != nil {
			sent.held = combine(at, *sent.share.held, -1, sent.held)
		}
	}
	for _, sent := range x.scopes[1:] {
		_, slots := body.counter(at)
		sent.scope.others = slots.In[cache.Lifetime] - sent.slots
	}
	for _, sent := range x.scopes[1:] {
		s.view.SetTokens(sent.name, body.tokens())
	}
	for i := range x.scopes {
		sent := &x.scopes[i]
		sent.scope.running, sent.slots = sent.slots, sent.scope.running-sent.slots
	}
}

// restoreLocalChanges adds to the view what this node has done since begin.
func (x *exchange) restoreLocalChanges(localNow, localCycle int64) {
	s := x.subject
	if now, _ := s.view.Time(); s.timeMoved && (localNow > now || s.clockReadAt > x.began) {
		s.view.Follow(localNow, localCycle)
	}
	at := s.moment()
	for i := range x.shares {
		sent := &x.shares[i]
		sh, heldSince := sent.share, &sent.held
		if sh.hasPending() || heldSince.In != (cache.PerWindow{}) {
			used, held := s.view.Count(sent.name)
			s.view.SetCount(sent.name, notNegative(combine(at, used, 1, sh.pending)), notNegative(combine(at, held, 1, *heldSince)))
		}
	}
	for _, sent := range x.scopes {
		sent.scope.running += sent.slots
		if sent.scope.tokens != 0 {
			tokens := s.view.Tokens(sent.name)
			tokens.Missing = max(0, tokens.Missing+sent.scope.tokens)
			s.view.SetTokens(sent.name, tokens)
		}
	}
}
