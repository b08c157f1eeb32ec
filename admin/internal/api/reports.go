package api

import (
	"net/http"

	"github.com/apikey/apikey"
)

func limits(c *call) (*apikey.RateLimit, error) {
	if err := c.parseQuery(); err != nil {
		return nil, err
	}
	return c.desk.Limits(c.ctx, c.id)
}

func (c *call) readKeyReportQuery() (q apikey.UsageQuery, err error) {
	err = c.readQuery(span(&q), params{"interval": text(&q.Interval), "topEndpoints": number(&q.TopEndpoints)})
	return q, err
}

func usage(c *call) (*apikey.UsageStats, error) {
	q, err := c.readKeyReportQuery()
	if err != nil {
		return nil, err
	}
	return c.desk.Usage(c.ctx, c.id, q)
}

func analytics(c *call) (*apikey.KeyAnalytics, error) {
	q, err := c.readKeyReportQuery()
	if err != nil {
		return nil, err
	}
	return c.desk.Analytics(c.ctx, c.id, q)
}

func userUsage(c *call) (*apikey.UserKeyStats, error) {
	var q apikey.UsageQuery
	if err := c.readQuery(span(&q), params{"interval": text(&q.Interval)}); err != nil {
		return nil, err
	}
	return c.desk.UserUsage(c.ctx, c.id, q)
}

func requestLog(c *call) (*apikey.Page[apikey.LoggedRequest], error) {
	var q apikey.RequestQuery
	if err := c.readQuery(between(&q.From, &q.To), paging(&q.Cursor, &q.Limit), params{
		"endpoint": text(&q.Endpoint), "minStatus": number(&q.MinStatus), "maxStatus": number(&q.MaxStatus),
	}); err != nil {
		return nil, err
	}
	return c.desk.Requests(c.ctx, c.id, q)
}

func auditLog(c *call) (*apikey.Page[apikey.AuditEntry], error) {
	var q apikey.AuditQuery
	if err := c.readQuery(between(&q.From, &q.To), paging(&q.Cursor, &q.Limit), params{
		"keyId": text(&q.KeyID), "userId": text(&q.UserID), "kind": list(&q.Kinds),
	}); err != nil {
		return nil, err
	}
	return c.desk.Audit(c.ctx, q)
}

func ranking(c *call) (*apikey.Page[apikey.KeyTraffic], error) {
	var q apikey.RankQuery
	if err := c.readQuery(span(&q.UsageQuery), params{"by": text(&q.By), "limit": number(&q.Limit)}); err != nil {
		return nil, err
	}
	keys, err := c.desk.Ranking(c.ctx, q)
	return &apikey.Page[apikey.KeyTraffic]{Items: keys}, err
}

func unitRanking(c *call) (*apikey.Page[apikey.KeyUnits], error) {
	var q apikey.UnitRankQuery
	if err := c.readQuery(span(&q.UsageQuery), params{"meter": text(&q.Meter), "limit": number(&q.Limit)}); err != nil {
		return nil, err
	}
	keys, err := c.desk.UnitRanking(c.ctx, q)
	return &apikey.Page[apikey.KeyUnits]{Items: keys}, err
}

func export(c *call) error {
	q := apikey.ExportQuery{Format: apikey.CSV}
	if err := c.readQuery(between(&q.From, &q.To), params{
		"format": text(&q.Format), "keyId": text(&q.KeyID), "userId": text(&q.UserID), "timeZone": zone(&q.Location),
		"units": boolean(&q.Units),
	}); err != nil {
		return err
	}
	file := &download{w: c.w, format: q.Format}
	err := c.desk.Export(c.ctx, file, q)
	switch {
	case err == nil:
		file.begin()
	case file.begun:
		c.desk.Explain(c.ctx, err)  // for the log
		panic(http.ErrAbortHandler) // so that part of a file cannot pass for all of it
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
