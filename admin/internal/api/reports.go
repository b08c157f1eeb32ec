package api

import (
	"io"

	"github.com/apikey/apikey"
)

func limits(r *request) (*apikey.RateLimit, error) {
	if err := r.parseQuery(); err != nil {
		return nil, err
	}
	return r.session.Limits(r.ctx, r.id)
}

func (r *request) readKeyReportQuery() (q apikey.UsageQuery, err error) {
	err = r.readQuery(span(&q), params{"interval": text(&q.Interval), "topEndpoints": number(&q.TopEndpoints)})
	return q, err
}

func usage(r *request) (*apikey.UsageStats, error) {
	q, err := r.readKeyReportQuery()
	if err != nil {
		return nil, err
	}
	return r.session.Usage(r.ctx, r.id, q)
}

func analytics(r *request) (*apikey.KeyAnalytics, error) {
	q, err := r.readKeyReportQuery()
	if err != nil {
		return nil, err
	}
	return r.session.Analytics(r.ctx, r.id, q)
}

func userUsage(r *request) (*apikey.UserKeyStats, error) {
	var q apikey.UsageQuery
	if err := r.readQuery(span(&q), params{"interval": text(&q.Interval)}); err != nil {
		return nil, err
	}
	return r.session.UserUsage(r.ctx, r.id, q)
}

func traffic(r *request) (*apikey.ServiceTraffic, error) {
	var q apikey.UsageQuery
	if err := r.readQuery(span(&q), params{"interval": text(&q.Interval)}); err != nil {
		return nil, err
	}
	return r.session.Traffic(r.ctx, q)
}

func health(r *request) (*apikey.Health, error) {
	if err := r.parseQuery(); err != nil {
		return nil, err
	}
	h, err := r.session.Health()
	return &h, err
}

func requestLog(r *request) (*apikey.Page[apikey.LoggedRequest], error) {
	var q apikey.RequestQuery
	err := r.readQuery(between(&q.From, &q.To), paging(&q.Cursor, &q.Limit), params{
		"endpoint":  text(&q.Endpoint),
		"minStatus": number(&q.MinStatus),
		"maxStatus": number(&q.MaxStatus),
	})
	if err != nil {
		return nil, err
	}
	return r.session.Requests(r.ctx, r.id, q)
}

func auditLog(r *request) (*apikey.Page[apikey.AuditEntry], error) {
	var q apikey.AuditQuery
	err := r.readQuery(between(&q.From, &q.To), paging(&q.Cursor, &q.Limit), params{
		"keyId":  text(&q.KeyID),
		"userId": text(&q.UserID),
		"kind":   list(&q.Kinds),
	})
	if err != nil {
		return nil, err
	}
	return r.session.Audit(r.ctx, q)
}

func ranking(r *request) (*apikey.Page[apikey.KeyTraffic], error) {
	var q apikey.RankQuery
	if err := r.readQuery(span(&q.UsageQuery), params{"by": text(&q.By), "limit": number(&q.Limit)}); err != nil {
		return nil, err
	}
	keys, err := r.session.Ranking(r.ctx, q)
	return &apikey.Page[apikey.KeyTraffic]{Items: keys}, err
}

func unitRanking(r *request) (*apikey.Page[apikey.KeyUnits], error) {
	var q apikey.UnitRankQuery
	if err := r.readQuery(span(&q.UsageQuery), params{"meter": text(&q.Meter), "limit": number(&q.Limit)}); err != nil {
		return nil, err
	}
	keys, err := r.session.UnitRanking(r.ctx, q)
	return &apikey.Page[apikey.KeyUnits]{Items: keys}, err
}

func export(r *request) error {
	q := apikey.ExportQuery{Format: apikey.CSV}
	err := r.readQuery(between(&q.From, &q.To), params{
		"format":   text(&q.Format),
		"keyId":    text(&q.KeyID),
		"userId":   text(&q.UserID),
		"timeZone": zone(&q.Location),
		"units":    boolean(&q.Units),
	})
	if err != nil {
		return err
	}
	return r.sendFile("usage", q.Format, func(w io.Writer) error { return r.session.Export(r.ctx, w, q) })
}
