package apikey

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/store"
)

// UsageConfig describes how usage is recorded.
type UsageConfig struct {
	// FlushInterval is the time between writes of usage, and so the most that
	// a killed process loses. Default 4 seconds; at most a minute.
	//
	// Accounts' units are stored within half a second, unless the application
	// sets a longer time here and leaves Billing.Durable off.
	FlushInterval time.Duration

	// AggregationInterval is the time between runs of [Service.Maintain].
	// Default 5 minutes.
	AggregationInterval time.Duration

	// RequestLogBuffer is how many records of the request log can wait for a
	// flush, half of them for one key. Further requests are counted but not
	// logged, and their keys cost the store more to write. Default 10,000.
	RequestLogBuffer int

	// Geolocator, if set, gives each client a country and region.
	Geolocator Geolocator

	// OmitClientAddresses keeps clients' addresses out of the store and the log.
	OmitClientAddresses bool

	Retention Retention
}

// Retention says how long records are kept. Lifetime totals, and the audit
// entries of changes to keys, are kept for ever.
type Retention struct {
	Requests time.Duration // the request log; default 7 days
	Hourly   time.Duration // figures by hour, which then become daily; default 90 days
	Daily    time.Duration // figures by day; default 400 days
	Events   time.Duration // audit entries about traffic; default 90 days
}

// Usage describes one admitted request. Its texts may hold any bytes: they are
// made valid, rid of secrets and cut to length.
type Usage struct {
	// Endpoint should be a route's pattern, and is cut at a "?" or 200 bytes.
	// If it starts with a slash, reports put Method in front.
	Endpoint string
	Method   string

	// Status is an HTTP status, by default 200. From 400 up it is a failure.
	Status int

	Duration      time.Duration // at most a year
	RequestBytes  int64
	ResponseBytes int64
	Time          time.Time // default now; at most a day ahead
	ClientIP      netip.Addr
	Country       string // two letters, for when a Geolocator does not know
	UserAgent     string

	// Metadata is kept in the request log. If it is not JSON, or over 2 KiB as
	// JSON, an entry "error" that says so is kept in its place.
	Metadata map[string]any
}

// Geolocator tells where an address is. Package geo/maxmind has one.
type Geolocator interface {
	// Locate returns an ISO 3166-1 country code and the name of a region, each
	// empty if unknown. It is called while usage is written, never for a request.
	Locate(netip.Addr) (country, region string)
}

// TrackUsage counts a request that neither [Middleware] nor [Result.Finish]
// has counted. It charges no limit and never waits for the store, so usage of
// an ID that no key has is dropped when it is written.
func (s *Service) TrackUsage(_ context.Context, keyID string, u Usage) error {
	if !record.IsKeyID(keyID) {
		return ErrNotFound
	}
	now := s.Now()
	if u.Time.IsZero() {
		u.Time = now
	}
	var m fieldErrors
	m.check(u.Status == 0 || validStatus(u.Status), "Status", statusRule)
	m.check(u.Duration >= 0 && u.Duration <= maxUsageDuration, "Duration", "must be from zero to a year")
	m.check(u.RequestBytes >= 0, "RequestBytes", "must not be negative")
	m.check(u.ResponseBytes >= 0, "ResponseBytes", "must not be negative")
	m.check(u.Time.Unix() > 0 && u.Time.Sub(now) <= day, "Time", "must be from 1970 to a day from now")
	if err := m.err(); err != nil {
		return err
	}
	leave, err := s.inFlight.Hold()
	if err != nil {
		return err
	}
	defer leave()
	r := u.record(&s.cfg)
	s.ledger.Record(&ledger.Key{KeyID: keyID}, new(ledger.Stripe), &r)
	return nil
}

const (
	statusRule       = "must be from 100 to 999"
	maxUsageDuration = 366 * day
)

func validStatus(status int) bool { return status >= 100 && status <= 999 }

// record returns the record of u, with any figure out of range put right.
func (u *Usage) record(cfg *Config) ledger.Record {
	r := ledger.Record{
		Time:      u.Time,
		Method:    u.Method,
		Route:     u.Endpoint,
		Status:    u.Status,
		Duration:  min(max(0, u.Duration), maxUsageDuration),
		BytesIn:   max(0, u.RequestBytes),
		BytesOut:  max(0, u.ResponseBytes),
		Addr:      u.ClientIP.Unmap().WithZone(""),
		Country:   cfg.countryCode(u.Country),
		UserAgent: u.UserAgent,
		Metadata:  usageMetadata(u.Metadata),
	}
	if !validStatus(r.Status) {
		r.Status = http.StatusOK
	}
	return r
}

// countryCode returns given in upper case if it can be a country's code. CDNs
// write "XX", "ZZ" or "T1" when they do not know.
func (c *Config) countryCode(given string) string {
	if len(given) != 2 || c.Disable.Geolocation {
		return ""
	}
	code := strings.ToUpper(given)
	notLetter := func(r rune) bool { return r < 'A' || r > 'Z' }
	twoLetters := len(code) == 2 && !strings.ContainsFunc(code, notLetter)
	if !twoLetters || code == "XX" || code == "ZZ" {
		return ""
	}
	return strings.Clone(code) // or it would keep the request's headers in memory
}

const maxUsageMetadataBytes = 2 << 10

func usageMetadata(metadata map[string]any) []byte {
	if len(metadata) == 0 {
		return nil
	}
	switch encoded, err := json.Marshal(metadata); {
	case err != nil:
		return []byte(`{"error":"the metadata was not JSON"}`)
	case len(encoded) > maxUsageMetadataBytes:
		return fmt.Appendf(nil, `{"error":"the metadata was over %d bytes"}`, maxUsageMetadataBytes)
	default:
		return []byte(secret.Redact(string(encoded)))
	}
}

// Flush writes the usage of all requests that have ended, and the audit entries
// and alerts that they gave rise to. The service does this by itself at each
// FlushInterval. After an error nothing is lost, and the next flush goes on.
func (s *Service) Flush(ctx context.Context) error { return s.flusher.Flush(ctx) }

// Maintain makes the statements of ended cycles final, folds old hourly figures
// into days, deletes what is past its [Retention], raises alerts for keys that
// expire soon, and delivers the alerts that are due. The service does this by
// itself at each AggregationInterval.
//
// It works in small steps, and leaves the store to another node that is at it.
func (s *Service) Maintain(ctx context.Context) error {
	if err := s.keys.Writable(); err != nil {
		return err
	}
	return fault.RunAll(ctx, s.upkeep...)
}

// LoggedRequest is one record of a key's request log.
type LoggedRequest struct {
	Time     time.Time `json:"time"`
	Endpoint string    `json:"endpoint"`
	Method   string    `json:"method,omitempty"`
	Status   int       `json:"status"`
	Refusal  Reason    `json:"refusal,omitempty"` // empty if it was admitted

	Duration      time.Duration `json:"durationNs"`
	RequestBytes  int64         `json:"requestBytes"`
	ResponseBytes int64         `json:"responseBytes"`

	// Cost is what it took from its quotas. It is zero for a refusal, and in
	// records from before costs were kept.
	Cost int64 `json:"cost,omitempty"`

	// Units is what it had spent of each meter when it ended.
	Units map[string]int64 `json:"units,omitempty"`

	ClientIP  netip.Addr     `json:"clientIp,omitzero"`
	Country   string         `json:"country,omitempty"`
	UserAgent string         `json:"userAgent,omitempty"`
	Metadata  map[string]any `json:"metadata,omitempty"`
}

// RequestQuery selects records of the request log. Fields left empty do not
// filter.
type RequestQuery struct {
	From, To             time.Time // From is included and To is not
	Endpoint             string    // as reports name it
	MinStatus, MaxStatus int       // both included

	Cursor string
	Limit  int // default 50, at most 1,000
}

// RequestLog returns a page of a key's recent requests, admitted and refused.
// Under heavy load it leaves some out, which [Service.Health] counts; reports
// do not rest on it.
func (s *Service) RequestLog(ctx context.Context, id string, q RequestQuery) (*Page[LoggedRequest], error) {
	if s.cfg.Disable.RequestLog {
		return nil, &DisabledError{Setting: "Disable.RequestLog"}
	}
	var m fieldErrors
	limit := m.pageLimit(q.Limit)
	filter := store.RequestFilter{
		KeyID:     id,
		From:      q.From,
		To:        q.To,
		Endpoint:  m.filterText("Endpoint", q.Endpoint),
		MinStatus: q.MinStatus,
		MaxStatus: q.MaxStatus,
		Limit:     limit + 1, // to learn whether another page follows
	}
	var before int64
	m.readCursor(q.Cursor, &before, &filter.BeforeSeq)
	filter.BeforeTime = record.Instant(before).Time()
	m.checkRange(q.From, q.To)
	m.check(q.MinStatus == 0 || validStatus(q.MinStatus), "MinStatus", statusRule)
	m.check(q.MaxStatus == 0 || validStatus(q.MaxStatus), "MaxStatus", statusRule)
	m.check(q.MaxStatus == 0 || q.MaxStatus >= q.MinStatus, "MaxStatus", "must not be below MinStatus")
	if err := m.err(); err != nil {
		return nil, err
	}
	if _, err := s.keys.Get(ctx, id); err != nil {
		return nil, err
	}
	found, err := s.ledger.Reader().Requests(ctx, filter)
	if err != nil {
		return nil, fault.In("read the request log", err)
	}
	return paginate(found, limit, loggedRequestOf, func(r *ledger.Logged) string { return cursor(r.Time.UnixMicro(), r.Seq) })
}

// loggedRequestOf has the shape that paginate asks for, and never fails.
func loggedRequestOf(r *ledger.Logged) (*LoggedRequest, error) {
	logged := &LoggedRequest{
		Time:          r.Time,
		Endpoint:      r.Endpoint,
		Method:        r.Method,
		Status:        r.Status,
		Refusal:       Reason(r.Refusal),
		Duration:      time.Duration(r.Micros) * time.Microsecond,
		RequestBytes:  r.BytesIn,
		ResponseBytes: r.BytesOut,
		Cost:          r.Cost,
		ClientIP:      r.Addr,
		Country:       r.Country,
		UserAgent:     r.UserAgent,
		Metadata:      decodeMetadata(r.Metadata),
	}
	if len(r.Units) > 0 {
		logged.Units = make(map[string]int64, len(r.Units))
	}
	for _, units := range r.Units {
		logged.Units[units.Meter] += units.Amount
	}
	return logged, nil
}
