package ledger

import (
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/apikey/apikey/internal/detect"
	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/store"
)

const maxPlaceName = 64

// entry is a delta made ready for the store. Making it takes all the slow
// work, such as geolocation, out of the store's transaction. It does not change
// afterwards, since a batch may be merged more than once.
type entry struct {
	*delta
	rows     [][]labelled // for each hour
	requests []store.Request
	samples  []detect.Sample
	refusals map[string]int64
}

type labelled struct {
	rollup.Label
	rollup.Stat
}

func (d *delta) bucketID(i int) store.BucketID {
	return store.BucketID{KeyID: d.account.KeyID, Start: time.Unix(d.hours[i].start, 0).UTC()}
}

func (l *Ledger) prepare(d *delta) *entry {
	e := &entry{delta: d, rows: make([][]labelled, len(d.hours))}
	for i := range d.hours {
		for _, c := range d.hours[i].cells.rows {
			e.addCell(i, *c.key, c.value)
		}
		for _, s := range d.hours[i].sources.rows {
			e.addSource(l, i, *s.key, s.value)
		}
	}
	for r := range d.log.all() {
		logged := rollup.Request{
			Time: r.Time, Endpoint: endpoint(r.Method, r.Route), Method: text.Clean(r.Method, maxMethod),
			Status: r.Status, Refusal: r.Refusal, Micros: r.Duration.Microseconds(),
			BytesIn: r.BytesIn, BytesOut: r.BytesOut,
			Addr: l.storedAddr(r.Addr), UserAgent: text.Clean(r.UserAgent, maxUserAgent), Metadata: r.Metadata,
		}
		logged.Country, _ = l.locate(source{r.Addr, r.Country})
		e.requests = append(e.requests, logged.Seal(l.cfg.Ring, d.account.KeyID))
	}
	return e
}

func (e *entry) add(hour int, kind rollup.Kind, name string, stat rollup.Stat) {
	if e.rows[hour] == nil {
		e.rows[hour] = make([]labelled, 0, 4)
	}
	e.rows[hour] = append(e.rows[hour], labelled{rollup.Label{Kind: kind, Name: name}, stat})
}

func (e *entry) addCell(hour int, c cell, n cellCounts) {
	if c.refusal != "" {
		e.add(hour, rollup.Refusal, c.refusal, rollup.Stat{Count: n.count})
		if e.refusals == nil {
			e.refusals = map[string]int64{}
		}
		e.refusals[c.refusal] += n.count
		return
	}
	stat := rollup.Stat{Count: n.count, Micros: n.micros}
	if c.status >= 400 {
		stat.Failed = n.count
		e.add(hour, rollup.Status, strconv.Itoa(c.status), rollup.Stat{Count: n.count})
	}
	e.add(hour, rollup.Endpoint, endpoint(c.method, c.route), stat)
	for label := range c.features.labels() {
		e.add(hour, label.Kind, label.Name, rollup.Stat{Count: n.count})
	}
}

func (e *entry) addSource(l *Ledger, hour int, s source, n sourceCounts) {
	country, region := l.locate(s)
	if country != "" && n.admitted > 0 {
		e.add(hour, rollup.Country, country, rollup.Stat{Count: n.admitted})
		if region != "" {
			e.add(hour, rollup.Region, country+"/"+region, rollup.Stat{Count: n.admitted})
		}
	}
	if l.cfg.Detection != nil {
		e.samples = append(e.samples, l.sample(s.addr, country, n))
	}
}

// locate asks the geolocator, and falls back on the country that a proxy gave.
func (l *Ledger) locate(s source) (country, region string) {
	if l.cfg.Locate != nil && s.addr.IsValid() {
		l.survive("Geolocator", func() { country, region = l.cfg.Locate(s.addr) })
		if country != "" {
			return text.Clean(country, maxPlaceName), text.Clean(region, maxPlaceName)
		}
	}
	return s.country, ""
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
