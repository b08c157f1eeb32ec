package ledger

import (
	"net/netip"
	"time"

	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/internal/text"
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

	// freeHours is how many hours of a key can wait whatever the budget says.
	freeHours = 48
)

// delta is what one key did since it was last flushed. Its arrays back the first
// elements of each list, so that the usual request touches one block of memory,
// from the front.
type delta struct {
	generation  int64
	regenerated bool // the generation rose during this delta
	side        bool
	detailTaken int32
	spends      rollup.Spends
	firstSpend  [1]rollup.Spend

	lastUsed, shedLog int64
	lastAddr          netip.Addr
	hours             []hour
	firstHour         [1]hour
	firstAddr         source
	firstSource       [1]row[source, sourceCounts]
	firstCells        [3]row[cell, cellCounts]

	logged, attempts, shedDetail int64
	log                          requestLog
	account                      *Account // the first of this generation
}

type hour struct {
	start             int64 // Unix seconds
	bytesIn, bytesOut int64
	latency           rollup.Tally
	cells             table[cell, cellCounts]
	sources           table[source, sourceCounts]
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
		if c.key.status >= 400 {
			sum.Failed += c.value.count
		}
	}
	return sum
}

// cell is a kind of request. That of a refusal has only the reason.
type cell struct {
	status        int
	method, route string
	features      Features
	refusal       string
}

type cellCounts struct{ count, micros int64 }

type source struct {
	addr    netip.Addr
	country string
}

func (d *delta) identify(a *Account) {
	if a.Generation > d.generation {
		d.regenerated = d.generation != 0
		d.generation, d.account, d.attempts = a.Generation, a, 0
	}
}

func (d *delta) counts() (sum store.Counts) {
	for i := range d.hours {
		sum.Add(d.hours[i].counts())
	}
	return sum
}

func (d *delta) record(l *Ledger, r *Record) {
	at, micros := r.Time.UnixMicro(), r.Duration.Microseconds()
	h := d.hour(l, r.Time.Unix())
	if r.Refusal == "" {
		h.bytesIn += r.BytesIn
		h.bytesOut += r.BytesOut
		h.latency.Observe(micros)
		if at >= d.lastUsed {
			d.lastUsed, d.lastAddr = at, r.Addr
		}
	} else if !r.ForRate {
		d.attempts++
	}
	c := d.cell(l, h, r)
	c.count++
	c.micros += micros
	if !r.ForState {
		d.source(l, h, r).record(r, at)
	}

	// A key may take half of the buffer, so a busy one leaves room for others.
	if !d.side && l.logRoom.Load() > 0 && d.logged < (int64(l.cfg.LogBuffer)+1)/2 && take(&l.logRoom) {
		d.logged++
		d.log.add(r)
	} else {
		d.shedLog++
	}
}

func (d *delta) takeDetail(l *Ledger) bool {
	if !l.takeDetail() {
		return false
	}
	d.detailTaken++
	return true
}

func (d *delta) hour(l *Ledger, unix int64) *hour {
	start := unix - unix%int64(time.Hour/time.Second)
	for i := len(d.hours) - 1; i >= 0; i-- {
		if d.hours[i].start == start {
			return &d.hours[i]
		}
	}
	h := hour{start: start}
	switch n := len(d.hours); {
	case n == 0:
		h.cells.rows, h.sources.rows = d.firstCells[:0], d.firstSource[:0]
	case n >= freeHours && !d.takeDetail(l):
		d.shedDetail++
		return &d.hours[n-1] // counted, though in the wrong hour
	}
	d.hours = append(d.hours, h)
	return &d.hours[len(d.hours)-1]
}

func (d *delta) cell(l *Ledger, h *hour, r *Record) *cellCounts {
	c := cell{refusal: r.Refusal}
	if r.Refusal == "" {
		c = cell{status: r.Status, method: text.Head(r.Method, maxMethod), route: text.Head(r.Route, MaxEndpoint), features: r.Features}
	}
	counts := h.cells.find(&c)
	if counts == nil && r.Refusal == "" && !d.admitsRow(l, len(h.cells.rows)) {
		c.method, c.route = "", rollup.Other
		counts = h.cells.find(&c)
	}
	if counts == nil {
		counts = h.cells.add(l.intern(c))
	}
	return counts
}

func (d *delta) source(l *Ledger, h *hour, r *Record) *sourceCounts {
	s := source{addr: r.Addr, country: r.Country}
	counts := h.sources.find(&s)
	if counts == nil && !d.admitsRow(l, len(h.sources.rows)) {
		s.addr = netip.Addr{}
		counts = h.sources.find(&s)
	}
	switch {
	case counts != nil:
		return counts
	case h == &d.hours[0] && len(h.sources.rows) == 0:
		d.firstAddr = s
		return h.sources.add(&d.firstAddr)
	default:
		return h.sources.add(new(s))
	}
}

// admitsRow reports whether a table of so many rows may have another. If not,
// it counts the request as one without detail.
func (d *delta) admitsRow(l *Ledger, rows int) bool {
	if rows > 0 && (rows >= maxRows || !d.takeDetail(l)) {
		d.shedDetail++
		return false
	}
	return true
}
