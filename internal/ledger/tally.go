package ledger

import (
	"net/netip"
	"sync"

	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/internal/window"
	"github.com/apikey/apikey/store"
)

// Lengths in bytes to which a request's texts are cut.
const (
	MaxEndpoint  = 200
	maxMethod    = 32
	maxUserAgent = 256
)

const (
	// maxRows bounds the endpoints, and the addresses, of one key and hour
	// between flushes, so that one key cannot use up the budget of all.
	maxRows = 4096

	secondsPerHour = 3600
)

// tally is a key's usage that waits for a flush. Its lock guards it until a
// flush takes it, and from then on only that flush reads its figures.
type tally struct {
	mu    sync.Mutex
	taken bool
	figures
}

// figures are the content of a tally. The arrays named "first" back the first
// elements of the lists, so that the usual request touches one block of memory,
// from the front.
type figures struct {
	generation  int64 // of the key's secret
	regenerated bool  // the generation rose while this tally counted
	side        bool
	indirect    bool  // some request was
	detailTaken int32 // from the ledger's budget
	spends      rollup.Spends
	firstSpend  [1]rollup.Spend

	lastUsed    int64 // Unix microseconds
	shedLog     int64
	lastAddr    netip.Addr
	hours       []hour
	firstHour   [1]hour
	firstUnits  [1]rollup.Units
	firstSource source
	firstRow    [1]row[source, sourceCounts]
	firstCells  [3]row[cell, cellCounts]

	logged     int64 // records in log
	attempts   int64 // failed ones, with the secret of this generation
	shedDetail int64
	log        requestLog
	key        *Key // the first handle of this generation
}

// hour is the part of a tally that goes into one stored bucket.
type hour struct {
	start             int64 // Unix seconds
	bytesIn, bytesOut int64
	latency           rollup.Durations
	cells             table[cell, cellCounts]
	sources           table[source, sourceCounts]
	units             []rollup.Units
}

// cell is a kind of request. That of a refusal has only the reason.
type cell struct {
	status        int
	method, route string
	features      Features
	refusal       string
}

type cellCounts struct{ count, micros, cost int64 }

// source is where requests came from.
type source struct {
	addr     netip.Addr
	country  string
	shed     bool // there was no room to keep the address
	indirect bool // as in Record
}

func newTally(key *Key, side bool) *tally {
	t := &tally{figures: figures{key: key, side: side}}
	t.spends = t.firstSpend[:0]
	t.hours = t.firstHour[:0]
	return t
}

func (t *tally) isTaken() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.taken
}

// take ends the counting.
func (t *tally) take() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.taken = true
	t.key.main.CompareAndSwap(t, nil) // any other handle lets go at its next use
}

// noteGeneration forgets the failed attempts made with an earlier secret.
func (t *tally) noteGeneration(key *Key) {
	if key.Generation > t.generation {
		t.regenerated = t.generation != 0
		t.generation = key.Generation
		t.key = key
		t.attempts = 0
	}
}

func (t *tally) counts() (sum store.Counts) {
	for i := range t.hours {
		sum.Add(t.hours[i].counts())
	}
	return sum
}

// counts sums the cells, each request being in one.
func (h *hour) counts() store.Counts {
	sum := store.Counts{BytesIn: h.bytesIn, BytesOut: h.bytesOut}
	for i := range h.cells.rows {
		c := &h.cells.rows[i]
		if c.key.refusal != "" {
			sum.Refused += c.value.count
			continue
		}
		sum.Requests += c.value.count
		sum.Micros += c.value.micros
		if rollup.Failure(c.key.status) {
			sum.Failed += c.value.count
		}
	}
	return sum
}

// spend adds cost to what the key took from one quota.
func (t *tally) spend(l *Ledger, sharedTier, name string, at window.Moment, cost int64) {
	// Nearly every request is in the minute of the one before, so no span ends.
	if sum := t.spends.Find(sharedTier, name); sum != nil && sum.At == at {
		sum.AddNow(cost)
		return
	}
	t.spends.AddAt(l.cfg.Now(), sharedTier, name, window.CountOf(at, cost))
}

// record counts a request.
func (t *tally) record(l *Ledger, r *Record) {
	at := r.Time.UnixMicro()
	micros := r.Duration.Microseconds()
	h := t.hour(r.Time.Unix())
	if r.Refusal == "" {
		h.bytesIn = rollup.CappedSum(h.bytesIn, r.BytesIn)
		h.bytesOut = rollup.CappedSum(h.bytesOut, r.BytesOut)
		h.latency.Observe(micros)
		if at >= t.lastUsed {
			t.lastUsed = at
			t.lastAddr = r.Addr
		}
	} else if !r.ForRate {
		t.attempts++
	}

	counts := t.cell(l, h, r)
	counts.count++
	counts.micros += micros
	counts.cost = rollup.CappedSum(counts.cost, r.cost())
	t.indirect = t.indirect || r.Indirect
	if !r.ForState {
		t.source(l, h, r).record(r, at)
	}

	if t.takeLogRoom(l) {
		t.logged++
		t.log.add(r)
	} else {
		t.shedLog++
	}
}

// takeLogRoom claims room for one record of the request log.
func (t *tally) takeLogRoom(l *Ledger) bool {
	if t.side || l.logRoom.Load() <= 0 {
		return false
	}
	// A key may take half of the buffer, so a busy one leaves room for others.
	keyShare := (int64(l.cfg.LogBuffer) + 1) / 2
	return t.logged < keyShare && take(&l.logRoom)
}

// hour returns the hour that holds a Unix second. Hours are never shed, since
// no report could tell which of its figures was short.
func (t *tally) hour(unix int64) *hour {
	start := unix - unix%secondsPerHour
	for i := len(t.hours) - 1; i >= 0; i-- {
		if t.hours[i].start == start {
			return &t.hours[i]
		}
	}
	h := hour{start: start}
	if len(t.hours) == 0 {
		h.units = t.firstUnits[:0]
		h.cells.rows = t.firstCells[:0]
		h.sources.rows = t.firstRow[:0]
	}
	t.hours = append(t.hours, h)
	return &t.hours[len(t.hours)-1]
}

func (h *hour) addUnits(meter string, amount int64) {
	for i := range h.units {
		if sum := &h.units[i]; sum.Meter == meter {
			sum.Amount = rollup.CappedSum(sum.Amount, amount)
			return
		}
	}
	h.units = append(h.units, rollup.Units{Meter: meter, Amount: amount})
}

// cell returns the counts of requests like r. If there is no room for another
// endpoint, they are those of rollup.Other.
func (t *tally) cell(l *Ledger, h *hour, r *Record) *cellCounts {
	c := cell{refusal: r.Refusal}
	if r.Refusal == "" {
		c.status = r.Status
		c.method = text.Head(r.Method, maxMethod)
		c.route = text.Head(r.Route, MaxEndpoint)
		c.features = r.Features
	}
	counts := h.cells.find(&c)
	if counts == nil && r.Refusal == "" && !t.admitsRow(l, len(h.cells.rows)) {
		c.method = ""
		c.route = rollup.Other
		counts = h.cells.find(&c)
	}
	if counts == nil {
		counts = h.cells.add(l.intern(c))
	}
	return counts
}

// source returns the counts of requests from where r came. If there is no room
// for another address, they are those of its country alone.
func (t *tally) source(l *Ledger, h *hour, r *Record) *sourceCounts {
	s := source{addr: r.Addr, country: r.Country, indirect: r.Indirect}
	counts := h.sources.find(&s)
	if counts == nil && !t.admitsRow(l, len(h.sources.rows)) {
		s = source{country: r.Country, shed: true, indirect: r.Indirect}
		counts = h.sources.find(&s)
	}
	switch {
	case counts != nil:
		return counts
	case h == &t.hours[0] && len(h.sources.rows) == 0:
		t.firstSource = s
		return h.sources.add(&t.firstSource)
	default:
		return h.sources.add(new(s))
	}
}

// admitsRow reports whether a table of so many rows may have another. If not,
// it counts the request as one without detail. The first row is free.
func (t *tally) admitsRow(l *Ledger, rows int) bool {
	if rows == 0 {
		return true
	}
	if rows >= maxRows || !l.takeDetail() {
		t.shedDetail++
		return false
	}
	t.detailTaken++
	return true
}
