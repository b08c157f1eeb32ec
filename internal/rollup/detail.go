// Package rollup defines the stored form of usage: the detail of a bucket, a
// key's lifetime totals and a record of the request log.
package rollup

import (
	"cmp"
	"iter"
	"math"
	"slices"

	"github.com/apikey/apikey/internal/wire"
)

const version = 1

// Kind is a dimension by which usage is counted.
type Kind int64

// The values are stored, and must not change. A node keeps the kinds that it
// does not know when it rewrites a bucket, so new ones need no new version.
const (
	Endpoint Kind = iota + 1
	Status
	Refusal
	Country
	Region
	Permission
	Limit

	// Cost has one label, with no name. It counts the requests whose cost is
	// known, which are not those that an earlier release recorded.
	Cost

	// Meter counts units, and not requests.
	Meter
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

// Stat counts what has one label.
type Stat struct {
	Count  int64
	Failed int64
	Sum    int64 // of microseconds for an Endpoint, and of costs for Cost
}

func (s *Stat) add(other Stat) {
	s.Count = CappedSum(s.Count, other.Count)
	s.Failed += other.Failed
	s.Sum = CappedSum(s.Sum, other.Sum)
}

// CappedSum returns a + b, or the largest int64 if that is more.
func CappedSum(a, b int64) int64 {
	if sum := a + b; b <= 0 || sum > a {
		return sum
	}
	return math.MaxInt64
}

// Row is a label with its count.
type Row struct {
	Label
	Stat
}

// Detail breaks down the usage of a bucket, or of many. The zero value is empty.
type Detail struct {
	// rows stay in the order in which they came, so that a bucket that is
	// written again differs little, and PostgreSQL logs little.
	rows    []Row
	index   map[Label]int // of rows; empty while a search of them is quicker
	latency []int64       // by Bin.Index
}

// maxUnindexed is the most rows that are searched one by one.
const maxUnindexed = 16

// find returns the count of a label, or nil.
func (d *Detail) find(label Label) *Stat {
	if len(d.rows) > maxUnindexed {
		if i, ok := d.index[label]; ok {
			return &d.rows[i].Stat
		}
		return nil
	}
	for i := range d.rows {
		if d.rows[i].Label == label {
			return &d.rows[i].Stat
		}
	}
	return nil
}

// Add counts something under a label.
func (d *Detail) Add(label Label, s Stat) {
	if sum := d.find(label); sum != nil {
		sum.add(s)
		return
	}
	d.rows = append(d.rows, Row{label, s})
	if len(d.rows) <= maxUnindexed {
		return
	}
	if d.index == nil {
		d.index = map[Label]int{}
	}
	for i := len(d.index); i < len(d.rows); i++ {
		d.index[d.rows[i].Label] = i
	}
}

// Stat returns what is counted under a label.
func (d *Detail) Stat(label Label) Stat {
	if stat := d.find(label); stat != nil {
		return *stat
	}
	return Stat{}
}

// Count returns the number of requests with a label.
func (d *Detail) Count(label Label) int64 { return d.Stat(label).Count }

// Incomplete reports whether something of this kind was counted without its
// name. Any name may be among those lost, so the count of each is then only a
// lower bound. The names that Rows itself sums up do not have this effect.
func (d *Detail) Incomplete(kind Kind) bool { return d.Count(Label{kind, Other}) > 0 }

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
func (d *Detail) Latency() Histogram { return d.appendLatency(nil) }

func (d *Detail) appendLatency(h Histogram) Histogram {
	for index, count := range d.latency {
		if count != 0 {
			h = append(h, Bin{int32(index), count})
		}
	}
	return h
}

// All yields every row of one kind, in no particular order.
func (d *Detail) All(kind Kind) iter.Seq[Row] {
	return func(yield func(Row) bool) {
		for _, row := range d.rows {
			if row.Kind == kind && !yield(row) {
				return
			}
		}
	}
}

// Rows returns the names of one kind, most counted first and then by name.
// If there are more than MaxNames, the least counted are summed under Other.
func (d *Detail) Rows(kind Kind) []Row {
	var named []Row
	other := Row{Label: Label{kind, Other}}
	for row := range d.All(kind) {
		if row.Name == Other {
			other = row
		} else {
			named = append(named, row)
		}
	}
	slices.SortFunc(named, byCount)

	needed := len(named)
	if other.Count > 0 {
		needed++
	}
	if needed > MaxNames {
		for _, row := range named[MaxNames-1:] {
			other.add(row.Stat)
		}
		named = named[:MaxNames-1]
	}
	if other.Count == 0 {
		return named
	}
	at, _ := slices.BinarySearchFunc(named, other, byCount)
	return slices.Insert(named, at, other)
}

func byCount(a, b Row) int {
	return cmp.Or(cmp.Compare(b.Count, a.Count), cmp.Compare(a.Name, b.Name))
}

// storedRows returns the rows, with at most MaxNames of each kind.
func (d *Detail) storedRows() []Row {
	if len(d.rows) <= MaxNames {
		return d.rows
	}
	var kept []Row
	done := map[Kind]bool{}
	for _, row := range d.rows {
		if !done[row.Kind] {
			done[row.Kind] = true
			kept = append(kept, d.Rows(row.Kind)...)
		}
	}
	return kept
}

// Encode returns the stored form of d.
func (d *Detail) Encode() []byte {
	var room [64]Bin // spares the usual bucket an allocation
	latency := d.appendLatency(room[:0])
	b := wire.AppendInts(make([]byte, 0, 256), version, int64(len(latency)))
	var previous int32
	for _, bin := range latency {
		b = wire.AppendInts(b, int64(bin.Index-previous), bin.Count)
		previous = bin.Index
	}
	for _, row := range d.storedRows() {
		b = wire.AppendInts(b, int64(row.Kind))
		b = wire.AppendString(b, row.Name)
		b = wire.AppendInts(b, row.Count, row.Failed, row.Sum)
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
	var index int64
	for range in.Len() {
		index += in.Int()
		if index < 0 || index > maxIndex {
			return wire.ErrCorrupt
		}
		d.reach(int(index))
		d.latency[index] += in.Int()
	}
	for in.More() {
		kind := Kind(in.Int())
		name := in.Bytes()
		stat := Stat{Count: in.Int(), Failed: in.Int(), Sum: in.Int()}
		// The name is copied only if it is new.
		if sum := d.find(Label{kind, string(name)}); sum != nil {
			sum.add(stat)
		} else {
			d.Add(Label{kind, string(name)}, stat)
		}
	}
	return in.Err()
}

// Absorb adds other to d.
func (d *Detail) Absorb(other *Detail) {
	for _, row := range other.rows {
		d.Add(row.Label, row.Stat)
	}
	d.reach(len(other.latency) - 1)
	for index, count := range other.latency {
		d.latency[index] += count
	}
}

// Reset empties d and keeps its memory.
func (d *Detail) Reset() {
	clear(d.index)
	d.rows = d.rows[:0]
	d.latency = d.latency[:0]
}

// Failure reports whether an admitted request with this status counts as failed.
// That includes 499, which stands for a client that left before any answer.
func Failure(status int) bool { return status >= 400 }
