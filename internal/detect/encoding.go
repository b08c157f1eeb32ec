package detect

import (
	"fmt"
	"math"

	"github.com/apikey/apikey/internal/wire"
)

// A stored profile is a row of varints, in the order that Append writes them.
// Times after the first are seconds before it, and counts are fixed-point.
const (
	formatVersion = 1
	countScale    = 1 << 8
	maxCount      = 1 << 40
)

// Append appends p's stored form to b: about 120 bytes for a key that is used from
// one place, and never more than 1,100.
func (p *Profile) Append(b []byte) []byte {
	b = wire.AppendInts(b, formatVersion, p.now,
		p.ago(p.born), p.ago(p.usualSeen), p.ago(p.runStart), p.ago(p.runEnd), p.ago(p.sharedAt))
	for _, count := range p.counts() {
		b = wire.AppendInts(b, fixed(*count))
	}
	for _, hours := range p.hours {
		b = wire.AppendInts(b, int64(hours))
	}
	b = wire.AppendInts(b, int64(len(p.stints)))
	for _, s := range p.stints {
		var guest int64
		if s.guest {
			guest = 1
		}
		b = wire.AppendInts(b, int64(s.id), p.ago(s.since), p.ago(s.seen), fixed(s.requests), fixed(s.failures), guest)
	}
	for _, set := range p.sets() {
		b = wire.AppendInts(b, int64(set.arrivals), int64(len(set.list)))
		for _, o := range set.list {
			b = wire.AppendInts(b, int64(o.id), p.ago(o.seen), int64(o.days))
			if !o.trusted() {
				b = wire.AppendInts(b, p.ago(o.since))
			}
		}
	}
	return b
}

func fixed(count float64) int64 { return int64(math.Round(clamp(count, maxCount) * countScale)) }

// ago returns how long before p.now t is, or -1 for never.
func (p *Profile) ago(t int64) int64 {
	if t == 0 {
		return -1
	}
	return p.now - t
}

// counts lists p's counts in their stored order.
func (p *Profile) counts() [17]*float64 {
	return [...]*float64{
		&p.learned,
		&p.usual.requests, &p.usual.failures,
		&p.strangers.requests, &p.strangers.failures,
		&p.today.requests, &p.today.failures, &p.today.peak, &p.today.busiest,
		&p.yesterday.requests, &p.yesterday.failures, &p.yesterday.peak, &p.yesterday.busiest,
		&p.history.requests, &p.history.failures, &p.history.peak, &p.history.busiest,
	}
}

// DecodeProfile reads what Append wrote. Empty input gives the zero Profile, and so
// does an error, which wraps wire.ErrCorrupt unless the version is unknown.
func DecodeProfile(b []byte) (Profile, error) {
	var p Profile
	if len(b) == 0 {
		return p, nil
	}
	d := decoder{Reader: *wire.NewReader(b)}
	d.Version(formatVersion)
	d.now = d.between(0, maxTime)
	p.now, p.born, p.usualSeen, p.runStart, p.runEnd = d.now, d.time(), d.time(), d.time(), d.time()
	p.sharedAt = d.time()
	for _, count := range p.counts() {
		*count = d.count()
	}
	for i := range p.hours {
		p.hours[i] = uint32(d.between(0, allHours))
	}
	p.stints = make(stints, d.between(0, maxStints))
	for i := range p.stints {
		p.stints[i] = stint{uint16(d.between(0, networkIDs-1)), d.time(), d.time(), traffic{d.count(), d.count()}, d.between(0, 1) == 1}
	}
	p.networks, p.countries, p.grades = d.origins(networkIDs), d.origins(countryIDs), d.origins(worstGrade+1)
	if len(d.Rest()) > 0 || p.born == 0 && p.now != 0 {
		d.Fail(wire.ErrCorrupt)
	}
	if err := d.Err(); err != nil {
		return Profile{}, fmt.Errorf("decode traffic profile: %w", err)
	}
	return p, nil
}

type decoder struct {
	wire.Reader
	now int64
}

func (d *decoder) between(lo, hi int64) int64 {
	n := d.Int()
	if n < lo || n > hi {
		d.Fail(wire.ErrCorrupt)
		return lo
	}
	return n
}

func (d *decoder) count() float64 { return float64(d.between(0, maxCount*countScale)) / countScale }

func (d *decoder) time() int64 {
	ago := d.between(-1, d.now-1)
	if ago < 0 {
		return 0
	}
	return d.now - ago
}

func (d *decoder) origins(ids int64) origins {
	set := origins{arrivals: uint16(d.between(0, arrivalsMask))}
	set.list = make([]origin, d.between(0, min(ids, maxTrusted+maxSuspects)))
	for i := range set.list {
		o := &set.list[i]
		o.id, o.seen, o.days = uint16(d.between(0, ids-1)), d.time(), uint8(d.between(0, probationDays))
		if !o.trusted() {
			o.since = d.time()
		}
	}
	if n := set.countTrusted(); n > maxTrusted || len(set.list)-n > maxSuspects {
		d.Fail(wire.ErrCorrupt)
	}
	return set
}
