package rediscache

import (
	"encoding/binary"
	"math"

	"github.com/apikey/apikey/cache"
)

// Messages and replies are mostly runs of little-endian doubles, which Lua reads
// and writes far faster than text. The files in the folder lua are the other end.

const numberSize = 8

// The first letter of a field says what it holds.
const (
	counterField = 'q'
	slotsField   = 'c'
	bucketField  = 'b'
)

// The bits of the first byte of a counter's report.
const (
	hasPending = 1 << iota
	hasHolds
)

// status is how the script answered an exchange.
type status int64

const (
	failed   status = iota // no answer; it may or may not have run
	answered               // it has run
	lost                   // the counters are gone or too old, and must be seeded
	repeated               // it has run before, and that reply went missing
	foreign                // the key is not a hash
)

// verdict is the script's decision on one request.
type verdict byte

const (
	fits     verdict = 'f'
	observed verdict = 'o' // admitted, though it does not fit
	recalled verdict = 'c' // refused for what others have reserved, who are told so
)

func (v verdict) admits() bool { return v == fits || v == observed }

// The letter that follows the verdicts says what was reserved, if anything.
const (
	reservedSlots = 's'
	reservedQuota = 'q' // the amount and the further slots follow
)

// holdsFollow is the letter after a counter's use if anything is held of it.
const holdsFollow = 'h'

type reply struct {
	status status
	epoch  int64  // if status is answered
	body   reader // if the exchange also had waiters
	err    error  // if status is failed
}

// encode writes the message: a header, the names of fields, the report, and then
// the charges or the time of the reads.
func (x *exchange) encode() {
	x.encodeHeader()
	w := &x.message
	namedScopes := x.scopes[1:]
	for _, sent := range x.shares[1:] {
		w.field(counterField, sent.name)
	}
	for _, sent := range namedScopes {
		w.field(slotsField, sent.name)
	}
	for _, sent := range namedScopes {
		w.field(bucketField, sent.name)
	}

	seeded := x.subject.seed != nil
	for i := range x.shares {
		sent := &x.shares[i]
		var claims []cache.Count
		if seeded {
			claims = x.subject.claims(sent)
		}
		w.report(&sent.pending, claims, &sent.held)
	}
	for _, sent := range namedScopes {
		var claims []cache.Count
		if seeded {
			claims = make([]cache.Count, 2)
		}
		var slots cache.Count
		slots.In[cache.Lifetime] = sent.slots
		w.report(new(cache.Count), claims, &slots)
	}
	for _, sent := range namedScopes {
		w.float(sent.tokens)
	}

	if x.reads {
		first := x.waiters[0]
		w.ints(first.now*flag(first.switchClocks), first.cycle)
		return
	}
	for _, waiter := range x.waiters {
		waiter.request.encode(x)
	}
}

func (x *exchange) encodeHeader() {
	s, w := x.subject, &x.message

	// What the node knows of the counters in Redis. Its last exchange is no
	// evidence once Redis may have deleted the node's fields. A node that has
	// never had an answer says for how long it has been spending.
	ackedIsRecent := x.began-s.ackedAt <= shareLife/2
	var age int64
	if s.epoch == 0 && s.dirty {
		age = max(1, (x.began - s.ackedAt).Microseconds())
	}
	w.ints(x.seq, s.ackedSeq, flag(ackedIsRecent), s.epoch, age, flag(s.seed != nil))

	x.encodeTimes()
	w.ints(x.scopes[0].slots)
	w.float(x.scopes[0].tokens)

	namedScopes := int64(len(x.scopes) - 1)
	charges := int64(len(x.waiters)) * flag(!x.reads)
	w.ints(int64(len(x.shares)-1)+namedScopes, namedScopes, charges, flag(x.reads), x.scopeToRefill())
	w.ints(x.wantedReservation())
}

// encodeTimes writes when the report's tokens were spent, the time and the cycle
// that the subject moves to, and whether it may go back for that. Zero is no time.
func (x *exchange) encodeTimes() {
	s := x.subject
	var spentAt int64
	cycle := int64(anyCycle)
	if x.timeMoved || s.seed != nil {
		spentAt, cycle = s.view.Time()
	}
	at := spentAt
	mayGoBack := x.timeMoved && s.clockReadAt != 0 && x.began-s.clockReadAt < staleClock

	if !x.reads {
		for _, w := range x.waiters {
			at = max(at, w.now)
			cycle = max(cycle, w.cycle)
			mayGoBack = w.switchClocks
		}
	}
	x.message.ints(spentAt, at, cycle, flag(mayGoBack))
}

// scopeToRefill returns the place in x.scopes of the scope to refill, or -1.
func (x *exchange) scopeToRefill() int64 {
	if !x.reads || !x.waiters[0].refills {
		return -1
	}
	name := x.waiters[0].metered.c.Scopes[0].Name
	if name == "" {
		return 0
	}
	return 1 + int64(x.subject.namedScope(name).place)
}

// writer builds a message.
type writer []byte

func (w *writer) float(f float64) { *w = binary.LittleEndian.AppendUint64(*w, math.Float64bits(f)) }

func (w *writer) ints(ns ...int64) {
	for _, n := range ns {
		w.float(float64(n))
	}
}

func (w *writer) count(c *cache.Count) {
	w.ints(c.In[:]...)
	w.ints(c.At.Minute, c.At.Cycle)
}

func (w *writer) field(kind byte, name string) {
	w.ints(int64(1 + len(name)))
	*w = append(append(*w, kind), name...)
}

// report writes what a node has to say about one counter. For speed, it leaves
// out a count that is empty.
func (w *writer) report(pending *cache.Count, claims []cache.Count, held *cache.Count) {
	flags := len(*w)
	*w = append(*w, 0)
	if pending.In != (cache.PerWindow{}) {
		(*w)[flags] |= hasPending
		w.count(pending)
	}
	for i := range claims {
		w.count(&claims[i])
	}
	if held.In[cache.Lifetime] > 0 {
		(*w)[flags] |= hasHolds
		w.count(held)
	}
}

// charge starts a charge. If otherBucket, a place in exchange.scopes, is not zero,
// that bucket comes next. Then come the draws.
func (w *writer) charge(cost int64, seesHolds bool, draws int, own *cache.Scope, otherBucket int) {
	w.ints(cost, flag(seesHolds), int64(draws), int64(otherBucket), own.Concurrent)
	w.bucket(own)
}

func (w *writer) bucket(sc *cache.Scope) {
	w.ints(sc.Bucket.Capacity)
	w.float(sc.Bucket.Rate)
	w.ints(sc.Bucket.Block.Microseconds(), flag(sc.Observe))
}

// draw writes a draw on the counter at the given place, counted from zero.
func (w *writer) draw(place int, d *cache.Draw) {
	w.ints(int64(place+1), d.Amount, flag(d.Hold), flag(d.Observe), flag(d.Floor != nil))
	w.ints(d.Limits[:]...)
	if d.Floor != nil {
		w.count(d.Floor)
	}
}

func flag(b bool) int64 {
	if b {
		return 1
	}
	return 0
}

// parseReply checks the shape of what the script returned for x. That is a status,
// the epoch alone if no request waits, or else the epoch and a body.
func (x *exchange) parseReply(value any) reply {
	switch value := value.(type) {
	case int64:
		switch code := status(value); {
		case code == lost, code == repeated, code == foreign:
			return reply{status: code}
		case len(x.waiters) == 0:
			return reply{status: answered, epoch: value}
		}
	case string:
		if x.hasShape(value) {
			body := reader(value)
			epoch := body.int()
			return reply{status: answered, epoch: epoch, body: body}
		}
	}
	return failure(errGarbled)
}

// hasShape reports whether body is as long as the reply to x must be.
func (x *exchange) hasShape(body string) bool {
	const tokensSize, windowsSize = 3 * numberSize, len(cache.PerWindow{}) * numberSize
	size := 4*numberSize + tokensSize // the epoch, the time, the cycle, others' slots, the own bucket

	// letter steps over a letter, and over what follows it if it is the given one.
	letter := func(more byte, moreSize int) {
		if size < len(body) && body[size] == more {
			size += moreSize
		}
		size++
	}
	namedScopes := len(x.scopes) - 1
	for range len(x.shares) + namedScopes {
		size += windowsSize
		letter(holdsFollow, windowsSize)
	}
	size += namedScopes * tokensSize
	if !x.reads {
		size += len(x.waiters)
	}
	letter(reservedQuota, 2*numberSize)
	return size == len(body)
}

// reader consumes a body whose length has been checked.
type reader string

func (r *reader) float() float64 {
	bits := binary.LittleEndian.Uint64([]byte((*r)[:numberSize]))
	*r = (*r)[numberSize:]
	return math.Float64frombits(bits)
}

func (r *reader) int() int64 { return int64(r.float()) }

func (r *reader) letter() byte {
	letter := (*r)[0]
	*r = (*r)[1:]
	return letter
}

func (r *reader) verdict() verdict { return verdict(r.letter()) }

func (r *reader) count(at cache.Moment) cache.Count {
	c := cache.Count{At: at}
	for w := range c.In {
		c.In[w] = r.int()
	}
	return c
}

func (r *reader) counter(at cache.Moment) (used, held cache.Count) {
	used = r.count(at)
	if r.letter() != holdsFollow {
		return used, cache.Count{At: at}
	}
	return used, r.count(at)
}

func (r *reader) tokens() cache.Tokens {
	return cache.Tokens{Missing: r.float(), Rate: r.float(), BlockedUntil: r.int()}
}

func (r *reader) reservation() (spare, spareSlots int64, reserved bool) {
	switch r.letter() {
	case reservedQuota:
		return r.int(), r.int(), true
	case reservedSlots:
		return 0, 0, true
	default:
		return 0, 0, false
	}
}
