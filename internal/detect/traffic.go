package detect

import "math"

// traffic counts requests. The counts are fractional because they fade.
type traffic struct{ requests, failures float64 }

func (t traffic) plus(u traffic) traffic {
	return traffic{t.requests + u.requests, t.failures + u.failures}
}

func (t traffic) times(f float64) traffic { return traffic{t.requests * f, t.failures * f} }

// atMost scales t down to n requests, keeping its share of failures.
func (t traffic) atMost(n float64) traffic {
	if t.requests <= n {
		return t
	}
	return t.times(n / t.requests)
}

func (t traffic) failureShare() float64 { return clamp(t.failures/t.requests, 1) }

// fade returns what is left of a request after some seconds. With a time constant
// of one minute, a sum of faded requests reads as requests a minute, and does not
// depend on the order in which nodes report them.
func fade(seconds int64) float64 { return math.Exp(-float64(seconds) / minute) }

// fadeSpan is the mean of fade over requests spread from first to last, so that a
// backlog counts at the rate at which it happened.
func fadeSpan(first, last, now int64) float64 {
	if first == last {
		return fade(now - last)
	}
	return (fade(now-last) - fade(now-first)) * minute / float64(last-first)
}

const (
	// minPeak, in requests a minute, keeps a handful of requests on a quiet key from
	// being a multiple of anything.
	minPeak = 15

	// peakHalfLife, in days, leaves most of a weekly job's peak for its next run.
	peakHalfLife = 14

	// One wild day must not blind the model for weeks. It can raise the peak only
	// so many times, and weighs only so many requests in the share of failures.
	maxPeakGrowth = 4
	dayWeight     = 1000
	historyWeight = 14 * dayWeight
)

// period sums up the traffic from a key's usual sources over some time.
type period struct {
	traffic
	peak    float64 // the highest rate, in requests a minute
	busiest float64 // the highest rate of any one network
}

func (p *period) usualPeak() float64 { return max(p.peak, minPeak) }

// absorb adds one day to p.
func (p *period) absorb(d period) {
	p.peak = max(p.peak, min(d.peak, maxPeakGrowth*p.usualPeak()))
	p.busiest = min(max(p.busiest, d.busiest), p.peak)
	p.traffic = p.atMost(historyWeight).plus(d.atMost(dayWeight))
}
