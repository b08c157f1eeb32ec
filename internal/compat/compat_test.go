package compat

import (
	"bytes"
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store/postgres"
	"github.com/apikey/apikey/store/sqlite"
)

func TestMain(m *testing.M) { os.Exit(testserver.Main(m)) }

const sqliteFile, dumpFile = "keys.sqlite", "postgres.sql"

var (
	today  = time.Date(2027, time.April, 15, 12, 0, 0, 0, time.UTC)
	client = netip.MustParseAddr("192.0.2.7")
)

// config is what every folder was written under. Add to it, but change nothing.
func config(store apikey.Store, clock apikey.Clock) apikey.Config {
	limits := apikey.Limits{PerHour: 100, PerDay: 200, PerMonth: 300, Total: 400, Named: map[string]apikey.Quota{"ai": {PerMonth: 50}}}
	cards := []apikey.Permission{"cards:read", "cards:write"}
	return apikey.Config{
		Store: store, Cache: memory.New(), Clock: clock, Logger: slog.New(slog.DiscardHandler),
		Prefix: "fixture", Peppers: [][]byte{bytes.Repeat([]byte{'p'}, 16)}, ImportedPrefixes: []string{"legacy_"},
		Tiers: []apikey.Tier{
			{Name: "solo", Limits: limits, Permissions: cards},
			{Name: "team", Limits: limits, Permissions: cards, Shared: true},
			{Name: "plan", Limits: limits, Permissions: cards, Meters: map[string]apikey.Allowance{"tokens": {Included: 100, Overage: 1000, Test: 10}}},
		},
		Roles: map[string][]apikey.Permission{"viewer": {"cards:read"}},
		Security: apikey.SecurityConfig{Keyring: apikey.Keyring{
			Primary: "second", Keys: map[string][]byte{"first": bytes.Repeat([]byte{1}, 32), "second": bytes.Repeat([]byte{2}, 32)},
		}},
		Disable: apikey.Switches{Maintenance: true},
	}
}

type manifest struct {
	Secrets  []string
	Priced   bool // it was written under withPrices
	Contents json.RawMessage
}

type contents struct {
	Keys     []apikey.Key
	Audit    []apikey.AuditEntry
	Usage    []apikey.UsageStats
	Places   [][]apikey.NameCount
	Requests [][]apikey.LoggedRequest
	Limits   []*apikey.RateLimit
	Access   []apikey.Access // of each secret

	// The first release has none of these.
	Accounts   []accountContents
	Statements []apikey.Statement // the final ones
	Alerts     []apikey.UndeliveredAlert
	Traffic    *apikey.ServiceTraffic
}

func read(t *testing.T, svc *apikey.Service, secrets []string) contents {
	ctx := t.Context()
	c := contents{Keys: must(svc.ListKeys(ctx, apikey.KeyQuery{})).Items, Audit: must(svc.AuditLog(ctx, apikey.AuditQuery{Limit: 1000})).Items}
	for _, key := range c.Keys {
		report := must(svc.KeyAnalytics(ctx, key.ID, apikey.UsageQuery{From: today.AddDate(0, -4, 0), To: today}))
		c.Usage, c.Places = append(c.Usage, report.UsageStats), append(c.Places, report.Countries)
		c.Requests = append(c.Requests, must(svc.RequestLog(ctx, key.ID, apikey.RequestQuery{})).Items)
		c.Limits = append(c.Limits, must(svc.CheckRateLimit(ctx, key.ID)))
	}
	for _, secret := range secrets {
		c.Access = append(c.Access, must(svc.ValidateKey(ctx, apikey.ValidateRequest{Secret: secret, ClientIP: client, DryRun: true})).Access)
	}
	for _, account := range must(svc.ListAccounts(ctx, apikey.AccountQuery{})).Items {
		c.Accounts = append(c.Accounts, readAccount(t, svc, account.UserID))
	}
	c.Statements = must(svc.FinalStatements(ctx, apikey.StatementQuery{})).Statements
	c.Alerts = must(svc.UndeliveredAlerts(ctx, apikey.AlertQuery{})).Items
	c.Traffic = must(svc.ServiceTraffic(ctx, apikey.UsageQuery{From: today.AddDate(0, 0, -1), To: today}))
	return c
}

func TestWhatEachReleaseStoredOpensWhole(t *testing.T) {
	dirs := must(filepath.Glob("testdata/v*"))
	if len(dirs) == 0 {
		t.Fatal("testdata has no release")
	}
	for _, dir := range dirs {
		t.Run(filepath.Base(dir)+"/sqlite", func(t *testing.T) { openSQLite(t, dir) })
		t.Run(filepath.Base(dir)+"/postgres", func(t *testing.T) { openPostgres(t, dir) })
	}
}

func openSQLite(t *testing.T, dir string) {
	path := filepath.Join(t.TempDir(), sqliteFile)
	check(t, os.WriteFile(path, must(os.ReadFile(filepath.Join(dir, sqliteFile))), 0o600))
	store := must(sqlite.Open(t.Context(), path))
	defer func() { check(t, store.Close()) }()
	verify(t, store, filepath.Join(dir, "sqlite.json"))
}

func openPostgres(t *testing.T, dir string) {
	dsn := testserver.Database(t)
	db := must(sql.Open("postgres", dsn))
	must(db.ExecContext(t.Context(), string(must(os.ReadFile(filepath.Join(dir, dumpFile))))))
	check(t, db.Close())
	store := must(postgres.Open(t.Context(), dsn))
	defer func() { check(t, store.Close()) }()
	verify(t, store, filepath.Join(dir, "postgres.json"))
}

// verify checks that a store reads as it did, and can go on being used.
func verify(t *testing.T, store apikey.Store, manifestPath string) {
	var m manifest
	check(t, json.Unmarshal(must(os.ReadFile(manifestPath)), &m))
	ctx := t.Context()
	clock := apikeytest.NewClock(today)
	cfg := config(store, clock)
	if m.Priced {
		cfg = withPrices(cfg)
	}

	// A node with a handler would begin to deliver the alerts while they are read.
	reader := must(apikey.New(ctx, cfg))
	opened := read(t, reader, m.Secrets)
	check(t, reader.Close(ctx))
	compare(t, "", asJSON(m.Contents), asJSON(opened))

	alerts := make(chan apikey.Alert, 100)
	cfg.Cache = memory.New()
	cfg.Alerts.Handler = func(_ context.Context, alert apikey.Alert) error { alerts <- alert; return nil }
	svc := must(apikey.New(ctx, cfg))
	defer func() { check(t, svc.Close(ctx)) }()
	check(t, svc.Maintain(ctx))
	verifyDelivery(t, opened.Alerts, alerts)
	folded := read(t, svc, m.Secrets)
	compare(t, "after folding: Keys", asJSON(opened.Keys), asJSON(folded.Keys))
	compare(t, "after folding: Limits", asJSON(opened.Limits), asJSON(folded.Limits))

	if m.Priced {
		verifyPrices(t, svc, opened)
	}

	// The last address moves only if the detector could read the key's stored profile.
	result := must(svc.ValidateKey(ctx, apikey.ValidateRequest{Secret: m.Secrets[0], ClientIP: client}))
	clientNow := client.Next()
	result.Finish(apikey.Usage{})
	check(t, svc.TrackUsage(ctx, result.Key.ID, apikey.Usage{ClientIP: clientNow}))
	check(t, svc.Flush(ctx))
	check(t, svc.RevokeKey(ctx, result.Key.ID, "done"))
	if key := must(svc.GetKey(ctx, result.Key.ID)); key.TotalRequests != result.Key.TotalRequests+2 || key.LastUsedIP != clientNow {
		t.Errorf("after two more requests the key has %+v, and before it had %+v", key.KeyUse, result.Key.KeyUse)
	}
	must(svc.Reencrypt(ctx, ""))
	if len(opened.Accounts) > 0 {
		verifyBilling(t, svc, clock, opened)
	}
}

// verifyDelivery checks that the alerts that were waiting were delivered, and no
// alert that was given up.
func verifyDelivery(t *testing.T, undelivered []apikey.UndeliveredAlert, alerts chan apikey.Alert) {
	var want, got []string
	for _, u := range undelivered {
		if !u.GivenUp {
			want = append(want, u.Alert.ID)
		}
	}
	compromise := false
	for len(alerts) > 0 {
		alert := <-alerts
		stored := slices.ContainsFunc(undelivered, func(u apikey.UndeliveredAlert) bool { return u.Alert.ID == alert.ID })
		if stored || alert.Kind != apikey.AlertStatementClosed { // Maintain may close a statement itself
			got = append(got, alert.ID)
		}
		compromise = compromise || alert.KeyName == "compromised"
	}
	slices.Sort(want)
	slices.Sort(got)
	if !compromise || !slices.Equal(got, want) {
		t.Errorf("delivered the alerts %v, want %v with that of the compromised key", got, want)
	}
}

func asJSON(value any) (plain any) {
	if err := json.Unmarshal(must(json.Marshal(value)), &plain); err != nil {
		panic(err)
	}
	return plain
}

// compare allows fields to be added, and nothing else to differ.
func compare(t *testing.T, path string, then, now any) {
	switch then := then.(type) {
	case map[string]any:
		fields, _ := now.(map[string]any)
		for name, value := range then {
			compare(t, path+"."+name, value, fields[name])
		}
	case []any:
		items, _ := now.([]any)
		if len(items) != len(then) {
			t.Errorf("%s has %d items, and had %d", path, len(items), len(then))
			return
		}
		for i := range then {
			compare(t, fmt.Sprintf("%s[%d]", path, i), then[i], items[i])
		}
	default:
		if then != now {
			t.Errorf("%s is %v, and was %v", path, now, then)
		}
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
