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

// BinOf returns the bin that counts one duration.
func BinOf(micros int64) Bin {
	shift := max(0, bits.Len64(uint64(micros))-1-subBits)
	return Bin{Index: int32(shift<<subBits) + int32(micros>>shift), Count: 1}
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
		rank -= b.Count
		if rank <= 0 {
			return b.middle()
		}
	}
	return 0
}

// middle returns the duration that stands for all those in the bin.
func (b Bin) middle() time.Duration {
	shift := max(0, (b.Index>>subBits)-1)
	low := int64(b.Index-(shift<<subBits)) << shift
	width := int64(1) << shift
	return time.Duration(low+width/2) * time.Microsecond
}
