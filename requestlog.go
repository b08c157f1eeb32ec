package apikey

import (
	"context"
	"net/netip"
	"time"

	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/store"
)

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
	var before int64
	limit := m.pageLimit(q.Limit)
	filter := store.RequestFilter{
		KeyID: id, From: q.From, To: q.To, Endpoint: m.filterText("Endpoint", q.Endpoint),
		MinStatus: q.MinStatus, MaxStatus: q.MaxStatus, Limit: limit + 1,
	}
	m.readCursor(q.Cursor, &before, &filter.BeforeSeq)
	filter.BeforeTime = record.Instant(before).Time()
	m.checkRange(q.From, q.To)
	m.check(q.MinStatus == 0 || validStatus(q.MinStatus), "MinStatus", statusRule)
	m.check(q.MaxStatus == 0 || validStatus(q.MaxStatus), "MaxStatus", statusRule)
	m.check(q.MaxStatus == 0 || q.MaxStatus >= q.MinStatus, "MaxStatus", "must not be below MinStatus")
	if err := m.err(); err != nil {
		return nil, err
	}
	if _, err := s.readKey(ctx, id); err != nil {
		return nil, err
	}
	found, err := s.cfg.Store.Requests(ctx, filter)
	if err != nil {
		return nil, failed("read the request log", err)
	}
	return paginate(found, limit, s.openRequest, func(r *store.Request) string { return cursor(r.Time.UnixMicro(), r.Seq) })
}

func (s *Service) openRequest(stored *store.Request) (*LoggedRequest, error) {
	r, err := rollup.OpenRequest(s.ring, *stored)
	if err != nil {
		return nil, failed("read the request log", err)
	}
	return &LoggedRequest{
		Time: r.Time, Endpoint: r.Endpoint, Method: r.Method, Status: r.Status, Refusal: Reason(r.Refusal),
		Duration: time.Duration(r.Micros) * time.Microsecond, RequestBytes: r.BytesIn, ResponseBytes: r.BytesOut,
		ClientIP: r.Addr, Country: r.Country, UserAgent: r.UserAgent, Metadata: decodeMetadata(r.Metadata),
	}, nil
}
