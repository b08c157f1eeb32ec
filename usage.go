package apikey

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/apikey/apikey/internal/detect"
	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/internal/secret"
)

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
	if !isKeyID(keyID) {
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
	// A later time would be the key's last use until it came.
	m.check(u.Time.Unix() > 0 && u.Time.Sub(now) <= day, "Time", "must be from 1970 to a day from now")
	if err := m.err(); err != nil {
		return err
	}
	stripe := rand.Uint32()
	if !s.enter(stripe) {
		return ErrClosed
	}
	defer s.leave(stripe)
	s.ledger.Record(&ledger.Account{KeyID: keyID}, new(ledger.Lane), new(s.recordOf(&u)))
	return nil
}

const (
	statusRule       = "must be from 100 to 999"
	maxUsageDuration = 366 * day
)

func validStatus(status int) bool { return status >= 100 && status <= 999 }

func (s *Service) recordOf(u *Usage) ledger.Record {
	r := ledger.Record{
		Time: u.Time, Method: u.Method, Route: u.Endpoint, Status: u.Status,
		Duration: min(max(0, u.Duration), maxUsageDuration), BytesIn: max(0, u.RequestBytes), BytesOut: max(0, u.ResponseBytes),
		Addr: u.ClientIP.Unmap().WithZone(""), Country: s.countryCode(u.Country), UserAgent: u.UserAgent,
		Metadata: usageMetadata(u.Metadata),
	}
	if !validStatus(r.Status) {
		r.Status = http.StatusOK
	}
	return r
}

// countryCode returns given in upper case if it can be a country's code. CDNs
// write "XX", "ZZ" or "T1" when they do not know.
func (s *Service) countryCode(given string) string {
	if len(given) != 2 || s.cfg.Disable.Geolocation {
		return ""
	}
	code := strings.ToUpper(given)
	if len(code) != 2 || code == "XX" || code == "ZZ" || strings.ContainsFunc(code, func(r rune) bool { return r < 'A' || r > 'Z' }) {
		return ""
	}
	return strings.Clone(code)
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

func (s *Service) newLedger() *ledger.Ledger {
	usage, security, off := s.cfg.Usage, s.cfg.Security, s.cfg.Disable
	cfg := ledger.Config{
		Store: s.cfg.Store, Ring: s.ring, Logger: s.cfg.Logger, Now: s.Now,
		OmitAddresses: usage.OmitClientAddresses, Written: s.noteFindings,
	}
	if !off.RequestLog {
		cfg.LogBuffer = usage.RequestLogBuffer
	}
	if usage.Geolocator != nil && !off.Geolocation {
		cfg.Locate = usage.Geolocator.Locate
	}
	if !off.Detection {
		cfg.Detection = &detect.Policy{MinAge: security.MinHistory, MinRequests: security.MinRequests}
	}
	if security.Reputation != nil {
		cfg.Reputation = security.Reputation.Risk
	}
	return ledger.New(cfg)
}

// Flush writes the usage of all requests that have ended, and the audit entries
// and alerts that they gave rise to. The service does this by itself at each
// FlushInterval. After an error nothing is lost, and the next flush goes on.
func (s *Service) Flush(ctx context.Context) error {
	err := failed("write usage", s.countFault(s.ledger.Flush(ctx)))
	if err == nil {
		err = s.flushEvents(ctx)
	}
	if err == nil {
		s.flushErr.Store(nil)
	} else if ctx.Err() == nil && s.flushErr.Swap(&err) == nil {
		s.cfg.Logger.Error("apikey: usage is waiting in memory until it can be written", "error", err)
	}
	return err
}

func (s *Service) flushEvents(ctx context.Context) error {
	return inTurn(ctx, s.eventTurn, func() error {
		s.actOnFindings(ctx)
		s.auditInvalidAttempts()
		ctx, cancel := context.WithTimeout(ctx, s.callTimeout())
		defer cancel()
		alerts, err := s.outbox.Flush(ctx)
		if alerts > 0 {
			s.wakeDelivery()
		}
		return failed("write events", s.countFault(err))
	})
}

func (s *Service) flushLoop(ctx context.Context) {
	tick := time.NewTicker(s.cfg.Usage.FlushInterval)
	defer tick.Stop()
	for crowded := s.ledger.Crowded(); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		case <-crowded:
		}
		if crowded = s.ledger.Crowded(); s.Flush(ctx) != nil {
			crowded = nil // haste will not mend the store
		}
	}
}
