package cache

import (
	"time"

	"github.com/apikey/apikey/internal/window"
)

// MaxCount is the largest number that a counter reaches. It is the largest that
// a float64, and so a Redis script, keeps exactly.
const MaxCount = 1<<53 - 1

// PerWindow holds one number for each Window, [Minute] and [Cycle] included.
// Index it by Window, and never spell its length.
type PerWindow [Cycle + 1]int64

// Moment says which windows are open.
type Moment struct {
	Minute int64 // since the Unix epoch
	Cycle  int64 // see [MeterCharge.Cycle]
}

// MomentAt returns the Moment of time t in a cycle.
func MomentAt(t time.Time, cycle int64) Moment { return Moment{Minute: t.Unix() / 60, Cycle: cycle} }

// Hour returns the hour of m, in hours since the Unix epoch.
func (m Moment) Hour() int64 { return m.Minute / 60 }

// Shares reports whether m and other lie in one window of kind w.
func (m Moment) Shares(w Window, other Moment) bool {
	return window.Moment(m).Span(window.Window(w)) == window.Moment(other).Span(window.Window(w))
}

// Count is what one counter holds in the windows that are open at a Moment. It
// is a [Spend] with two more windows. The zero value is nothing counted.
type Count struct {
	At Moment
	In PerWindow
}

// CountOf returns s as a Count, with nothing in the two windows that s lacks.
func CountOf(s Spend) Count {
	c := Count{At: Moment{Minute: s.Hour * 60}}
	copy(c.In[:], s.Used[:])
	return c
}

// Spend returns c without its minute and its cycle.
func (c *Count) Spend() Spend {
	return Spend{Hour: c.At.Hour(), Used: Amounts(c.In[:len(Amounts{})])}
}

// MoveTo makes c a count at another moment. It empties the windows that the two
// moments do not share.
func (c *Count) MoveTo(at Moment) {
	for w, n := range &c.In {
		if n != 0 && !at.Shares(Window(w), c.At) {
			c.In[w] = 0
		}
	}
	c.At = at
}

// Add adds n, which may be negative, to those of c's windows that were open at
// the given moment. Each stays from zero to [MaxCount].
func (c *Count) Add(at Moment, n int64) {
	n = min(n, MaxCount)
	for w, count := range &c.In {
		if at.Shares(Window(w), c.At) {
			c.In[w] = min(max(count+n, 0), MaxCount)
		}
	}
}

// Raise makes each of c's windows hold at least what floor has in that window.
func (c *Count) Raise(floor Count) {
	floor.MoveTo(c.At)
	for w, n := range &floor.In {
		c.In[w] = max(c.In[w], n)
	}
}

// Release takes n units that were held at the given moment out of c, a count of
// held units.
func (c *Count) Release(at Moment, n int64) {
	c.Add(at, -n)
	// After a switch of clocks a hold may not find its window again. No window
	// can hold more than all running requests do, so nothing stays held for ever.
	for w := range c.In {
		c.In[w] = min(c.In[w], c.In[Lifetime])
	}
}
