package rollup

import (
	"math"
	"math/bits"
	"time"
)

// Histogram counts durations in bins whose width is 1/32 of their lower bound,
// so a quantile is within 1.6% of the true value, plus a microsecond.
// Histograms merge without loss. The zero value is empty.
type Histogram []Bin

// Bin is a count of durations. A Histogram holds its bins by rising Index.
type Bin struct {
	Index int32
	Count int64
}

const (
	// subBits sets the resolution. It is part of the stored format.
	subBits = 5

	// maxIndex is that of the largest int64.
	maxIndex = (64-subBits)<<subBits - 1
)

// Tally builds a Histogram. It files durations in handfuls, so that most
// requests touch no memory beyond it. The zero value is empty.
type Tally struct {
	waiting uint16
	indexes [19]uint16
	filed   Histogram
}

// Observe counts a duration.
func (t *Tally) Observe(micros int64) {
	shift := max(0, bits.Len64(uint64(micros))-1-subBits)
	t.indexes[t.waiting] = uint16(shift<<subBits) + uint16(micros>>shift)
	if t.waiting++; int(t.waiting) == len(t.indexes) {
		t.Histogram()
	}
}

// Histogram returns all that was counted.
func (t *Tally) Histogram() Histogram {
	for _, index := range t.indexes[:t.waiting] {
		t.filed.add(int32(index))
	}
	t.waiting = 0
	return t.filed
}

func (h *Histogram) add(index int32) {
	bins := *h
	lo, hi := 0, len(bins)
	for lo < hi {
		switch mid := (lo + hi) / 2; {
		case bins[mid].Index == index:
			bins[mid].Count++
			return
		case bins[mid].Index < index:
			lo = mid + 1
		default:
			hi = mid
		}
	}
	bins = append(bins, Bin{})
	copy(bins[lo+1:], bins[lo:])
	bins[lo] = Bin{index, 1}
	*h = bins
}

// Quantile returns the duration that a share q of those counted do not exceed
// (the nearest rank), or zero if there are none.
func (h Histogram) Quantile(q float64) time.Duration {
	var total int64
	for _, b := range h {
		total += b.Count
	}
	rank := int64(math.Ceil(q*float64(total) - 1e-9))
	for _, b := range h {
		if rank -= b.Count; rank <= 0 {
			shift := max(0, b.Index>>subBits-1)
			low := int64(b.Index-shift<<subBits) << shift
			return time.Duration(low+1<<shift/2) * time.Microsecond
		}
	}
	return 0
}
