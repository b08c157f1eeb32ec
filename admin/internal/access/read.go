package access

import (
	"context"
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/apikey/apikey"
)

// reportTimeout bounds the reads that the service leaves to their context.
const reportTimeout = 20 * time.Second

// redactKey takes out what is the application's or an operator's alone.
func (d *Desk) redactKey(k *apikey.Key) {
	if !d.Operator {
		k.StatusReason = ""
		clear(k.Metadata)
	}
}

// redactEntry leaves a user what happened to their key, without who of the
// staff did it, their notes, or the evidence that detection rests on.
func (d *Desk) redactEntry(e *apikey.AuditEntry) {
	if d.Operator || e.Actor == d.actor() {
		return
	}
	if e.Actor != apikey.SystemActor {
		e.Actor = "operator"
	}
	if e.Kind != apikey.AuditAccessDenied && e.Kind != apikey.AuditLimitExceeded { // whose reason is a code
		e.Reason = ""
	}
	e.Score, e.Indicators = 0, nil
	e.Changes = slices.DeleteFunc(e.Changes, func(c apikey.Change) bool { return c.Field == "metadata" })
}

func (d *Desk) shown(k *apikey.Key, err error) (*apikey.Key, error) {
	if err == nil {
		d.redactKey(k)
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
func (d *Desk) Key(ctx context.Context, id string) (*apikey.Key, error) {
	return d.shown(d.key(ctx, id))
}

// Keys returns a page of keys.
func (d *Desk) Keys(ctx context.Context, q apikey.KeyQuery) (page *apikey.Page[apikey.Key], err error) {
	if q.UserID, err = d.scope(q.UserID); err != nil {
		return nil, err
	}
	page, err = d.svc.ListKeys(ctx, q)
	return redactPage(page, d.redactKey), err
}

// Limits returns the state of a key's limits.
func (d *Desk) Limits(ctx context.Context, id string) (*apikey.RateLimit, error) {
	k, err := d.key(ctx, id)
	if err != nil {
		return nil, err
	}
	if !slices.ContainsFunc(d.svc.Tiers(), func(t apikey.Tier) bool { return t.Name == k.Tier }) {
		return nil, Refuse(http.StatusConflict, string(apikey.ReasonUnknownTier), "The key's tier no longer exists, so its requests are refused.")
	}
	return d.svc.CheckRateLimit(ctx, id)
}

// Usage reports the use of a key.
func (d *Desk) Usage(ctx context.Context, id string, q apikey.UsageQuery) (*apikey.UsageStats, error) {
	if _, err := d.key(ctx, id); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	return d.svc.UsageStats(ctx, id, q)
}

// Analytics reports the use of a key, and what can be made of it.
func (d *Desk) Analytics(ctx context.Context, id string, q apikey.UsageQuery) (*apikey.KeyAnalytics, error) {
	if _, err := d.key(ctx, id); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	return d.svc.KeyAnalytics(ctx, id, q)
}

// Requests returns a page of a key's request log.
func (d *Desk) Requests(ctx context.Context, id string, q apikey.RequestQuery) (*apikey.Page[apikey.LoggedRequest], error) {
	if _, err := d.key(ctx, id); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	page, err := d.svc.RequestLog(ctx, id, q)
	return redactPage(page, func(r *apikey.LoggedRequest) {
		if !d.Operator {
			r.Metadata = nil
		}
	}), err
}

// narrow is scope for a query that may also name a key. An operator may name
// one that was deleted.
func (d *Desk) narrow(ctx context.Context, userID, keyID string) (string, error) {
	if keyID != "" && !d.Operator {
		if _, err := d.key(ctx, keyID); err != nil {
			return "", err
		}
	}
	return d.scope(userID)
}

// Audit returns a page of the audit log.
func (d *Desk) Audit(ctx context.Context, q apikey.AuditQuery) (page *apikey.Page[apikey.AuditEntry], err error) {
	if q.UserID, err = d.narrow(ctx, q.UserID, q.KeyID); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	page, err = d.svc.AuditLog(ctx, q)
	return redactPage(page, d.redactEntry), err
}

// Export writes usage by key and day.
func (d *Desk) Export(ctx context.Context, w io.Writer, q apikey.ExportQuery) (err error) {
	if q.UserID, err = d.narrow(ctx, q.UserID, q.KeyID); err != nil {
		return err
	}
	return d.svc.ExportUsage(ctx, w, q)
}

// UserUsage reports on all of a user's keys.
func (d *Desk) UserUsage(ctx context.Context, userID string, q apikey.UsageQuery) (*apikey.UserKeyStats, error) {
	userID, err := d.scope(userID)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	return d.svc.UserKeyStats(ctx, userID, q)
}

// Ranking returns the keys of all users that have most of something.
func (d *Desk) Ranking(ctx context.Context, q apikey.RankQuery) ([]apikey.KeyTraffic, error) {
	if err := d.OperatorOnly("rank keys"); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	return d.svc.RankKeys(ctx, q)
}

// UnitRanking returns the keys of all users that spent most of a meter.
func (d *Desk) UnitRanking(ctx context.Context, q apikey.UnitRankQuery) ([]apikey.KeyUnits, error) {
	if err := d.OperatorOnly("rank keys"); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	return d.svc.RankKeysByUnits(ctx, q)
}
