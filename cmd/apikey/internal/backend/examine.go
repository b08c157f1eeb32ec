package backend

import (
	"context"
	"fmt"

	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/doctor"
	"github.com/apikey/apikey/store/postgres"
	"github.com/apikey/apikey/store/sqlite"
)

// Examination is the outcome of examining an application's servers.
type Examination struct {
	Examined []string         `json:"examined"` // "sqlite" or "postgres", and "redis" if one is named
	Findings []doctor.Finding `json:"findings"`
	AtRisk   bool             `json:"atRisk"`
}

// Examine examines the database and the Redis that opts name, without migrating
// or starting a Service. A server that cannot be examined is a finding, so that
// the other is still reported on.
func Examine(ctx context.Context, opts Options) (*Examination, error) {
	db, err := locate(opts)
	if err != nil {
		return nil, err
	}
	client, err := redisOf(opts)
	if err != nil {
		return nil, err
	}
	if client != nil {
		defer func() { _ = client.Close() }() // Nothing was written that could be lost.
	}

	e := &Examination{Findings: []doctor.Finding{}}
	if db.postgres {
		e.add(ctx, "postgres", func(ctx context.Context) ([]doctor.Finding, error) { return postgres.Examine(ctx, db.name) })
	} else {
		e.add(ctx, "sqlite", func(ctx context.Context) ([]doctor.Finding, error) { return sqlite.Examine(ctx, db.name) })
	}
	if client != nil {
		e.add(ctx, "redis", rediscache.New(client, redisOptions(opts)...).Examine)
	}
	e.AtRisk = doctor.AtRisk(e.Findings)
	return e, ctx.Err()
}

func (e *Examination) add(ctx context.Context, server string, examine func(context.Context) ([]doctor.Finding, error)) {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	findings, err := examine(ctx)
	if err != nil {
		findings = append(findings, doctor.Finding{
			Code:    server + "_unreachable",
			AtRisk:  true,
			Problem: fmt.Sprintf("It could not be examined: %v", err),
			Remedy:  "Check the name or address, the credentials, and that the server is running.",
		})
	}
	e.Examined = append(e.Examined, server)
	e.Findings = append(e.Findings, findings...)
}
