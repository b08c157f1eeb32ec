package rollup

import (
	"math/bits"
	"slices"
)

// Tally builds a Histogram in little memory. It files durations in handfuls, so
// that most requests touch no memory beyond it. The zero value is empty.
type Tally struct {
	waiting uint16
	indexes [19]uint16

	// filed is sorted, and has a bin's index above its count. If the count
	// fills up, another element for the bin goes in front.
	filed []uint32
}

const (
	countBits = 21 // which leaves enough for maxIndex
	maxCount  = 1<<countBits - 1
)

// Observe counts a duration.
func (t *Tally) Observe(micros int64) {
	shift := max(0, bits.Len64(uint64(micros))-1-subBits)
	t.indexes[t.waiting] = uint16(shift<<subBits) + uint16(micros>>shift)
	if t.waiting++; int(t.waiting) == len(t.indexes) {
		t.file()
	}
}

func (t *Tally) file() {
	for _, index := range t.indexes[:t.waiting] {
		empty := uint32(index) << countBits
		at, _ := slices.BinarySearch(t.filed, empty)
		if at == len(t.filed) || t.filed[at] >= empty+maxCount {
			t.filed = slices.Insert(t.filed, at, empty)
		}
		t.filed[at]++
	}
	t.waiting = 0
}

// Histogram returns all that was counted.
func (t *Tally) Histogram() Histogram {
	t.file()
	h := make(Histogram, 0, len(t.filed))
	for _, packed := range t.filed {
		if index := int32(packed >> countBits); len(h) == 0 || h[len(h)-1].Index != index {
			h = append(h, Bin{Index: index})
		}
		h[len(h)-1].Count += int64(packed & maxCount)
	}
	return h
}
