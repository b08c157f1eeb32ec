package compat

import (
	"database/sql"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store/postgres"
	"github.com/apikey/apikey/store/sqlite"
)

var write = flag.String("write", "", "keep what TestWrite stores in this new folder of testdata")

// TestWrite stores today's formats and opens them again.
func TestWrite(t *testing.T) {
	dir := t.TempDir()
	if *write != "" {
		dir = filepath.Join("testdata", *write)
		check(t, os.Mkdir(dir, 0o755))
	}
	t.Run("sqlite", func(t *testing.T) {
		store := must(sqlite.Open(t.Context(), filepath.Join(dir, sqliteFile)))
		db := must(sql.Open("sqlite", filepath.Join(dir, sqliteFile)+"?_pragma=busy_timeout(60000)"))
		populate(t, store, db, filepath.Join(dir, "sqlite.json"))
		check(t, errors.Join(db.Close(), store.Close()))
		openSQLite(t, dir)
	})
	t.Run("postgres", func(t *testing.T) {
		dsn := testserver.Database(t)
		store := must(postgres.Open(t.Context(), dsn))
		db := must(sql.Open("postgres", dsn))
		populate(t, store, db, filepath.Join(dir, "postgres.json"))
		check(t, errors.Join(db.Close(), store.Close()))
		dump := must(exec.CommandContext(t.Context(), pgDump(t), "--inserts", "--no-owner", "--no-privileges", dsn).Output())
		forPsql := regexp.MustCompile(`(?m)^(\\|--|SET transaction_timeout).*\n+`)
		check(t, os.WriteFile(filepath.Join(dir, dumpFile), forPsql.ReplaceAll(dump, nil), 0o644))
		openPostgres(t, dir)
	})
}

func pgDump(t *testing.T) string {
	path, err := exec.LookPath("pg_dump")
	if err != nil {
		testserver.Require(t, fmt.Errorf("pg_dump: %w", testserver.ErrNotInstalled))
	}
	return path
}

// populate stores keys in every state, under every hash and with and without
// encryption, with accounts, prices and journals. It then writes down what it reads back.
func populate(t *testing.T, store wholeStore, db *sql.DB, manifestPath string) {
	ctx, clock := apikey.WithActor(t.Context(), "operator"), apikeytest.NewClock(today.AddDate(0, 0, -100))
	var m manifest
	var svc *apikey.Service
	reopen := func(hash apikey.Hash, primary string) {
		if svc != nil {
			check(t, svc.Close(ctx))
		}
		cfg := config(store, clock)
		cfg.Hash, cfg.Security.Keyring.Primary = hash, primary
		svc = must(apikey.New(ctx, cfg))
	}
	use := func(secret string, status int) {
		result := must(svc.ValidateKey(ctx, apikey.ValidateRequest{
			Secret: secret, ClientIP: client, Require: []apikey.Permission{"cards:read"}, NamedLimits: []string{"ai"}, Cost: 2, UserAgent: "fixture/1",
		}))
		result.Finish(apikey.Usage{
			Endpoint: "/cards/{id}", Method: "GET", Status: status, Duration: time.Duration(status) * time.Millisecond,
			RequestBytes: 10, ResponseBytes: 200, Country: "SE", Metadata: map[string]any{"trace": "é"},
		})
	}
	create := func(name, tier string, edit func(*apikey.CreateRequest)) *apikey.IssuedKey {
		req := apikey.CreateRequest{
			Name: name, Description: "Für " + name, Tier: tier, Environment: apikey.Live, Roles: []string{"viewer"},
			AllowedIPs: []string{netip.PrefixFrom(client, 24).String()}, Metadata: map[string]any{"source": "fixture", "n": 1},
		}
		if edit != nil {
			edit(&req)
		}
		key := must(svc.CreateKey(ctx, "user-1", req))
		m.Secrets = append(m.Secrets, key.Secret)
		use(key.Secret, 200)
		return key
	}

	customers := beginAccounts(ctx, t, store, clock)
	reopen(apikey.HashSHA256, "")
	active := create("active", "solo", func(r *apikey.CreateRequest) {
		r.Permissions, r.Overrides = []apikey.Permission{"cards:*"}, apikey.Overrides{Total: new(int64(500)), Entitlements: map[string]int64{"seats": 3}}
	})
	create("expired", "solo", func(r *apikey.CreateRequest) { r.ExpiresAt, r.Environment = today.Add(-time.Hour), apikey.Test })
	check(t, svc.SuspendKey(ctx, create("suspended", "solo", nil).ID, "unpaid"))
	reopen(apikey.HashSHA512, "first")
	check(t, svc.RevokeKey(ctx, create("revoked", "solo", nil).ID, "left"))
	must(svc.DetectCompromise(ctx, create("compromised", "solo", nil).ID, []apikey.Indicator{
		{Kind: apikey.UnusualLocation, Severity: 1, Detail: "a new country"}, {Kind: apikey.IPReputation, Severity: 1}, {Kind: apikey.HighFrequency, Severity: 1},
	}))

	clock.Set(today.Add(-2 * time.Hour))
	reopen(apikey.HashHMAC, "second")
	rotated := create("rotated", "team", nil)
	m.Secrets = append(m.Secrets, must(svc.RegenerateKey(ctx, rotated.ID, apikey.RegenerateRequest{Grace: 24 * time.Hour})).Secret, "legacy_0123456789abcdef")
	check(t, must(svc.ImportKeys(ctx, apikey.ImportRequest{Rows: []apikey.ImportRow{{
		UserID: "user-2", Secret: "legacy_0123456789abcdef",
		CreateRequest: apikey.CreateRequest{Name: "imported", Tier: "solo", Environment: apikey.Live, Roles: []string{"viewer"}},
	}}}))[0].Err)
	must(svc.CreateKey(ctx, "user-3", apikey.CreateRequest{Name: "deleted", Tier: "solo", Environment: apikey.Live, Roles: []string{"viewer"}}))
	must(svc.DeleteUserKeys(ctx, "user-3"))
	must(svc.UpdateKey(ctx, active.ID, apikey.UpdateRequest{Description: new("edited")}))
	for _, status := range []int{200, 404, 500} {
		clock.Advance(time.Hour / 2)
		for _, secret := range m.Secrets {
			use(secret, status)
		}
	}
	check(t, svc.Flush(ctx))
	check(t, svc.Maintain(ctx)) // which folds the oldest hours into days

	continueAccounts(ctx, t, svc, customers)
	m.Secrets = append(m.Secrets, customers.live.Secret, customers.test.Secret, customers.gone.Secret)
	must(svc.SetKeyCaps(ctx, active.ID, apikey.Caps{PerDay: 150, Named: map[string]apikey.Quota{"ai": {PerMinute: 20}}}))
	check(t, svc.ResetRateLimits(ctx, rotated.ID))
	check(t, svc.Flush(ctx))
	fillJournal(ctx, t, store, db, clock, active, customers.live)

	check(t, svc.Close(ctx))
	m.Secrets = append(m.Secrets, sellAtPrices(ctx, t, store, db, clock).Secret)
	m.Priced = true

	clock.Set(today)
	svc = must(apikey.New(ctx, withPrices(config(store, clock))))
	m.Contents = must(json.Marshal(read(t, svc, m.Secrets)))
	check(t, svc.Close(ctx))
	check(t, os.WriteFile(manifestPath, append(must(json.Marshal(m)), '\n'), 0o644))
}
