package api

import (
	"net/http"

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
	file := &download{w: r.w, format: q.Format}
	err = r.session.Export(r.ctx, file, q)
	switch {
	case err == nil:
		file.begin()
	case file.begun:
		// Explain logs the error. Breaking the connection keeps part of a file
		// from passing for all of it.
		r.session.Explain(r.ctx, err)
		panic(http.ErrAbortHandler)
	}
	return err
}

// download puts off its headers until there is something to send, so that an
// early error can still be answered as a problem.
type download struct {
	w      http.ResponseWriter
	format apikey.Format
	begun  bool
}

func (d *download) begin() {
	if d.begun {
		return
	}
	d.begun = true
	mediaType := "text/csv; charset=utf-8"
	if d.format == apikey.JSONLines {
		mediaType = "application/jsonl"
	}
	d.w.Header().Set("Content-Type", mediaType)
	d.w.Header().Set("Content-Disposition", `attachment; filename="usage.`+string(d.format)+`"`)
}

func (d *download) Write(p []byte) (int, error) {
	d.begin()
	return d.w.Write(p)
}
