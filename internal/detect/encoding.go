package detect

import (
	"fmt"
	"math"

	"github.com/apikey/apikey/internal/wire"
)

// A stored profile is a row of varints, in the order that Append writes them.
// Times after the first are seconds before it, and counts are fixed-point.
//
// Nodes of every version update the same profile in turn, and each refuses one
// with a field too many or a value out of range. So neither the fields nor their
// bounds can change within version 1.
const (
	formatVersion = 1
	countScale    = 1 << 8
	maxCount      = 1 << 40
	never         = -1 // in place of a time
)

// Append appends p's stored form to b: about 120 bytes for a key that is used from
// one place, and never more than 1,100.
func (p *Profile) Append(b []byte) []byte {
	b = wire.AppendInts(b, formatVersion, p.now)
	for _, t := range p.times() {
		b = wire.AppendInts(b, p.ago(*t))
	}
	for _, count := range p.counts() {
		b = wire.AppendInts(b, fixed(*count))
	}
	for _, hours := range p.hours {
		b = wire.AppendInts(b, int64(hours))
	}
	b = wire.AppendInts(b, int64(len(p.runs)))
	for _, r := range p.runs {
		var tolerated int64
		if r.tolerated {
			tolerated = 1
		}
		b = wire.AppendInts(b, int64(r.network), p.ago(r.since), p.ago(r.seen), fixed(r.requests), fixed(r.failures), tolerated)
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

// ago returns how long before p.now t is.
func (p *Profile) ago(t int64) int64 {
	if t == 0 {
		return never
	}
	return p.now - t
}

// times lists p's times, other than now, in their stored order.
func (p *Profile) times() [5]*int64 {
	return [...]*int64{&p.born, &p.usualSeen, &p.unfamiliarSince, &p.unfamiliarSeen, &p.sharedAt}
}

// counts lists p's counts in their stored order.
func (p *Profile) counts() [17]*float64 {
	return [...]*float64{
		&p.learned,
		&p.usual.requests, &p.usual.failures,
		&p.unfamiliar.requests, &p.unfamiliar.failures,
		&p.today.requests, &p.today.failures, &p.today.peak, &p.today.busiest,
		&p.yesterday.requests, &p.yesterday.failures, &p.yesterday.peak, &p.yesterday.busiest,
		&p.history.requests, &p.history.failures, &p.history.peak, &p.history.busiest,
	}
}

// decode replaces p with a stored profile, and reuses the memory of p's lists.
// Empty input is a key with no history. An error wraps wire.ErrCorrupt, unless
// the version is unknown.
func (p *Profile) decode(b []byte) error {
	*p = Profile{
		runs:      p.runs[:0],
		networks:  origins{list: p.networks.list[:0]},
		countries: origins{list: p.countries.list[:0]},
		grades:    origins{list: p.grades.list[:0]},
	}
	if len(b) == 0 {
		return nil
	}
	d := decoder{Reader: *wire.NewReader(b)}
	d.Version(formatVersion)
	d.now = d.between(0, maxTime)
	p.now = d.now
	for _, t := range p.times() {
		*t = d.time()
	}
	for _, count := range p.counts() {
		*count = d.count()
	}
	for i := range p.hours {
		p.hours[i] = uint32(d.between(0, allHours))
	}
	for range d.between(0, maxRuns) {
		p.runs = append(p.runs, d.run())
	}
	d.origins(&p.networks, networkIDs)
	d.origins(&p.countries, countryIDs)
	d.origins(&p.grades, worstGrade+1)

	usedButNeverBorn := p.now != 0 && p.born == 0
	if usedButNeverBorn || len(d.Rest()) > 0 {
		d.Fail(wire.ErrCorrupt)
	}
	if err := d.Err(); err != nil {
		return fmt.Errorf("decode traffic profile: %w", err)
	}
	return nil
}

// decoder reads the values of a profile, and fails on one that is out of range.
type decoder struct {
	wire.Reader
	now int64 // which the other times are counted back from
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
	ago := d.between(never, d.now-1)
	if ago == never {
		return 0
	}
	return d.now - ago
}

func (d *decoder) run() run {
	return run{
		network:   uint16(d.between(0, networkIDs-1)),
		since:     d.time(),
		seen:      d.time(),
		traffic:   traffic{requests: d.count(), failures: d.count()},
		tolerated: d.between(0, 1) == 1,
	}
}

// origins fills an empty set, whose IDs are all less than ids.
func (d *decoder) origins(set *origins, ids int64) {
	set.arrivals = uint16(d.between(0, arrivalsMask))
	for range d.between(0, min(ids, maxTrusted+maxSuspects)) {
		o := origin{
			id:   uint16(d.between(0, ids-1)),
			seen: d.time(),
			days: uint8(d.between(0, probationDays)),
		}
		if !o.trusted() {
			o.since = d.time()
		}
		set.list = append(set.list, o)
	}
	trusted := set.countTrusted()
	if trusted > maxTrusted || len(set.list)-trusted > maxSuspects {
		d.Fail(wire.ErrCorrupt)
	}
}
