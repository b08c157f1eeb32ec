package apikey

import (
	"bufio"
	"cmp"
	"context"
	"encoding/csv"
	"encoding/json"
	"io"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/apikey/apikey/store"
)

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

	// Progress, if set, is told from time to time how many keys are done.
	Progress func(keys int)
}

const exportKeys = 50 // read at a time

// ExportUsage writes one row for each key and day with traffic: the newest key
// first, and its days in order. Name and tier are the key's present ones. It
// holds only a few keys' usage at a time. After an error, what was written is
// incomplete.
func (s *Service) ExportUsage(ctx context.Context, w io.Writer, q ExportQuery) error {
	var m fieldErrors
	filter := store.KeyFilter{UserID: m.filterText("UserID", q.UserID), Limit: exportKeys}
	m.check(q.Format == "" || q.Format == CSV || q.Format == JSONLines, "Format", "must be csv or jsonl")
	m.checkRange(q.From, q.To)
	if err := m.err(); err != nil {
		return err
	}
	if q.KeyID != "" {
		if _, err := s.readKey(ctx, q.KeyID); err != nil {
			return err
		}
		filter.IDs = []string{q.KeyID}
	}

	write, flush := rowWriter(w, q.Format)
	done := 0
	err := s.eachPage(ctx, filter, func(keys []store.Key) error {
		ids := mapSlice(keys, func(k store.Key) string { return k.ID })
		buckets, err := s.readBuckets(ctx, store.BucketFilter{KeyIDs: ids, From: q.From, To: q.To, OmitData: true})
		if err != nil {
			return err
		}
		byKey := bucketsByKey(buckets)
		for i := range keys {
			for _, row := range daysOf(&keys[i], byKey[keys[i].ID], cmp.Or(q.Location, time.UTC)) {
				if err := write(&row); err != nil {
					return failed("write the export", err)
				}
			}
		}
		if done += len(keys); q.Progress != nil {
			q.Progress(done)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return failed("write the export", flush())
}

type exportRow struct {
	Date string `json:"date"`
	KeyTraffic
}

func daysOf(k *store.Key, buckets []store.Bucket, loc *time.Location) (rows []exportRow) {
	var sum store.Counts
	for i := range buckets {
		date := buckets[i].Start.In(loc).Format(time.DateOnly)
		if len(rows) == 0 || rows[len(rows)-1].Date != date {
			rows, sum = append(rows, exportRow{Date: date}), store.Counts{}
		}
		sum.Add(buckets[i].Counts)
		rows[len(rows)-1].KeyTraffic = keyTrafficOf(k, sum)
	}
	return rows
}

func rowWriter(w io.Writer, format Format) (write func(*exportRow) error, flush func() error) {
	if format == JSONLines {
		out := bufio.NewWriter(w)
		encoder := json.NewEncoder(out)
		return func(row *exportRow) error { return encoder.Encode(row) }, out.Flush
	}
	table := csv.NewWriter(w)
	_ = table.Write(csvHeader) // The table keeps an error for its next call.
	return func(row *exportRow) error { return table.Write(row.cells()) }, func() error {
		table.Flush()
		return table.Error()
	}
}

var csvHeader = []string{
	"date", "key_id", "name", "user_id", "tier", "total_requests", "successful_requests", "failed_requests",
	"refused_requests", "request_bytes", "response_bytes", "mean_response_time_ms",
}

func (r *exportRow) cells() []string {
	cells := []string{r.Date, r.KeyID, asText(r.Name), asText(r.UserID), asText(r.Tier)}
	for _, n := range []int64{r.TotalRequests, r.SuccessfulRequests, r.FailedRequests, r.RefusedRequests, r.RequestBytes, r.ResponseBytes} {
		cells = append(cells, strconv.FormatInt(n, 10))
	}
	return append(cells, strconv.FormatFloat(r.MeanResponseTime.Seconds()*1000, 'f', 3, 64))
}

// asText keeps a spreadsheet from running a cell as a formula. Some skip white
// space first, and some take the full-width signs for the usual ones.
func asText(cell string) string {
	first, _ := utf8.DecodeRuneInString(strings.TrimLeftFunc(cell, unicode.IsSpace))
	if strings.ContainsRune("=+-@＝＋－＠", first) {
		return "'" + cell
	}
	return cell
}
