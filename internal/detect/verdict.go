package detect

import (
	"fmt"
	"slices"
	"strings"
)

// Verdict is what to do about a key. A greater one is graver.
type Verdict int

// The verdicts.
const (
	Ignore      Verdict = iota
	Report              // the key goes on working
	ReportGrave         // the same, though its score reached the threshold
	Stop                // the key is marked compromised
)

// Rules turns indicators into verdicts.
type Rules struct {
	AlertScore float64
	Threshold  float64

	// StopOnTraffic lets a key's traffic stop it with no evidence from outside.
	// AlertOnly lets no traffic stop it, and overrides StopOnTraffic.
	StopOnTraffic bool
	AlertOnly     bool
}

// ForHost judges indicators that the application reported. They are evidence
// from outside, so the score alone decides.
func (r Rules) ForHost(indicators []Indicator) Verdict {
	switch score := Score(indicators); {
	case score >= r.Threshold:
		return Stop
	case score >= r.AlertScore:
		return Report
	default:
		return Ignore
	}
}

// ForTraffic judges indicators that a Profile derived. An owner's bad day can
// look like any theft, so by default it takes a listed address to stop the key.
func (r Rules) ForTraffic(indicators []Indicator) Verdict {
	verdict := r.ForHost(indicators)
	if verdict != Stop {
		return verdict
	}
	listed := slices.ContainsFunc(indicators, func(in Indicator) bool { return in.Listed })
	enoughEvidence := listed || r.StopOnTraffic
	if enoughEvidence && !r.AlertOnly {
		return Stop
	}
	return ReportGrave
}

// Summary gives the score and the kinds of indicator behind it, as the reason
// for a verdict.
func Summary(indicators []Indicator) string {
	kinds := make([]string, len(indicators))
	for i, in := range indicators {
		kinds[i] = in.Kind
	}
	slices.Sort(kinds)
	return fmt.Sprintf("risk score %.2f: %s", Score(indicators), strings.Join(slices.Compact(kinds), ", "))
}
