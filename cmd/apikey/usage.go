package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/backend"
	"github.com/apikey/apikey/cmd/apikey/internal/display"
)

func (a *app) usageCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "usage [ID | --user USER]",
		Short: "Report on a key, on a user's keys, or on the busiest of all",
		Example: `  apikey usage key_… --period hour
  apikey usage --user user-1 --from 2030-01-01 --to 2030-02-01
  apikey usage --by errors
  apikey usage --meter tokens`,
	}
	var q apikey.RankQuery
	var bounds rangeFlags
	user := cmd.Flags().String("user", "", "report on the user with this `ID`")
	cmd.Flags().StringVar((*string)(&q.Period), "period", "", "hour (the last 24 hours), week (7 days), day (30 days; the default) or month (12 months)")
	cmd.Flags().StringVar((*string)(&q.By), "by", "requests", "rank all keys by requests, errors, refusals or cost")
	meter := cmd.Flags().String("meter", "", "rank all keys by what they spent of the meter with this `name`")
	cmd.Flags().IntVar(&q.Limit, "limit", 20, "how many keys of a ranking, or endpoints of a key, to list")
	bounds.register(cmd)
	cmd.Args = func(cmd *cobra.Command, ids []string) error {
		given := []bool{len(ids) > 0, *user != "", cmd.Flags().Changed("by"), *meter != ""}
		if first := slices.Index(given, true); slices.Contains(given[first+1:], true) {
			return errors.New("give only one of an ID, --user and --by, or --meter alone")
		}
		return keyIDs(0, 1)(cmd, ids)
	}
	cmd.RunE = a.action(func(ctx context.Context, ids []string) (err error) {
		q.Location = a.zone.get()
		q.From, q.To, err = bounds.read(a)
		if err != nil {
			return err
		}
		if q.Period == "" && q.From.IsZero() && q.To.IsZero() {
			q.Period = apikey.PeriodDay
		}
		svc, err := a.open(ctx, lenient)
		switch {
		case err != nil:
			return err
		case len(ids) > 0:
			q.TopEndpoints = q.Limit
			return a.keyUsage(ctx, svc, ids[0], q.UsageQuery)
		case *user != "":
			return a.userUsage(ctx, svc, *user, q.UsageQuery)
		case *meter != "" || q.By == "cost":
			return a.unitRanking(ctx, svc, apikey.UnitRankQuery{UsageQuery: q.UsageQuery, Meter: *meter, Limit: q.Limit})
		}
		return a.ranking(ctx, svc, q)
	})
	return cmd
}

func (a *app) keyUsage(ctx context.Context, svc *backend.Backend, id string, q apikey.UsageQuery) error {
	stats, err := svc.KeyAnalytics(ctx, id, q)
	if err != nil {
		return err
	}
	summary := a.summary(stats.Range, stats.Traffic, stats.Units)
	if stats.TotalRequests > 0 {
		summary.Row("p50, p95, p99", join([]string{milliseconds(stats.P50), milliseconds(stats.P95), milliseconds(stats.P99)}))
	}
	layout := map[apikey.Interval]string{apikey.Hourly: "2006-01-02 15:04", apikey.Daily: time.DateOnly, apikey.Monthly: "2006-01"}[stats.Interval]
	series := trafficTable("START")
	for _, p := range stats.Series {
		if p.TotalRequests+p.RefusedRequests > 0 {
			series.Row(trafficRow(p.Traffic, p.Start.Format(layout))...)
		}
	}
	endpoints := display.NewTable("ENDPOINT", "REQUESTS", "FAILED", "MEAN TIME")
	for _, e := range stats.Endpoints {
		endpoints.Row(e.Endpoint, atLeast(e.Requests, e.LowerBound), atLeast(e.FailedRequests, e.LowerBound), milliseconds(e.MeanResponseTime))
	}
	failures := display.NewTable("FAILED WITH", "REQUESTS")
	for _, e := range stats.Errors {
		failures.Row(strconv.Itoa(e.Status), atLeast(e.Requests, e.LowerBound))
	}
	refusals := display.NewTable("REFUSED FOR", "REQUESTS")
	for _, r := range stats.Refusals {
		refusals.Row(string(r.Reason), count(r.Requests))
	}
	advice := display.NewTable("RECOMMENDATION")
	for _, r := range stats.Recommendations {
		advice.Row(r.Message)
	}
	return show(a, stats, summary, series, endpoints, failures, refusals, advice)
}

func (a *app) userUsage(ctx context.Context, svc *backend.Backend, user string, q apikey.UsageQuery) error {
	stats, err := svc.UserKeyStats(ctx, user, q)
	if err != nil {
		return err
	}
	if stats.TotalKeys == 0 {
		return failure(exitNotFound, "user %q has no keys", user)
	}
	keys := trafficTable("ID", "NAME", "STATUS", "SHARE")
	for _, k := range stats.Keys {
		keys.Row(trafficRow(k.Traffic, k.KeyID, k.Name, string(k.Status), percent(k.Share))...)
	}
	advice := display.NewTable("ID", "RECOMMENDATION")
	for _, r := range stats.Recommendations {
		advice.Row(r.KeyID, r.Message)
	}
	return show(a, stats, a.summary(stats.Range, stats.Traffic, stats.Units), keys, advice)
}

func (a *app) ranking(ctx context.Context, svc *backend.Backend, q apikey.RankQuery) error {
	keys, err := svc.RankKeys(ctx, q)
	if err != nil {
		return err
	}
	if len(keys) == 0 && !a.json {
		a.note(fmt.Sprintf("No key had %s in that time.", q.By))
	}
	table := trafficTable("ID", "NAME", "USER", "TIER")
	for _, k := range keys {
		table.Row(trafficRow(k.Traffic, k.KeyID, k.Name, k.UserID, k.Tier)...)
	}
	return show(a, append([]apikey.KeyTraffic{}, keys...), table)
}

func (a *app) unitRanking(ctx context.Context, svc *backend.Backend, q apikey.UnitRankQuery) error {
	keys, err := svc.RankKeysByUnits(ctx, q)
	if err != nil {
		return err
	}
	if len(keys) == 0 && !a.json {
		a.note("No key spent any in that time.")
	}
	table := trafficTable("ID", "NAME", "USER", "TIER", "UNITS")
	for _, k := range keys {
		amount := atLeast(k.Units.Cost, k.Units.CostLowerBound)
		if q.Meter != "" {
			amount = atLeast(k.Units.Meters[q.Meter], k.Units.MetersLowerBound)
		}
		table.Row(trafficRow(k.Traffic, k.KeyID, k.Name, k.UserID, k.Tier, amount)...)
	}
	return show(a, keys, table)
}

// atLeast writes a count, and says so if it is only a lower bound.
func atLeast(n int64, lowerBound bool) string {
	if lowerBound {
		return "at least " + count(n)
	}
	return count(n)
}

func (a *app) summary(r apikey.Range, t apikey.Traffic, units apikey.Units) *display.Table {
	table := display.NewTable("From", a.when(r.From))
	table.Row("To", a.when(r.To))
	table.Row("Requests", count(t.TotalRequests))
	table.Row("Failed", count(t.FailedRequests))
	table.Row("Refused", count(t.RefusedRequests))
	if units.Cost != t.TotalRequests { // or it would say the same twice
		table.Row("Cost", atLeast(units.Cost, units.CostLowerBound))
	}
	for _, meter := range slices.Sorted(maps.Keys(units.Meters)) {
		table.Row("Meter "+meter, atLeast(units.Meters[meter], units.MetersLowerBound))
	}
	if t.TotalRequests > 0 {
		table.Row("Mean time", milliseconds(t.MeanResponseTime))
	}
	return table
}

func trafficTable(first ...string) *display.Table {
	return display.NewTable(append(first, "REQUESTS", "FAILED", "REFUSED", "MEAN TIME")...)
}

func trafficRow(t apikey.Traffic, first ...string) []string {
	var mean string
	if t.TotalRequests > 0 {
		mean = milliseconds(t.MeanResponseTime)
	}
	return append(first, count(t.TotalRequests), count(t.FailedRequests), count(t.RefusedRequests), mean)
}
