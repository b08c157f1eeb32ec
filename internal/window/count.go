package window

import (
	"time"

	"github.com/apikey/apikey/internal/calendar"
)

// Count is what one quota has used in the spans that are open at a Moment. The
// store keeps usage in this form. The zero value is nothing used.
type Count struct {
	At Moment
	In [N]int64
}

// CountOf returns the Count of n units that were used at a moment.
func CountOf(at Moment, n int64) Count {
	c := Count{At: at}
	c.AddNow(n)
	return c
}

// AddNow adds n units that were used at c's own moment.
func (c *Count) AddNow(n int64) {
	for w := range c.In {
		c.In[w] += n
	}
}

// MoveTo makes c a count at another moment. It empties the windows whose span differs.
func (c *Count) MoveTo(at Moment) {
	if at == c.At {
		return
	}
	for w, n := range &c.In {
		if n != 0 && at.Span(Window(w)) != c.At.Span(Window(w)) {
			c.In[w] = 0
		}
	}
	c.At = at
}

// Add moves c to the later of the two moments, and adds what other used in the
// spans that are still open then.
func (c *Count) Add(other Count) {
	if other.At.Minute > c.At.Minute {
		c.MoveTo(other.At)
	}
	other.MoveTo(c.At)
	for w, n := range &other.In {
		c.In[w] += n
	}
}

// SetBack moves c to now, with all that it counts, if a clock that was ahead gave it
// its moment. Otherwise Add would let that moment empty the present spans.
func (c *Count) SetBack(now time.Time) {
	if c.At.Time().Sub(now) > calendar.ClockTolerance {
		c.At.Minute = MomentAt(now, 0).Minute
	}
}
