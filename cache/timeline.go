package cache

import (
	"time"

	"github.com/apikey/apikey/internal/calendar"
)

// MaxLag is how far a node's clock may lag a subject's time and still count as
// the same clock. A charge that lags further shows that one of the two is wrong.
const MaxLag = calendar.ClockTolerance

// Timeline is a subject's time, in Unix microseconds. The zero value is that of
// a subject that has never been charged.
//
// Nobody can tell which of two clocks that disagree is right. So a subject
// follows the clock of its latest charge, and keeps a copy of the counters that
// it had on the clock that it left. A clock that has been put right is never
// seen again, and costs nothing. A clock that stays wrong finds its windows and
// its bucket as it left them, so two clocks admit at most twice a limit.
//
// A subject also takes that copy whenever a new cycle begins. So if the clock that
// began it was wrong, the allowance that was used is found again.
type Timeline struct {
	Now int64

	// Left is the time at which the subject last left a clock, or zero.
	Left int64
}

// Switches reports whether a charge at t comes from another clock than the one
// that the subject follows. If so, the cache works out new counters,
// keeps the old ones as those that it left, and goes on with
// Timeline{Now: t, Left: l.Now}. If not, the later of t and Now counts.
func (l Timeline) Switches(t int64) bool {
	if t < l.Now {
		return l.Now-t > MaxLag.Microseconds()
	}
	return l.Left > l.Now && l.resumes(t)
}

// resumes reports whether t is nearer to the clock that the subject left than to
// the one that it follows.
func (l Timeline) resumes(t int64) bool {
	return l.Left != 0 && distance(t, l.Left) < distance(t, l.Now)
}

func distance(a, b int64) int64 { return max(a-b, b-a) }

// SetBack moves s to the hour of now, with all that it counts, if its own hour
// starts more than [MaxLag] after now. Stored usage goes through it before it is
// added to or summed, since [Spend.Add] would let an hour that is yet to come
// empty the present windows.
func (s *Spend) SetBack(now time.Time) {
	if s.Time().Sub(now) > MaxLag {
		s.Hour = now.Unix() / secondsPerHour
	}
}
