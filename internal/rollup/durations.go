package rollup

import "slices"

// Durations builds a Histogram in little memory. It files durations in handfuls, so
// that most requests touch no memory beyond it. The zero value is empty.
type Durations struct {
	waiting uint16     // how many of indexes are in use
	indexes [19]uint16 // the bins of the durations that are not filed yet

	// filed is sorted, and has a bin's index above its count. If the count
	// fills up, another element for the bin goes in front.
	filed []uint32
}

const (
	countBits = 21 // which leaves enough for maxIndex
	maxCount  = 1<<countBits - 1
)

// Observe counts a duration.
func (d *Durations) Observe(micros int64) {
	d.indexes[d.waiting] = uint16(BinOf(micros).Index)
	d.waiting++
	if int(d.waiting) == len(d.indexes) {
		d.file()
	}
}

// file moves the durations that wait into their bins.
func (d *Durations) file() {
	for _, index := range d.indexes[:d.waiting] {
		empty := uint32(index) << countBits
		at, _ := slices.BinarySearch(d.filed, empty)
		if at == len(d.filed) || d.filed[at] >= empty+maxCount {
			d.filed = slices.Insert(d.filed, at, empty)
		}
		d.filed[at]++
	}
	d.waiting = 0
}

// Histogram returns all that was counted.
func (d *Durations) Histogram() Histogram {
	d.file()
	h := make(Histogram, 0, len(d.filed))
	for _, packed := range d.filed {
		index := int32(packed >> countBits)
		if len(h) == 0 || h[len(h)-1].Index != index {
			h = append(h, Bin{Index: index})
		}
		h[len(h)-1].Count += int64(packed & maxCount)
	}
	return h
}
