package detect

import (
	"math"
	"net/netip"
)

// The kinds of indicator that a Profile derives.
const (
	UnusualLocation = "unusual_location"
	HighFrequency   = "high_frequency"
	FailedRequests  = "failed_requests"
	IPReputation    = "ip_reputation"
)

const (
	// DefaultAlertScore is the score worth telling someone about. A new network
	// just reaches it, unless the usual ones handed over to it. A flood of failing
	// requests from the usual ones, which a broken client sends, just does not.
	DefaultAlertScore = 0.24

	// DefaultThreshold is the score at which a key counts as compromised.
	DefaultThreshold = 0.7
)

// Indicator is one sign that a key is in the wrong hands.
type Indicator struct {
	Kind     string
	Severity float64 // from 0 to 1

	// Detail gives the evidence in a sentence. It never names an address or a
	// network, because an application can choose not to store those.
	Detail string

	// Listed says that the indicator rests on evidence from outside the key's
	// traffic: an unfamiliar source that is on a list of bad addresses.
	Listed bool

	// Sources are the unfamiliar addresses in the latest samples, if Kind is
	// UnusualLocation. They are never stored.
	Sources []netip.Addr
}

// Score returns the sum of weight × severity, at most 1. Each kind counts once,
// at its highest severity. A severity above 1 counts as 1, and one that is
// negative or NaN as 0.
func Score(indicators []Indicator) float64 {
	if len(indicators) == 0 { // as for nearly every key in a flush
		return 0
	}
	// Whole millionths add up to the same in any order, and to exactly the
	// threshold where the decimals do.
	const scale = 1e6
	parts := make(map[string]int64)
	for _, in := range indicators {
		part := math.Round(weight(in.Kind) * clamp(in.Severity, 1) * scale)
		parts[in.Kind] = max(parts[in.Kind], int64(part))
	}
	var sum int64
	for _, part := range parts {
		sum += part
	}
	return min(float64(sum)/scale, 1)
}

func weight(kind string) float64 {
	switch kind {
	case UnusualLocation:
		return 0.3
	case FailedRequests, IPReputation:
		return 0.25
	case HighFrequency:
		return 0.2
	default:
		return 0.1
	}
}

// clamp confines x to [0, limit], and takes NaN for 0.
func clamp(x, limit float64) float64 {
	if x > 0 {
		return min(x, limit)
	}
	return 0
}
