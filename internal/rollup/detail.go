// Package rollup defines the stored form of usage: the detail of a bucket, a
// key's lifetime totals and a record of the request log.
package rollup

import (
	"cmp"
	"slices"

	"github.com/apikey/apikey/internal/wire"
)

const version = 1

// Kind is a dimension by which requests are counted.
type Kind int64

// The values are stored, and must not change.
const (
	Endpoint Kind = iota + 1
	Status
	Refusal
	Country
	Region
	Permission
	Limit
)

const (
	// MaxNames is how many names of one kind a bucket or a report keeps,
	// counting Other.
	MaxNames = 256

	// Other stands for the names that were not kept.
	Other = "(other)"
)

// Label is one name of one kind.
type Label struct {
	Kind Kind
	Name string
}

// Stat counts the requests with one label.
type Stat struct{ Count, Failed, Micros int64 }

// Row is a label's name with its count.
type Row struct {
	Name string
	Stat
}

// Detail breaks down the requests of a bucket, or of many. The zero value is
// empty.
type Detail struct {
	stats   map[Label]*Stat
	latency []int64 // by Bin.Index
}

// Add counts requests under a label.
func (d *Detail) Add(label Label, s Stat) {
	sum := d.stats[label]
	if sum == nil {
		if d.stats == nil {
			d.stats = map[Label]*Stat{}
		}
		sum = new(Stat)
		d.stats[label] = sum
	}
	sum.add(s)
}

// Count returns the number of requests with a label.
func (d *Detail) Count(label Label) int64 {
	if stat := d.stats[label]; stat != nil {
		return stat.Count
	}
	return 0
}

func (s *Stat) add(other Stat) {
	s.Count += other.Count
	s.Failed += other.Failed
	s.Micros += other.Micros
}

// AddLatency counts durations.
func (d *Detail) AddLatency(bins ...Bin) {
	for _, b := range bins {
		d.reach(int(b.Index))
		d.latency[b.Index] += b.Count
	}
}

// reach makes room for the bins up to index.
func (d *Detail) reach(index int) {
	if missing := index + 1 - len(d.latency); missing > 0 {
		d.latency = append(d.latency, make([]int64, missing)...)
	}
}

// Latency returns the durations counted.
func (d *Detail) Latency() Histogram {
	h := make(Histogram, 0, 16)
	for index, count := range d.latency {
		if count != 0 {
			h = append(h, Bin{int32(index), count})
		}
	}
	return h
}

// Rows returns the names of one kind, most counted first and then by name.
// If there are more than MaxNames, the least counted are summed under Other.
func (d *Detail) Rows(kind Kind) []Row {
	var rows []Row
	other := Row{Name: Other}
	for label, stat := range d.stats {
		switch {
		case label.Kind != kind:
		case label.Name == Other:
			other.Stat = *stat
		default:
			rows = append(rows, Row{label.Name, *stat})
		}
	}
	byCount := func(a, b Row) int { return cmp.Or(cmp.Compare(b.Count, a.Count), cmp.Compare(a.Name, b.Name)) }
	slices.SortFunc(rows, byCount)
	if len(rows) > MaxNames || len(rows) == MaxNames && other.Count > 0 {
		for _, row := range rows[MaxNames-1:] {
			other.add(row.Stat)
		}
		rows = rows[:MaxNames-1]
	}
	if other.Count > 0 {
		at, _ := slices.BinarySearchFunc(rows, other, byCount)
		rows = slices.Insert(rows, at, other)
	}
	return rows
}

// Encode returns the stored form of d.
func (d *Detail) Encode() []byte {
	latency := d.Latency()
	b := wire.AppendInts(make([]byte, 0, 256), version, int64(len(latency)))
	last := int32(0)
	for _, bin := range latency {
		b = wire.AppendInts(b, int64(bin.Index-last), bin.Count)
		last = bin.Index
	}
	appendRow := func(kind Kind, name string, s Stat) {
		b = wire.AppendInts(wire.AppendString(wire.AppendInts(b, int64(kind)), name), s.Count, s.Failed, s.Micros)
	}
	if len(d.stats) <= MaxNames {
		for label, stat := range d.stats {
			appendRow(label.Kind, label.Name, *stat)
		}
		return b
	}
	kinds := map[Kind]bool{}
	for label := range d.stats {
		kinds[label.Kind] = true
	}
	for kind := range kinds {
		for _, row := range d.Rows(kind) {
			appendRow(kind, row.Name, row.Stat)
		}
	}
	return b
}

// Merge adds an encoded Detail to d. It keeps kinds that it does not know.
func (d *Detail) Merge(encoded []byte) error {
	if len(encoded) == 0 {
		return nil
	}
	in := wire.NewReader(encoded)
	in.Version(version)
	for index, bins := int64(0), in.Len(); bins > 0; bins-- {
		if index += in.Int(); index < 0 || index > maxIndex {
			return wire.ErrCorrupt
		}
		d.reach(int(index))
		d.latency[index] += in.Int()
	}
	for len(in.Rest()) > 0 {
		kind, name := Kind(in.Int()), in.Bytes()
		stat := Stat{in.Int(), in.Int(), in.Int()}
		if sum := d.stats[Label{kind, string(name)}]; sum != nil { // does not allocate
			sum.add(stat)
		} else {
			d.Add(Label{kind, string(name)}, stat)
		}
	}
	return in.Err()
}

// Absorb adds other to d.
func (d *Detail) Absorb(other *Detail) {
	for label, stat := range other.stats {
		d.Add(label, *stat)
	}
	d.reach(len(other.latency) - 1)
	for index, count := range other.latency {
		d.latency[index] += count
	}
}

// Reset empties d and keeps its memory.
func (d *Detail) Reset() {
	clear(d.stats)
	d.latency = d.latency[:0]
}
