package tests

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/apikey/apikey"
)

// This file works out reports from a list of requests, in the plainest way.

// sentRequest is a request as its client knows it.
type sentRequest struct {
	apikey.LoggedRequest
	key               *apikey.Key
	region            string
	permission, limit string

	// stored is the start of the hour, or of the day, that it is stored under.
	stored time.Time
	daily  bool
}

type sentRequests []*sentRequest

func (all sentRequests) where(keep func(*sentRequest) bool) (some sentRequests) {
	for _, r := range all {
		if keep(r) {
			some = append(some, r)
		}
	}
	return some
}

func (all sentRequests) between(from, to time.Time) sentRequests {
	return all.where(func(r *sentRequest) bool { return !r.stored.Before(from) && r.stored.Before(to) })
}

func (all sentRequests) admitted() sentRequests {
	return all.where(func(r *sentRequest) bool { return r.Refusal == "" })
}

func groupSent[K comparable](all sentRequests, by func(*sentRequest) K) map[K]sentRequests {
	groups := map[K]sentRequests{}
	for _, r := range all {
		k := by(r)
		groups[k] = append(groups[k], r)
	}
	return groups
}

func (all sentRequests) byKey() map[string]sentRequests {
	return groupSent(all, func(r *sentRequest) string { return r.key.ID })
}

// listSent groups requests by a name, unless that is zero, and describes the
// groups, largest first.
func listSent[K cmp.Ordered, Row any](all sentRequests, by func(*sentRequest) K, describe func(K, sentRequests) Row) []Row {
	var none K
	groups, rows := groupSent(all, by), []Row{}
	delete(groups, none)
	larger := func(a, b K) int { return cmp.Or(len(groups[b])-len(groups[a]), cmp.Compare(a, b)) }
	for _, name := range slices.SortedFunc(maps.Keys(groups), larger) {
		rows = append(rows, describe(name, groups[name]))
	}
	return rows
}

func (all sentRequests) traffic() (t apikey.Traffic) {
	var spent time.Duration
	for _, r := range all {
		switch {
		case r.Refusal != "":
			t.RefusedRequests++
			continue
		case r.Status < 400:
			t.SuccessfulRequests++
		default:
			t.FailedRequests++
		}
		t.TotalRequests++
		t.RequestBytes += r.RequestBytes
		t.ResponseBytes += r.ResponseBytes
		spent += r.Duration
	}
	if t.TotalRequests > 0 {
		t.MeanResponseTime = (spent / time.Duration(t.TotalRequests)).Truncate(time.Microsecond)
	}
	return t
}

func (all sentRequests) percentiles() apikey.Percentiles {
	var sorted []time.Duration
	for _, r := range all.admitted() {
		sorted = append(sorted, r.Duration)
	}
	if slices.Sort(sorted); len(sorted) == 0 {
		return apikey.Percentiles{}
	}
	at := func(percent int) time.Duration { return sorted[(len(sorted)*percent+99)/100-1] }
	return apikey.Percentiles{P50: at(50), P95: at(95), P99: at(99)}
}

// plainSeries is a Range with the starts of its points.
type plainSeries struct {
	apikey.Range
	starts []time.Time
}

// step numbers the hour, day or month that holds t.
func (s plainSeries) step(t time.Time) int64 {
	year, month, day := t.In(s.From.Location()).Date()
	switch s.Interval {
	case apikey.Hourly:
		return t.Unix() / 3600
	case apikey.Daily:
		return int64(year*10000 + int(month)*100 + day)
	default:
		return int64(year*100 + int(month))
	}
}

func newPlainSeries(from, to time.Time, interval apikey.Interval) plainSeries {
	s := plainSeries{Range: apikey.Range{From: from, To: to, Interval: interval}}
	for t := from; t.Before(to); t = t.Add(15 * time.Minute) {
		if t.Equal(from) && interval != apikey.Hourly || s.step(t) != s.step(t.Add(-time.Second)) {
			s.starts = append(s.starts, t)
		}
	}
	return s
}

func (all sentRequests) units() apikey.Units {
	units := apikey.Units{Meters: map[string]int64{}}
	for _, r := range all {
		units.Cost += r.Cost
	}
	return units
}

func (all sentRequests) usageStats(id string, s plainSeries, top int) *apikey.UsageStats {
	all = all.between(s.From, s.To)
	stats := &apikey.UsageStats{KeyID: id, Range: s.Range, Traffic: all.traffic(), Percentiles: all.percentiles(), Units: all.units()}
	stats.HoursLowerBound = slices.ContainsFunc(all, func(r *sentRequest) bool { return r.daily })
	steps := groupSent(all, func(r *sentRequest) int64 { return s.step(r.stored) })
	for _, start := range s.starts {
		some := steps[s.step(start)]
		stats.Series = append(stats.Series, apikey.UsagePoint{Start: start, Traffic: some.traffic(), Percentiles: some.percentiles()})
		stats.UnitSeries = append(stats.UnitSeries, apikey.UnitsPoint{Start: start, Units: some.units()})
	}
	hours := groupSent(all.where(func(r *sentRequest) bool { return !r.daily }), func(r *sentRequest) int { return r.stored.In(s.From.Location()).Hour() })
	for hour := range 24 {
		stats.Hours = append(stats.Hours, apikey.HourUsage{Hour: hour, Traffic: hours[hour].traffic()})
	}
	stats.Endpoints = listSent(all.admitted(), func(r *sentRequest) string { return r.Endpoint }, func(name string, some sentRequests) apikey.EndpointUsage {
		t := some.traffic()
		return apikey.EndpointUsage{Endpoint: name, Requests: t.TotalRequests, FailedRequests: t.FailedRequests, MeanResponseTime: t.MeanResponseTime}
	})
	stats.Endpoints = stats.Endpoints[:min(top, len(stats.Endpoints))]
	failed := all.where(func(r *sentRequest) bool { return r.Refusal == "" && r.Status >= 400 })
	stats.Errors = listSent(failed, func(r *sentRequest) int { return r.Status }, func(status int, some sentRequests) apikey.StatusCount {
		return apikey.StatusCount{Status: status, Requests: int64(len(some))}
	})
	stats.Refusals = listSent(all, func(r *sentRequest) apikey.Reason { return r.Refusal }, func(reason apikey.Reason, some sentRequests) apikey.ReasonCount {
		return apikey.ReasonCount{Reason: reason, Requests: int64(len(some))}
	})
	return stats
}

func plainRatio[N int64 | float64](part, whole N) float64 {
	if whole == 0 {
		return 0
	}
	return float64(part) / float64(whole)
}

func (all sentRequests) trends(r apikey.Range, now time.Time) apikey.Trends {
	passed := min(r.To.Sub(r.From), now.Truncate(time.Hour).Add(time.Hour).Sub(r.From))
	earlier := r.From.Add(-r.To.Sub(r.From))
	current, previous := all.between(r.From, r.To).traffic(), all.between(earlier, earlier.Add(passed)).traffic()
	trend := func(figure func(apikey.Traffic) float64) apikey.Trend {
		c, p := figure(current), figure(previous)
		return apikey.Trend{Current: c, Previous: p, Change: plainRatio(c-p, p)}
	}
	return apikey.Trends{
		Requests:  trend(func(t apikey.Traffic) float64 { return float64(t.TotalRequests) }),
		Latency:   trend(func(t apikey.Traffic) float64 { return t.MeanResponseTime.Seconds() }),
		ErrorRate: trend(func(t apikey.Traffic) float64 { return plainRatio(t.FailedRequests, t.TotalRequests) }),
	}
}

func (all sentRequests) keyAnalytics(stats *apikey.UsageStats, now time.Time) *apikey.KeyAnalytics {
	admitted := all.between(stats.From, stats.To).admitted()
	count := func(by func(*sentRequest) string) []apikey.NameCount {
		return listSent(admitted, by, func(name string, some sentRequests) apikey.NameCount {
			return apikey.NameCount{Name: name, Requests: int64(len(some))}
		})
	}
	report := &apikey.KeyAnalytics{
		UsageStats: *stats, SuccessRate: plainRatio(stats.SuccessfulRequests, stats.TotalRequests),
		Trends: all.trends(stats.Range, now), PeakHours: []apikey.HourUsage{},
		Countries:   count(func(r *sentRequest) string { return r.Country }),
		Regions:     count(func(r *sentRequest) string { return r.region }),
		Permissions: count(func(r *sentRequest) string { return r.permission }),
		NamedLimits: count(func(r *sentRequest) string { return r.limit }),
	}
	busier := func(a, b apikey.HourUsage) int { return cmp.Compare(b.TotalRequests, a.TotalRequests) }
	for _, hour := range slices.SortedStableFunc(slices.Values(stats.Hours), busier)[:3] {
		if hour.TotalRequests > 0 {
			report.PeakHours = append(report.PeakHours, hour)
		}
	}
	return report
}

func (all sentRequests) keyTraffic(k *apikey.Key) apikey.KeyTraffic {
	return apikey.KeyTraffic{KeyID: k.ID, Name: k.Name, UserID: k.UserID, Tier: k.Tier, Traffic: all.traffic()}
}

// userKeyStats takes keys with the newest first.
func (all sentRequests) userKeyStats(userID string, keys []*apikey.Key, s plainSeries, now time.Time) *apikey.UserKeyStats {
	all = all.where(func(r *sentRequest) bool { return r.key.UserID == userID })
	within := all.between(s.From, s.To)
	stats := &apikey.UserKeyStats{
		UserID: userID, Range: s.Range, Traffic: within.traffic(), Trends: all.trends(s.Range, now),
		Units: within.units(), KeyUnits: map[string]apikey.Units{},
		KeyCounts: map[apikey.Status]int{"active": 0, "suspended": 0, "compromised": 0, "revoked": 0, "expired": 0},
	}
	byKey := within.byKey()
	for _, k := range keys {
		if k.UserID == userID {
			t := byKey[k.ID].keyTraffic(k)
			stats.TotalKeys++
			stats.KeyUnits[k.ID] = byKey[k.ID].units()
			stats.KeyCounts[k.Status]++
			stats.Keys = append(stats.Keys, apikey.KeyShare{KeyTraffic: t, Status: k.Status, Share: plainRatio(t.TotalRequests, stats.TotalRequests)})
		}
	}
	slices.SortStableFunc(stats.Keys, func(a, b apikey.KeyShare) int { return cmp.Compare(b.TotalRequests, a.TotalRequests) })
	steps := groupSent(within, func(r *sentRequest) int64 { return s.step(r.stored) })
	for _, start := range s.starts {
		stats.Series = append(stats.Series, apikey.TrafficPoint{Start: start, Traffic: steps[s.step(start)].traffic()})
	}
	return stats
}

func (all sentRequests) ranking(by apikey.RankBy) []apikey.KeyTraffic {
	counted := all.where(func(r *sentRequest) bool {
		if r.Refusal != "" {
			return by == apikey.ByRefusals
		}
		return by == apikey.ByRequests || by == apikey.ByErrors && r.Status >= 400
	})
	byKey := all.byKey()
	return listSent(counted, func(r *sentRequest) string { return r.key.ID }, func(id string, some sentRequests) apikey.KeyTraffic {
		return byKey[id].keyTraffic(some[0].key)
	})
}

// exportedDay is a row of an export.
type exportedDay struct {
	Date string `json:"date"`
	apikey.KeyTraffic
}

// export takes keys with the newest first.
func (all sentRequests) export(keys []*apikey.Key, loc *time.Location) (rows []exportedDay) {
	byKey := all.byKey()
	for _, k := range keys {
		days := groupSent(byKey[k.ID], func(r *sentRequest) string { return r.stored.In(loc).Format(time.DateOnly) })
		for _, date := range slices.Sorted(maps.Keys(days)) {
			rows = append(rows, exportedDay{date, days[date].keyTraffic(k)})
		}
	}
	return rows
}
