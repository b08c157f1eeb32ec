package access

import (
	"context"
	"io"
	"slices"
	"time"

	"github.com/apikey/apikey"
)

// reportTimeout bounds the reads that the service leaves to their context.
const reportTimeout = 20 * time.Second

// redactKey takes out what is the application's or an operator's alone.
func (s *Session) redactKey(k *apikey.Key) {
	if !s.Operator {
		k.StatusReason = ""
		clear(k.Metadata)
	}
}

// redactEntry leaves a user what happened to their key, without who of the
// staff did it, their notes, or the evidence that detection rests on.
func (s *Session) redactEntry(e *apikey.AuditEntry) {
	if s.Operator || s.isUser(e.Actor) {
		return
	}
	e.Actor = anonymous(e.Actor)
	reasonIsCode := e.Kind == apikey.AuditAccessDenied || e.Kind == apikey.AuditLimitExceeded
	if !reasonIsCode {
		e.Reason = ""
	}
	e.Score = 0
	e.Indicators = nil
	e.Changes = slices.DeleteFunc(e.Changes, func(c apikey.Change) bool { return c.Field == "metadata" })
}

// anonymous is what a user sees of an actor other than themselves.
func anonymous(actor string) string {
	if actor == apikey.SystemActor {
		return actor
	}
	return "operator"
}

// redacted passes on the outcome of a call that returns a key.
func (s *Session) redacted(k *apikey.Key, err error) (*apikey.Key, error) {
	if err == nil {
		s.redactKey(k)
	}
	return k, err
}

func redactPage[T any](page *apikey.Page[T], redact func(*T)) *apikey.Page[T] {
	if page != nil {
		for i := range page.Items {
			redact(&page.Items[i])
		}
	}
	return page
}

// Key returns a key.
func (s *Session) Key(ctx context.Context, id string) (*apikey.Key, error) {
	return s.redacted(s.key(ctx, id))
}

// Keys returns a page of keys.
func (s *Session) Keys(ctx context.Context, q apikey.KeyQuery) (page *apikey.Page[apikey.Key], err error) {
	if q.UserID, err = s.scope(q.UserID); err != nil {
		return nil, err
	}
	page, err = s.svc.ListKeys(ctx, q)
	return redactPage(page, s.redactKey), err
}

// Limits returns the state of a key's limits.
func (s *Session) Limits(ctx context.Context, id string) (*apikey.RateLimit, error) {
	k, err := s.key(ctx, id)
	if err != nil {
		return nil, err
	}
	if err := s.checkTierExists(k.Tier, "key"); err != nil {
		return nil, err
	}
	return s.svc.CheckRateLimit(ctx, id)
}

// Usage reports the use of a key.
func (s *Session) Usage(ctx context.Context, id string, q apikey.UsageQuery) (*apikey.UsageStats, error) {
	if _, err := s.key(ctx, id); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	return s.svc.UsageStats(ctx, id, q)
}

// Analytics reports the use of a key, and what can be made of it.
func (s *Session) Analytics(ctx context.Context, id string, q apikey.UsageQuery) (*apikey.KeyAnalytics, error) {
	if _, err := s.key(ctx, id); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	return s.svc.KeyAnalytics(ctx, id, q)
}

// Requests returns a page of a key's request log.
func (s *Session) Requests(ctx context.Context, id string, q apikey.RequestQuery) (*apikey.Page[apikey.LoggedRequest], error) {
	if _, err := s.key(ctx, id); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	page, err := s.svc.RequestLog(ctx, id, q)
	return redactPage(page, func(r *apikey.LoggedRequest) {
		if !s.Operator {
			r.Metadata = nil
		}
	}), err
}

// scopeWithKey is scope for a query that may also name a key. An operator may name
// one that was deleted.
func (s *Session) scopeWithKey(ctx context.Context, userID, keyID string) (string, error) {
	if keyID != "" && !s.Operator {
		if _, err := s.key(ctx, keyID); err != nil {
			return "", err
		}
	}
	return s.scope(userID)
}

// Audit returns a page of the audit log.
func (s *Session) Audit(ctx context.Context, q apikey.AuditQuery) (page *apikey.Page[apikey.AuditEntry], err error) {
	if q.UserID, err = s.scopeWithKey(ctx, q.UserID, q.KeyID); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	page, err = s.svc.AuditLog(ctx, q)
	return redactPage(page, s.redactEntry), err
}

// Export writes usage by key and day.
func (s *Session) Export(ctx context.Context, w io.Writer, q apikey.ExportQuery) (err error) {
	if q.UserID, err = s.scopeWithKey(ctx, q.UserID, q.KeyID); err != nil {
		return err
	}
	return s.svc.ExportUsage(ctx, w, q)
}

// UserUsage reports on all of a user's keys.
func (s *Session) UserUsage(ctx context.Context, userID string, q apikey.UsageQuery) (*apikey.UserKeyStats, error) {
	userID, err := s.scope(userID)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	return s.svc.UserKeyStats(ctx, userID, q)
}

// Ranking returns the keys of all users that have most of something.
func (s *Session) Ranking(ctx context.Context, q apikey.RankQuery) ([]apikey.KeyTraffic, error) {
	if err := s.OperatorOnly("rank keys"); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	return s.svc.RankKeys(ctx, q)
}

// UnitRanking returns the keys of all users that spent most of a meter.
func (s *Session) UnitRanking(ctx context.Context, q apikey.UnitRankQuery) ([]apikey.KeyUnits, error) {
	if err := s.OperatorOnly("rank keys"); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	return s.svc.RankKeysByUnits(ctx, q)
}
