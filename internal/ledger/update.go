package ledger

import (
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/detect"
	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/store"
)

const maxPlaceName = 64

// update is what a batch adds to one key's stored usage. Making it takes all
// the slow work, such as geolocation, out of the store's transaction. It does
// not change afterwards, since a batch may be merged more than once.
type update struct {
	key        *Key
	generation int64
	attempts   int64
	lastUsed   int64 // Unix microseconds; zero if no request was admitted
	lastAddr   netip.Addr
	spends     rollup.Spends
	buckets    []bucketUpdate
	requests   []store.Request
	samples    []detect.Sample // all made with the secret of generation
	refusals   map[string]int64
}

// bucketUpdate is what a batch adds to one stored hour.
type bucketUpdate struct {
	start   int64 // Unix seconds
	counts  store.Counts
	latency []rollup.Bin
	rows    []rollup.Row
}

func (u *update) bucketID(b *bucketUpdate) store.BucketID {
	return store.BucketID{KeyID: u.key.KeyID, Start: time.Unix(b.start, 0).UTC()}
}

func (u *update) counts() (sum store.Counts) {
	for i := range u.buckets {
		sum.Add(u.buckets[i].counts)
	}
	return sum
}

// prepare makes the update of a tally that was taken.
func (l *Ledger) prepare(t *tally) *update {
	u := &update{
		key:        t.key,
		generation: t.generation,
		attempts:   t.attempts,
		lastUsed:   t.lastUsed,
		lastAddr:   t.lastAddr,
		spends:     t.spends,
		buckets:    make([]bucketUpdate, len(t.hours)),
	}
	for i := range t.hours {
		h := &t.hours[i]
		b := &u.buckets[i]
		b.start = h.start
		b.counts = h.counts()
		b.latency = h.latency.Histogram()
		for _, c := range h.cells.rows {
			u.addCell(b, c.key, c.value)
		}
		for _, s := range h.sources.rows {
			at := l.locate(*s.key)
			b.addPlace(at, s.value.admitted)
			// After a regeneration, nobody knows which secret a request had.
			if l.cfg.Detection != nil && !t.regenerated && !s.key.indirect {
				sample := l.sample(s.key.addr, at.country, s.value)
				sample.Reputation = l.reputation(s.key.addr)
				u.samples = append(u.samples, sample)
			}
		}
		b.addUnits(h.units)
	}
	for r := range t.log.all() {
		logged := l.logRecord(r, l.locate(source{addr: r.Addr, country: r.Country}))
		u.requests = append(u.requests, logged.Seal(l.cfg.Ring, t.key.KeyID))
	}
	return u
}

// logRecord returns what the request log keeps of a request.
func (l *Ledger) logRecord(r *Record, at place) rollup.Request {
	return rollup.Request{
		Time:      r.Time,
		Endpoint:  endpoint(r.Method, r.Route),
		Method:    text.Clean(r.Method, maxMethod),
		Status:    r.Status,
		Refusal:   r.Refusal,
		Micros:    r.Duration.Microseconds(),
		BytesIn:   r.BytesIn,
		BytesOut:  r.BytesOut,
		Country:   at.country,
		Cost:      r.cost(),
		Units:     r.Units,
		Addr:      l.storedAddr(r.Addr),
		UserAgent: text.Clean(r.UserAgent, maxUserAgent),
		Metadata:  r.Metadata,
	}
}

func (u *update) addCell(b *bucketUpdate, c *cell, n cellCounts) {
	if c.refusal == "" {
		b.addAdmitted(endpoint(c.method, c.route), c.status, c.features, n)
		return
	}
	b.add(rollup.Refusal, c.refusal, rollup.Stat{Count: n.count})
	if u.refusals == nil {
		u.refusals = map[string]int64{}
	}
	u.refusals[c.refusal] += n.count
}

func (b *bucketUpdate) add(kind rollup.Kind, name string, stat rollup.Stat) {
	if b.rows == nil {
		b.rows = make([]rollup.Row, 0, 4) // as many as one usual request needs
	}
	b.rows = append(b.rows, rollup.Row{Label: rollup.Label{Kind: kind, Name: name}, Stat: stat})
}

// addAdmitted adds admitted requests that are alike to the breakdown.
func (b *bucketUpdate) addAdmitted(endpoint string, status int, features Features, n cellCounts) {
	stat := rollup.Stat{Count: n.count, Sum: n.micros}
	if rollup.Failure(status) {
		stat.Failed = n.count
		b.add(rollup.Status, strconv.Itoa(status), rollup.Stat{Count: n.count})
	}
	b.add(rollup.Endpoint, endpoint, stat)
	b.add(rollup.Cost, "", rollup.Stat{Count: n.count, Sum: n.cost})
	for label := range features.labels() {
		b.add(label.Kind, label.Name, rollup.Stat{Count: n.count})
	}
}

func (b *bucketUpdate) addUnits(list []rollup.Units) {
	for _, units := range list {
		b.add(rollup.Meter, units.Meter, rollup.Stat{Count: units.Amount})
	}
}

func (b *bucketUpdate) addPlace(at place, admitted int64) {
	if admitted == 0 {
		return
	}
	stat := rollup.Stat{Count: admitted}
	if at.lost {
		// This is how reports learn that the other places may be counted short.
		b.add(rollup.Country, rollup.Other, stat)
		b.add(rollup.Region, rollup.Other, stat)
		return
	}
	if at.country != "" {
		b.add(rollup.Country, at.country, stat)
	}
	if at.region != "" {
		b.add(rollup.Region, at.country+"/"+at.region, stat)
	}
}

// place is where a source is, as far as that is known.
type place struct {
	country, region string
	lost            bool // the geolocator would have been asked, but the address was shed
}

// locate asks the geolocator, and falls back on the country that a proxy gave.
func (l *Ledger) locate(s source) place {
	given := place{country: s.country}
	if l.cfg.Locate == nil {
		return given
	}
	if !s.addr.IsValid() {
		given.lost = s.shed
		return given
	}
	var country, region string
	l.survive("Geolocator", func() { country, region = l.cfg.Locate(s.addr) })
	if country == "" {
		return given
	}
	return place{country: text.Clean(country, maxPlaceName), region: text.Clean(region, maxPlaceName)}
}

// survive calls the application's code, whose panic must not cost a batch.
func (l *Ledger) survive(name string, call func()) {
	defer func() {
		if cause := recover(); cause != nil {
			l.panics.Do(func() {
				l.cfg.Logger.Error("apikey: the "+name+" panicked; usage is written without it", "panic", cause)
			})
		}
	}()
	call()
}

func (l *Ledger) storedAddr(addr netip.Addr) netip.Addr {
	if l.cfg.OmitAddresses {
		return netip.Addr{}
	}
	return addr
}

// endpoint returns the name that reports give to a route.
func endpoint(method, route string) string {
	route, _, _ = strings.Cut(route, "?")
	switch {
	case route == "":
		return "(unnamed)"
	case method != "" && route[0] == '/':
		route = text.Clean(method, maxMethod) + " " + route
	}
	return text.Clean(route, MaxEndpoint)
}

// ahead reports whether a Unix microsecond can only have come from a clock that
// was ahead of the one that shows now.
func ahead(micros int64, now time.Time) bool {
	return micros-now.UnixMicro() > cache.MaxLag.Microseconds()
}
