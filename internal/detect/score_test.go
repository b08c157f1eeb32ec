package detect

import (
	"math"
	"slices"
	"testing"
)

func TestScore(t *testing.T) {
	of := func(kind string, severity float64) Indicator { return Indicator{Kind: kind, Severity: severity} }
	all := []Indicator{of(UnusualLocation, 1), of(HighFrequency, 1), of(FailedRequests, 1), of(IPReputation, 1)}
	for name, tt := range map[string]struct {
		indicators []Indicator
		want       float64
	}{
		"none":                  {nil, 0},
		"weighted":              {[]Indicator{of(UnusualLocation, 0.5), of(HighFrequency, 0.1)}, 0.17},
		"exactly the threshold": {all[1:], DefaultThreshold},
		"each kind once":        {[]Indicator{of(IPReputation, 0.2), of(IPReputation, 0.8), of(IPReputation, 0.4)}, 0.2},
		"other kinds":           {[]Indicator{of("a", 1), of("b", 0.5), of("a", 1)}, 0.15},
		"capped":                {slices.Concat(all, []Indicator{of("a", 1)}), 1},
		"out of range":          {[]Indicator{of("a", math.NaN()), of("b", -1), of("c", math.Inf(1))}, 0.1},
		"worst short of a takeover": {[]Indicator{
			of(UnusualLocation, newCountry), of(HighFrequency, trafficCap),
			of(FailedRequests, trafficCap), of(IPReputation, reputationCap),
		}, 0.675},
	} {
		if got := Score(tt.indicators); got != tt.want {
			t.Errorf("%s: Score = %v, want %v", name, got, tt.want)
		}
	}
}
