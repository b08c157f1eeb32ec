package rediscache

import (
	"errors"
	"slices"
	"time"

	"github.com/apikey/apikey/cache"
)

const (
	// mostAsks bounds the requests in one call, and so how long the script
	// keeps Redis from other work.
	mostAsks = 1024

	// tallyLife is how long Redis keeps the tallies of a silent node.
	tallyLife = time.Hour
)

var errRepeated = errors.New("rediscache: replies from Redis keep getting lost")

// exchange is one account's part in a call of the script.
//
// It reports totals, never increments: all that the node has spent in its
// session, and how many slots it uses. The script makes its records of the node
// match, and then decides on the waiters. So the next exchange puts right
// whatever came of this one, whether it ran once, twice or not at all, and in
// the same way returns reservations and refunds and counts what was admitted
// during an outage.
type exchange struct {
	account *account
	seq     int64
	at      time.Duration // uptime
	waiters []*waiter
	asks    int // waiters that have a cost

	// What was reported.
	counters []sentCounter
	tokens   float64
	slots    int64

	request []byte
}

type sentCounter struct {
	*counter
	sent cache.Spend // of pending
}

// begin makes x the account's exchange, with up to room of its waiters.
func (x *exchange) begin(a *account, uptime time.Duration, room int) {
	a.endReservation()
	if a.ackedSeq != 0 && uptime-a.ackedAt > tallyLife/2 {
		a.restartSession()
	}
	room = min(room, len(a.waiters))
	*x = exchange{
		account:  a,
		seq:      a.node.seq.Add(1),
		at:       uptime,
		waiters:  append(x.waiters[:0], a.waiters[:room]...),
		counters: append(x.counters[:0], sentCounter{&a.main, a.main.pending}),
		tokens:   a.tokens,
		slots:    a.slotsWanted(),
		request:  x.request[:0],
	}
	a.waiters = slices.Delete(a.waiters, 0, room)
	for _, w := range x.waiters {
		if w.c.Cost > 0 {
			x.asks++
		}
		for _, q := range w.c.Quotas[1:] {
			x.include(a.counter(q.Name))
		}
	}
	if a.dirty || a.seed != nil {
		for _, k := range a.named {
			x.include(k)
		}
	}
	x.encode()
	a.sending, a.dirty = true, false
}

// include returns the position of k among the counters, adding it if need be.
func (x *exchange) include(k *counter) int {
	i := slices.IndexFunc(x.counters, func(s sentCounter) bool { return s.counter == k })
	if i < 0 {
		i, x.counters = len(x.counters), append(x.counters, sentCounter{k, k.pending})
	}
	return i
}

// restartSession forgets the confirmed part of the tallies, before Redis does
// and would count it again.
func (a *account) restartSession() {
	a.session, a.ackedSeq = a.node.seq.Add(1), 0
	a.tokens, a.ackedTokens = a.tokens-a.ackedTokens, 0
	a.main.acked = cache.Spend{}
	for _, k := range a.named {
		k.acked = cache.Spend{}
	}
}

// lastAsk returns the charge whose limits a reservation is checked against.
func (x *exchange) lastAsk() *cache.Charge {
	for _, w := range slices.Backward(x.waiters) {
		if w.c.Cost > 0 {
			return w.c
		}
	}
	return nil
}

// oldest returns the tick since which the exchange has kept a request waiting.
func (x *exchange) oldest(now int64) int64 {
	for _, w := range x.waiters {
		now = min(now, w.since)
	}
	return now
}

// end locks the account and applies r. A reply that holds an error must have
// opened the breaker.
func (x *exchange) end(r reply) {
	a := x.account
	a.mu.Lock()
	defer a.mu.Unlock()
	a.sending, a.seed, a.lost = false, nil, r.status == lost
	if r.status == decided {
		x.apply(r.body)
	} else {
		a.waiters = slices.Insert(a.waiters, 0, x.waiters...)
		a.dirty = r.status != foreign
	}
	if r.status == foreign {
		a.slots = a.slotsWanted()
		a.failWaiters(errors.New("rediscache: another program uses the key " + a.node.key(a.subject) + "; choose another prefix"))
	}
	a.proceed()
}

// apply takes the state that the script found, and replays its verdicts.
func (x *exchange) apply(r reader) {
	a := x.account
	// The view may have moved on since begin. That is set aside and put back
	// afterwards, so that each waiter sees the state that the script saw.
	now, lateTokens := a.now, a.tokens-x.tokens
	a.ackedSeq, a.ackedAt, a.tokens = x.seq, x.at, x.tokens

	spare, spareSlots := r.int(), r.int()
	a.epoch, a.now, a.blockedUntil = r.int(), micros(r.int()), micros(r.int())
	a.missing, a.rate, a.escrow = r.float(), r.float(), r.int()
	others, running := r.int(), a.running
	a.others, a.running = others, x.slots
	for i := range x.counters {
		k := &x.counters[i]
		k.acked.Add(k.sent)
		k.sent = sum(k.pending, minus(k.sent))
		k.used, k.shared = r.spend(), true
		k.clearPending()
	}

	for _, w := range x.waiters {
		if a.read(w.c, w.d); w.c.Cost > 0 {
			a.conclude(w, r.verdict())
		}
	}

	a.slots, a.running = a.running+spareSlots, running+a.running-x.slots
	a.ackedTokens = a.tokens
	for _, k := range x.counters {
		k.acked.Add(k.pending)
		k.clearPending()
		k.add(k.sent)
	}
	if spare > 0 {
		a.reserve(x.lastAsk(), spare)
	}
	a.advance(now)
	a.tokens, a.missing = a.tokens+lateTokens, max(0, a.missing+lateTokens)

	for _, w := range x.waiters {
		w.done.raise()
	}
	if a.node.closing.Load() {
		a.endReservation()
	}
	a.serveWaiters(func(w *waiter) bool { return a.spendReserved(w.c, w.d) })
}
