// Package ledger sums usage in memory and writes it to the store in batches.
//
// Each key in use has a tally with its own lock. A flush takes a round of
// tallies and makes numbered batches of them. A batch that fails is sent again
// unchanged, so the store can tell whether it has it, and no further tallies are
// taken until it succeeds.
//
// A batch either adds its tallies to their keys' totals and buckets, or, for
// quiet keys, appends them to the store's journal as deltas. Those are folded
// into totals and buckets later, and until then a [Reader] adds them.
//
// While the store is down, tallies keep growing. Two budgets bound them: one
// for request log records, and a larger one for the breakdown by endpoint and
// address. Counts are never given up.
package ledger

import (
	"crypto/rand"
	"log/slog"
	mathrand "math/rand/v2"
	"net/netip"
	"strings"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"
	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/apikey/apikey/internal/detect"
	"github.com/apikey/apikey/internal/fleet"
	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/internal/seal"
	"github.com/apikey/apikey/internal/window"
	"github.com/apikey/apikey/store"
)

// detailBudget is how many rows of breakdown may wait, beyond the first of
// each key and hour.
const detailBudget = 100_000

// Config describes a Ledger.
type Config struct {
	Store  store.Usage
	Ring   seal.Ring
	Logger *slog.Logger
	Now    func() time.Time

	LogBuffer     int // request log records that may wait
	OmitAddresses bool

	// Locate and Reputation may be nil.
	Locate     func(netip.Addr) (country, region string)
	Reputation func(netip.Addr) float64

	// Detection is nil if keys are not judged.
	Detection *detect.Policy

	// Written is told what a batch showed, once it is stored.
	Written func([]Finding)
}

// Ledger holds a node's usage until it is written. It is safe for concurrent use.
type Ledger struct {
	cfg     Config
	tallies *xsync.Map[tallyID, *tally]
	cells   *xsync.Map[cell, *cell] // see intern

	logRoom, detailRoom atomic.Int64 // what is left of the two budgets
	shedLog, shedDetail atomic.Int64 // by the tallies that were taken
	crowded             chan struct{}
	panics              rate.Sometimes

	journal  store.Journal // nil if the store has none
	deltaIDs int64         // random; with a batch's number it gives the ID of its deltas

	// This node's deltas may be pending while these two differ.
	appends, appendsFolded atomic.Int64

	rounds atomic.Int64 // that are written

	// turn is held by the flush or fold that is running, and guards the fields below it.
	turn      *semaphore.Weighted
	writer    string // with a batch's number, it makes a retry harmless
	batches   int64
	pending   atomic.Pointer[round] // taken, and not known to be written; anyone may read it
	detection detectionState
	traffic   traffic
}

// New returns an empty Ledger.
func New(cfg Config) *Ledger {
	l := &Ledger{
		cfg:     cfg,
		tallies: xsync.NewMap[tallyID, *tally](),
		cells:   xsync.NewMap[cell, *cell](),
		crowded: make(chan struct{}, 1),
		panics:  rate.Sometimes{Interval: time.Minute},
		turn:    semaphore.NewWeighted(1),
		writer:  fleet.Mark + rand.Text(),
	}
	if journal, ok := cfg.Store.(store.Journal); ok {
		l.journal = journal
		l.writer = store.JournalWriterPrefix + l.writer
		// An ID leaves 32 bits for the batch's number, and must fit in a Seq.
		l.deltaIDs = mathrand.Int64N(deltaSeqs>>(placeBits+32)) << 32
	}
	l.logRoom.Store(int64(cfg.LogBuffer))
	l.detailRoom.Store(detailBudget)
	return l
}

// Crowded signals that a flush should not wait for its time, or detail will be
// lost.
func (l *Ledger) Crowded() <-chan struct{} { return l.crowded }

// Spend notes that the key took cost from a quota. A refund has a negative cost.
func (l *Ledger) Spend(key *Key, stripe *Stripe, sharedTier, quota string, at window.Moment, cost int64) {
	t := l.lock(key, stripe)
	t.spend(l, sharedTier, quota, at, cost)
	t.mu.Unlock()
}

// AddUnits counts units of a meter, for reports, in the hour that holds at. The
// request that spent them may be running, or long over.
func (l *Ledger) AddUnits(key *Key, stripe *Stripe, at time.Time, meter string, units int64) {
	if units == 0 {
		return
	}
	t := l.lock(key, stripe)
	t.hour(at.Unix()).addUnits(meter, units)
	t.mu.Unlock()
}

// Record describes one request. Its strings may be of any length and content.
type Record struct {
	Time time.Time

	// The endpoint is Route, with Method in front if Route starts with a slash.
	Method, Route string

	Status            int
	Duration          time.Duration
	BytesIn, BytesOut int64
	Features          Features
	Cost              int64 // zero stands for 1

	// Units is what the request had spent when it ended. It goes into the
	// request log only: reports count what AddUnits is given.
	Units []rollup.Units

	// Refusal is the reason, if the request was not admitted. ForRate says
	// that it is no failed attempt, and ForState that the key was out of
	// service, so that the request says nothing about its habits.
	Refusal           string
	ForRate, ForState bool

	// AllowListed says that the key's allow-list vouches for Addr.
	AllowListed bool

	// Indirect says that the request did not present the key's secret, as one with a
	// token does not. It is then no evidence of a theft, and detection never sees it.
	Indirect bool

	Addr      netip.Addr
	Country   string // as a trusted proxy gave it
	UserAgent string
	Metadata  []byte // JSON
}

// cost returns what the request took from its quotas.
func (r *Record) cost() int64 {
	if r.Refusal != "" {
		return 0
	}
	return max(1, r.Cost)
}

// Record counts a request. It keeps no reference to r.
func (l *Ledger) Record(key *Key, stripe *Stripe, r *Record) {
	t := l.lock(key, stripe)
	t.record(l, r)
	if t.shedLog == spreadAfter && !t.side {
		key.sides.Store(&sideTallies{main: t})
	}
	t.mu.Unlock()
}

// intern returns a copy of c that keys share, so that it costs no memory and is
// in the processor's cache.
func (l *Ledger) intern(c cell) *cell {
	const maxShared = 4096
	shared, ok := l.cells.Load(c)
	if !ok {
		// The texts are cloned, since each may be part of a long request line.
		shared = &cell{
			status:   c.status,
			method:   strings.Clone(c.method),
			route:    strings.Clone(c.route),
			features: c.features,
			refusal:  c.refusal,
		}
		if l.cells.Size() < maxShared {
			l.cells.Store(*shared, shared)
		}
	}
	return shared
}

// takeDetail claims room for a row of breakdown.
func (l *Ledger) takeDetail() bool {
	if l.detailRoom.Load() < detailBudget/2 {
		select {
		case l.crowded <- struct{}{}:
		default:
		}
	}
	return take(&l.detailRoom)
}

// take claims a unit of room. It only reads once the room is gone, so that
// requests under overload do not contend for it.
func take(room *atomic.Int64) bool {
	if room.Load() <= 0 {
		return false
	}
	if room.Add(-1) < 0 {
		room.Add(1)
		return false
	}
	return true
}

// HoldsSpend reports whether some of what the key has spent may be unwritten.
func (l *Ledger) HoldsSpend(keyID string) bool {
	return len(l.waiting(keyID)) > 0 || l.writing(keyID)
}

// Unwritten returns what the key has spent beyond totals that were read after mark. It
// reports false if a flush since then makes that unknown.
func (l *Ledger) Unwritten(keyID string, mark Mark) (rollup.Spends, bool) {
	// In this order: a spend that no longer waits has been taken by a flush.
	spends := l.waiting(keyID)
	return spends, !l.writing(keyID) && !l.wroteSince(mark)
}

// waiting returns the key's spends that no flush has taken.
func (l *Ledger) waiting(keyID string) (spends rollup.Spends) {
	for side := range uint8(sideCount + 1) {
		if t, ok := l.tallies.Load(tallyID{keyID, side}); ok {
			t.mu.Lock()
			if !t.taken {
				spends = append(spends, t.spends...)
			}
			t.mu.Unlock()
		}
	}
	return spends
}

func (l *Ledger) writing(keyID string) bool {
	r := l.pending.Load()
	return r != nil && r.holds(keyID)
}

// Stats describes a ledger.
type Stats struct {
	Requests, Refusals int64 // unwritten
	ShedLog            int64 // requests left out of the request log, ever
	ShedDetail         int64 // requests counted without endpoint or address, ever
}

// Stats visits every tally, so its cost grows with the keys in use.
func (l *Ledger) Stats() Stats {
	s := Stats{ShedLog: l.shedLog.Load(), ShedDetail: l.shedDetail.Load()}
	if r := l.pending.Load(); r != nil {
		s.Requests = r.requests.Load()
		s.Refusals = r.refusals.Load()
	}
	for _, t := range l.tallies.AllRelaxed() {
		t.mu.Lock()
		if !t.taken {
			counts := t.counts()
			s.Requests += counts.Requests
			s.Refusals += counts.Refused
			s.ShedLog += t.shedLog
			s.ShedDetail += t.shedDetail
		}
		t.mu.Unlock()
	}
	return s
}
