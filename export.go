package apikey

import (
	"bufio"
	"cmp"
	"context"
	"encoding/csv"
	"encoding/json"
	"io"
	"slices"
	"strconv"
	"time"

	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/store"
)

// RankBy is a figure that keys can be ranked by.
type RankBy string

// The rankings.
const (
	ByRequests RankBy = "requests"
	ByErrors   RankBy = "errors"
	ByRefusals RankBy = "refusals"
)

var rankings = map[RankBy]store.RankBy{ByRequests: store.ByRequests, ByErrors: store.ByFailed, ByRefusals: store.ByRefused}

// RankQuery describes a ranking.
type RankQuery struct {
	UsageQuery        // default PeriodDay
	By         RankBy // default ByRequests
	Limit      int    // default 50, at most 1,000
}

// KeyTraffic is the traffic of one key among several.
type KeyTraffic struct {
	KeyID  string `json:"keyId"`
	Name   string `json:"name"`
	UserID string `json:"userId"`
	Tier   string `json:"tier"`
	Traffic
}

func keyTrafficOf(k *store.Key, counts store.Counts) KeyTraffic {
	return KeyTraffic{k.ID, k.Name, k.UserID, k.Tier, trafficOf(counts)}
}

// RankKeys returns the keys of the whole service that have most of something,
// highest first. Keys that have none are left out.
func (s *Service) RankKeys(ctx context.Context, q RankQuery) ([]KeyTraffic, error) {
	var m fieldErrors
	filter := store.RankFilter{By: rankings[cmp.Or(q.By, ByRequests)], Limit: m.pageLimit(q.Limit)}
	m.check(filter.By != "", "By", "must be requests, errors or refusals")
	sp, err := s.spanOf(q.UsageQuery, PeriodDay, m...)
	if err != nil {
		return nil, err
	}
	filter.From = sp.From
	filter.To = sp.To
	places, err := s.ledger.Reader().RankKeys(ctx, filter)
	if err != nil {
		return nil, fault.In("rank keys", err)
	}
	ranking := []KeyTraffic{}
	if len(places) == 0 {
		return ranking, nil
	}
	keys, err := s.keys.Find(ctx, store.KeyFilter{IDs: collect.Map(places, func(p store.KeyCounts) string { return p.KeyID })})
	if err != nil {
		return nil, err
	}
	byID := make(map[string]*store.Key, len(keys))
	for i := range keys {
		byID[keys[i].ID] = &keys[i]
	}
	for _, place := range places {
		if k := byID[place.KeyID]; k != nil { // or else just deleted
			ranking = append(ranking, keyTrafficOf(k, place.Counts))
		}
	}
	return ranking, nil
}

// UnitRankQuery describes a ranking by units.
type UnitRankQuery struct {
	UsageQuery        // default PeriodDay
	Meter      string // if empty, keys are ranked by Units.Cost
	Limit      int    // default 50, at most 1,000
}

// KeyUnits is the traffic and the units of one key among several.
type KeyUnits struct {
	KeyTraffic
	Units Units `json:"units"`
}

// RankKeysByUnits returns the keys of the whole service that spent most of a
// meter, highest first. Keys that spent none are left out. It reads the usage
// of every key, a few at a time, so it takes about as long as an export.
func (s *Service) RankKeysByUnits(ctx context.Context, q UnitRankQuery) ([]KeyUnits, error) {
	var m fieldErrors
	limit := m.pageLimit(q.Limit)
	m.check(q.Meter == "" || text.IsName(q.Meter), "Meter", text.NameRule)
	sp, err := s.spanOf(q.UsageQuery, PeriodDay, m...)
	if err != nil {
		return nil, err
	}
	amount := func(k KeyUnits) int64 {
		if q.Meter == "" {
			return k.Units.Cost
		}
		return k.Units.Meters[q.Meter]
	}
	order := func(a, b KeyUnits) int {
		return cmp.Or(cmp.Compare(amount(b), amount(a)), cmp.Compare(a.KeyID, b.KeyID))
	}

	ranking := []KeyUnits{}
	within := store.BucketFilter{From: sp.From, To: sp.To}
	err = s.eachKeyUsage(ctx, store.KeyFilter{}, within, nil, func(k *store.Key, buckets []store.Bucket) error {
		units, err := unitsIn(buckets)
		place := KeyUnits{keyTrafficOf(k, sumOf(buckets)), units}
		if err != nil || amount(place) == 0 {
			return err
		}
		at, _ := slices.BinarySearchFunc(ranking, place, order)
		ranking = slices.Insert(ranking, at, place)
		ranking = ranking[:min(len(ranking), limit)]
		return nil
	})
	if err != nil {
		return nil, err
	}
	return ranking, nil
}

// usagePage is how many keys have their usage in memory at a time.
const usagePage = 50

// eachKeyUsage visits the matching keys, newest first, each with its matching
// buckets. Progress may be nil.
func (s *Service) eachKeyUsage(ctx context.Context, keys store.KeyFilter, within store.BucketFilter,
	progress func(keys int), visit func(*store.Key, []store.Bucket) error,
) error {
	keys.Limit = usagePage
	done := 0
	return s.keys.EachPage(ctx, keys, func(page []store.Key) error {
		within.KeyIDs = collect.Map(page, func(k store.Key) string { return k.ID })
		buckets, err := s.ledger.Reader().Buckets(ctx, within)
		if err != nil {
			return err
		}
		byKey := ledger.ByKey(buckets)
		for i := range page {
			if err := visit(&page[i], byKey[page[i].ID]); err != nil {
				return err
			}
		}
		done += len(page)
		if progress != nil {
			progress(done)
		}
		return nil
	})
}

// Format is a kind of file.
type Format string

// The formats of an export.
const (
	// CSV has a header. A text that a spreadsheet would take for a formula
	// gets an apostrophe in front.
	CSV Format = "csv"

	// JSONLines has the fields of a [KeyTraffic], and "date".
	JSONLines Format = "jsonl"
)

// ExportQuery describes an export. Fields left empty do not filter.
type ExportQuery struct {
	Format Format // default CSV
	KeyID  string
	UserID string

	// From, To and Location are as in [UsageQuery].
	From, To time.Time
	Location *time.Location

	// Units adds each day's [Units]. JSON Lines gains the field "units". CSV
	// gains the columns "cost", "units" (a JSON object by meter) and
	// "units_lower_bound", after the others.
	Units bool

	// Progress, if set, is told from time to time how many keys are done.
	Progress func(keys int)
}

// ExportUsage writes one row for each key and day with traffic: the newest key
// first, and its days in order. Name and tier are the key's present ones. It
// holds only a few keys' usage at a time. After an error, what was written is
// incomplete.
func (s *Service) ExportUsage(ctx context.Context, w io.Writer, q ExportQuery) error {
	var m fieldErrors
	filter := store.KeyFilter{UserID: m.filterText("UserID", q.UserID)}
	m.check(q.Format == "" || q.Format == CSV || q.Format == JSONLines, "Format", "must be csv or jsonl")
	m.checkRange(q.From, q.To)
	if err := m.err(); err != nil {
		return err
	}
	if q.KeyID != "" {
		if _, err := s.keys.Get(ctx, q.KeyID); err != nil {
			return err
		}
		filter.IDs = []string{q.KeyID}
	}

	out := newExportWriter(w, q)
	location := cmp.Or(q.Location, time.UTC)
	within := store.BucketFilter{From: q.From, To: q.To, OmitData: !q.Units}
	err := s.eachKeyUsage(ctx, filter, within, q.Progress, func(k *store.Key, buckets []store.Bucket) error {
		for len(buckets) > 0 {
			date, n := firstDate(buckets, location)
			row := exportRow{Date: date, KeyTraffic: keyTrafficOf(k, sumOf(buckets[:n]))}
			if q.Units {
				units, err := unitsIn(buckets[:n])
				if err != nil {
					return err
				}
				row.Units = &units
			}
			if err := out.write(&row); err != nil {
				return fault.In("write the export", err)
			}
			buckets = buckets[n:]
		}
		return nil
	})
	if err != nil {
		return err
	}
	return fault.In("write the export", out.flush())
}

// firstDate returns the date of the first bucket, and how many start on it.
func firstDate(buckets []store.Bucket, loc *time.Location) (date string, n int) {
	dateOf := func(i int) string { return buckets[i].Start.In(loc).Format(time.DateOnly) }
	date = dateOf(0)
	for n < len(buckets) && dateOf(n) == date {
		n++
	}
	return date, n
}

type exportRow struct {
	Date string `json:"date"`
	KeyTraffic
	Units *Units `json:"units,omitempty"`
}

// exportWriter writes rows in one Format.
type exportWriter struct {
	write func(*exportRow) error
	flush func() error
}

func newExportWriter(w io.Writer, q ExportQuery) exportWriter {
	if q.Format == JSONLines {
		out := bufio.NewWriter(w)
		encoder := json.NewEncoder(out)
		return exportWriter{write: func(row *exportRow) error { return encoder.Encode(row) }, flush: out.Flush}
	}
	header := csvHeader
	if q.Units {
		header = slices.Concat(header, []string{"cost", "units", "units_lower_bound"})
	}
	table := csv.NewWriter(w)
	_ = table.Write(header) // The table keeps an error for its next call.
	return exportWriter{
		write: func(row *exportRow) error { return table.Write(row.cells()) },
		flush: func() error {
			table.Flush()
			return table.Error()
		},
	}
}

var csvHeader = []string{
	"date", "key_id", "name", "user_id", "tier", "total_requests", "successful_requests", "failed_requests",
	"refused_requests", "request_bytes", "response_bytes", "mean_response_time_ms",
}

func (r *exportRow) cells() []string {
	cells := []string{r.Date, r.KeyID, text.Cell(r.Name), text.Cell(r.UserID), text.Cell(r.Tier)}
	for _, n := range []int64{r.TotalRequests, r.SuccessfulRequests, r.FailedRequests, r.RefusedRequests, r.RequestBytes, r.ResponseBytes} {
		cells = append(cells, strconv.FormatInt(n, 10))
	}
	cells = append(cells, strconv.FormatFloat(r.MeanResponseTime.Seconds()*1000, 'f', 3, 64))
	if r.Units == nil {
		return cells
	}
	meters, _ := json.Marshal(r.Units.Meters) // which cannot fail for names and numbers
	lowerBound := r.Units.CostLowerBound || r.Units.MetersLowerBound
	return append(cells, strconv.FormatInt(r.Units.Cost, 10), string(meters), strconv.FormatBool(lowerBound))
}
