package tests

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
)

func TestReportsWithoutTrafficHaveNoNullOrNaN(t *testing.T) {
	t.Parallel()
	n, ctx := newNode(t), t.Context()
	id := n.key().ID
	for _, q := range []apikey.UsageQuery{
		{}, {Period: apikey.PeriodHour}, {Period: apikey.PeriodMonth}, {From: noon, To: noon}, {To: noon}, {From: noon.AddDate(1, 0, 0)},
	} {
		for _, report := range []any{
			must(n.UsageStats(ctx, id, q)), must(n.KeyAnalytics(ctx, id, q)), must(n.UserKeyStats(ctx, "user-1", q)),
			must(n.UserKeyStats(ctx, "nobody", q)), must(n.RankKeys(ctx, apikey.RankQuery{UsageQuery: q})), must(n.RequestLog(ctx, id, apikey.RequestQuery{})),
		} {
			if encoded, err := json.Marshal(report); err != nil || bytes.Contains(encoded, []byte(":null")) || string(encoded) == "null" { // NaN is an error
				t.Errorf("%T for %+v: %v: %.500s", report, q, err, encoded)
			}
		}
	}
	equal(t, "default points of UsageStats", len(must(n.UsageStats(ctx, id, apikey.UsageQuery{})).Series), 30)
	equal(t, "default points of KeyAnalytics", len(must(n.KeyAnalytics(ctx, id, apikey.UsageQuery{})).Series), 7)
	equal(t, "exported rows", len(n.exportedDays(apikey.ExportQuery{})), 0)
}

func TestReportsNameInvalidFields(t *testing.T) {
	t.Parallel()
	n, ctx := newNode(t), t.Context()
	id := n.key().ID
	last := time.Date(9999, time.December, 31, 23, 0, 0, 0, time.UTC)
	for _, c := range []struct {
		q      apikey.UsageQuery
		fields []string
	}{
		{apikey.UsageQuery{Period: "year", Interval: "week", TopEndpoints: 257}, []string{"Period", "Interval", "TopEndpoints"}},
		{apikey.UsageQuery{Period: apikey.PeriodDay, From: noon, To: noon.Add(-1), TopEndpoints: -1}, []string{"Period", "To", "TopEndpoints"}},
		{apikey.UsageQuery{From: noon.AddDate(-2, 0, 0), Interval: apikey.Hourly}, []string{"Interval"}},
		{apikey.UsageQuery{From: noon.AddDate(-3000, 0, 0), To: last.Add(time.Hour)}, []string{"From", "To"}},
		{apikey.UsageQuery{From: last, To: last, Location: time.FixedZone("east", 7200)}, []string{"To"}},
	} {
		wantFields(t, errOf(n.UsageStats(ctx, id, c.q)), c.fields...)
		wantFields(t, errOf(n.KeyAnalytics(ctx, id, c.q)), c.fields...)
		wantFields(t, errOf(n.UserKeyStats(ctx, "user-1", c.q)), c.fields...)
	}
	wantFields(t, errOf(n.RankKeys(ctx, apikey.RankQuery{UsageQuery: apikey.UsageQuery{Period: "year"}, By: "name", Limit: 1001})), "Period", "By", "Limit")
	wantFields(t, n.ExportUsage(ctx, io.Discard, apikey.ExportQuery{Format: "xls", UserID: "\x00", From: noon, To: noon.Add(-1)}), "Format", "UserID", "To")
	wantFields(t, errOf(n.RequestLog(ctx, id, apikey.RequestQuery{Endpoint: "\xff", MinStatus: 1, Cursor: "?", Limit: -1})), "Endpoint", "MinStatus", "Cursor", "Limit")
	wantFields(t, errOf(n.RequestLog(ctx, id, apikey.RequestQuery{MinStatus: 500, MaxStatus: 400})), "MaxStatus")

	absent := "key_" + strings.Repeat("a", 26)
	for _, err := range []error{
		errOf(n.UsageStats(ctx, absent, apikey.UsageQuery{})), errOf(n.KeyAnalytics(ctx, absent, apikey.UsageQuery{})),
		errOf(n.RequestLog(ctx, absent, apikey.RequestQuery{})), n.ExportUsage(ctx, io.Discard, apikey.ExportQuery{KeyID: absent}),
	} {
		equal(t, "the error for an absent key", err, apikey.ErrNotFound)
	}
}

func TestReportsCountAnHourInTheRangeWhereItStarts(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	id := n.key().ID
	n.Clock.Advance(20 * time.Minute)
	n.trackUsage(id, apikey.Usage{})
	n.wantRecorded(id, 1)
	for q, want := range map[apikey.UsageQuery]int64{
		{From: noon, To: noon.Add(time.Minute)}:                           1,
		{From: noon.Add(-time.Hour), To: noon}:                            0,
		{From: noon.Add(time.Microsecond), To: noon.Add(2 * time.Hour)}:   0,
		{From: noon.Add(time.Nanosecond), To: noon.Add(30 * time.Minute)}: 1, // times count to the microsecond
		{From: noon}:              1,
		{To: noon.Add(time.Hour)}: 1,
	} {
		stats, inSeries := must(n.UserKeyStats(t.Context(), "user-1", q)), int64(0)
		for _, point := range must(n.UsageStats(t.Context(), id, q)).Series {
			inSeries += point.TotalRequests
		}
		equal(t, fmt.Sprintf("requests from %v to %v", q.From, q.To), [2]int64{stats.TotalRequests, inSeries}, [2]int64{want, want})
	}
}

func TestReportsShowNoTrendAgainstAPartlyDeletedRange(t *testing.T) {
	t.Parallel()
	for keep, want := range map[time.Duration]apikey.Trend{400 * reportDay: {Current: 12}, 800 * reportDay: {Current: 12, Previous: 12}} {
		n := newNode(t, func(c *apikey.Config) { c.Usage.Retention.Daily = keep })
		id := n.key().ID
		for months := range 24 {
			n.trackUsage(id, apikey.Usage{Time: noon.AddDate(0, -months, -1)})
		}
		check(t, n.Flush(t.Context()))
		check(t, n.Maintain(t.Context()))
		equal(t, "the trend of steady use", must(n.KeyAnalytics(t.Context(), id, apikey.UsageQuery{Period: apikey.PeriodMonth})).Trends.Requests, want)
	}
}

func TestRequestLogFiltersAndPages(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, backEnd setting) {
		n := newNode(t, backEnd)
		id, other := n.key().ID, n.key().ID
		minute := func(m int) time.Time { return noon.Add(time.Duration(m) * time.Minute) }
		for i := range 9 { // three at each time, so that pages end within a tie
			u := apikey.Usage{Time: minute(i / 3), Method: "GET", Endpoint: []string{"/a", "/b?x=1"}[i%2], Status: []int{200, 404, 500}[i%3], RequestBytes: int64(i)}
			n.trackUsage(id, u)
			n.trackUsage(other, u)
		}
		check(t, n.Flush(t.Context()))
		for q, want := range map[apikey.RequestQuery]string{
			{}:                                   "876543210",
			{From: minute(1)}:                    "876543",
			{From: minute(1), To: minute(2)}:     "543",
			{Endpoint: "GET /b"}:                 "7531",
			{Endpoint: "GET /%"}:                 "",
			{MinStatus: 404}:                     "875421",
			{MinStatus: 404, MaxStatus: 404}:     "741",
			{Endpoint: "GET /a", MaxStatus: 499}: "640",
		} {
			for _, q.Limit = range []int{0, 1, 2, 3} {
				var got string
				for _, r := range n.wholeRequestLog(id, q) {
					got += fmt.Sprint(r.RequestBytes)
				}
				equal(t, fmt.Sprintf("requests for %+v", q), got, want)
			}
		}

		first := must(n.RequestLog(t.Context(), id, apikey.RequestQuery{Limit: 4}))
		n.trackUsage(id, apikey.Usage{Time: minute(2)})
		check(t, n.Flush(t.Context()))
		rest := must(n.RequestLog(t.Context(), id, apikey.RequestQuery{Limit: 5, Cursor: first.NextCursor}))
		if len(first.Items) != 4 || len(rest.Items) != 5 || rest.Items[0].RequestBytes != 4 || rest.NextCursor != "" {
			t.Errorf("a new request shifted the pages: %+v, then %+v", first, rest)
		}
	})
}

func TestExportKeepsFormulasAsText(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	for text, formula := range map[string]bool{
		"=1+1": true, "+1+1": true, "-1+1": true, "@SUM(A1)": true, "＝1+1": true, `=A1,"=A2"`: true, "a=1+1": false, `a,"=b"`: false,
	} {
		key := must(n.CreateKey(t.Context(), text, keyRequest(func(r *apikey.CreateRequest) { r.Name = text })))
		n.trackUsage(key.ID, apikey.Usage{})
		check(t, n.Flush(t.Context()))
		cell := text
		if formula {
			cell = "'" + text
		}
		for format, want := range map[apikey.Format]string{apikey.CSV: cell, apikey.JSONLines: text} {
			row := n.exportedDays(apikey.ExportQuery{Format: format, KeyID: key.ID})[0]
			equal(t, "name and user in "+string(format), [2]string{row.Name, row.UserID}, [2]string{want, want})
		}
	}
	key := must(n.CreateKey(t.Context(), " \t=1+1", keyRequest()))
	n.trackUsage(key.ID, apikey.Usage{})
	check(t, n.Flush(t.Context()))
	equal(t, "a formula after spaces", n.exportedDays(apikey.ExportQuery{KeyID: key.ID})[0].UserID, "' \t=1+1")
}

func TestExportStreamsAndStops(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	for i := range 120 {
		key := must(n.CreateKey(t.Context(), fmt.Sprint("user-", i%2), keyRequest()))
		n.trackUsage(key.ID, apikey.Usage{Time: noon.Add(-reportDay)})
		n.trackUsage(key.ID, apikey.Usage{})
	}
	check(t, n.Flush(t.Context()))
	for _, format := range []apikey.Format{apikey.CSV, apikey.JSONLines} {
		equal(t, "rows", len(n.exportedDays(apikey.ExportQuery{Format: format})), 240)
		equal(t, "rows of one user and day", len(n.exportedDays(apikey.ExportQuery{Format: format, UserID: "user-1", From: noon})), 60)

		var out bytes.Buffer
		var done, written []int
		check(t, n.ExportUsage(t.Context(), &out, apikey.ExportQuery{Format: format, Progress: func(keys int) {
			done, written = append(done, keys), append(written, out.Len())
		}}))
		if !slices.Equal(done, []int{50, 100, 120}) || written[0] == 0 {
			t.Errorf("after %v keys, %v bytes were written", done, written)
		}

		ctx, cancel := context.WithCancel(t.Context())
		err := n.ExportUsage(ctx, io.Discard, apikey.ExportQuery{Format: format, Progress: func(int) { cancel() }})
		equal(t, "it stops when cancelled", errors.Is(err, context.Canceled), true)

		reader, closed := io.Pipe()
		check(t, reader.Close())
		for _, id := range []string{"", n.exportedDays(apikey.ExportQuery{})[0].KeyID} { // more than a buffer holds, and less
			err = n.ExportUsage(t.Context(), closed, apikey.ExportQuery{Format: format, KeyID: id})
			equal(t, "it reports the writer's error", errors.Is(err, io.ErrClosedPipe), true)
		}
	}
}
