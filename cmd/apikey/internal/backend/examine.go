package backend

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/pgcache"
	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/doctor"
	"github.com/apikey/apikey/internal/checkup"
	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/seal"
	"github.com/apikey/apikey/store"
	"github.com/apikey/apikey/store/postgres"
	"github.com/apikey/apikey/store/sqlite"
)

// Examination is the outcome of examining an application's servers.
type Examination struct {
	Examined []string         `json:"examined"` // "sqlite" or "postgres", and "redis" if one is named
	Findings []doctor.Finding `json:"findings"`
	AtRisk   bool             `json:"atRisk"`

	// Rates is in words, by tier and meter, so that a mistaken scale shows.
	Rates map[string]map[string]string `json:"rates,omitempty"`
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
	// The tables can be read only if the database is reachable and has this version's schema.
	unreadable := func(f doctor.Finding) bool {
		return strings.HasSuffix(f.Code, "_unreachable") || strings.HasPrefix(f.Code, "schema_") || f.Code == "postgres_standby"
	}
	if !slices.ContainsFunc(e.Findings, unreadable) {
		e.Findings = append(e.Findings, e.examineTables(ctx, opts)...)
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

// defaultFinalAfter stands in for the application's setting, which the command does not have.
const defaultFinalAfter = 15 * time.Minute

// examineTables notes the rates. It looks for overdue work, for accounts on tiers that the
// settings lack, for nodes that do not share limits, and at the cache in PostgreSQL if
// nodes use that.
func (e *Examination) examineTables(ctx context.Context, opts Options) []doctor.Finding {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	failed := func(err error) []doctor.Finding {
		return []doctor.Finding{{
			Code:    "upkeep_unknown",
			Problem: fmt.Sprintf("Overdue work could not be looked for: %v", err),
			Remedy:  "Check the configuration, and the rights to read the tables.",
		}}
	}
	cfg, err := opts.Settings.Service()
	if err != nil {
		return failed(err)
	}
	db, err := openStore(ctx, opts)
	if err != nil {
		return failed(err)
	}
	defer func() { _ = db.Close() }() // Nothing was written that could be lost.

	e.Rates, err = ratesToShow(ctx, db, cfg.Tiers)
	if err != nil {
		return failed(err)
	}
	tiers := cfg.Tiers
	if len(tiers) == 0 {
		tiers = apikey.DefaultTiers()
	}
	upkeep := checkup.Upkeep{
		Store:      db,
		Ring:       seal.Ring{Keys: cfg.Security.Keyring.Keys},
		Now:        time.Now,
		Tiers:      collect.Map(tiers, func(t apikey.Tier) string { return t.Name }),
		FinalAfter: defaultFinalAfter,
		// Without the application's retention, only records that carry their own expiry tell.
		Cutoffs: func(now time.Time) store.Cutoffs { return store.Cutoffs{Events: now} },
		Alerts:  true,
	}
	if opts.Clock != nil {
		upkeep.Now = opts.Clock.Now
	}
	examiners := []doctor.Examiner{upkeep, checkup.NewSharing(db, func() string { return "" }, upkeep.Now)}
	if onPostgres, ok := db.(*postgres.Store); ok {
		inUse, err := usesPgcache(ctx, onPostgres)
		if err != nil {
			return failed(err)
		}
		if inUse {
			examiners = append(examiners, pgcache.New(onPostgres))
		}
	}
	findings, err := doctor.Examine(ctx, examiners...)
	if err != nil {
		return failed(err)
	}
	for i := range findings {
		switch f := &findings[i]; {
		case f.Code == "alerts_overdue":
			f.AtRisk = false // The application may have no handler.
		case f.Code == "unknown_tier" && len(cfg.Tiers) == 0:
			f.AtRisk = false
			f.Remedy = "Give the application's tiers with --config, so that they can be checked."
		}
	}
	return findings
}
