package admin_test

import (
	"database/sql"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/store/sqlite"
)

// crowd is a dashboard over many accounts, each with a key and use in its cycle.
type crowd struct {
	http.Handler
	key *apikey.IssuedKey // one among them
}

// crowdModels is how many accounts are made and used through the service. The
// others are copies of these, which is much quicker.
const crowdModels = 100

func newCrowd(b *testing.B, accounts int) *crowd {
	check := func(err error) {
		b.Helper()
		if err != nil {
			b.Fatal(err)
		}
	}
	ctx := b.Context()
	path := filepath.Join(b.TempDir(), "keys.db")
	db, err := sqlite.Open(ctx, path)
	check(err)
	b.Cleanup(func() { check(db.Close()) })
	svc := apikeytest.New(b, sellTokens, func(cfg *apikey.Config) {
		cfg.Store = db
		cfg.ImportedPrefixes = []string{"old_"}
		cfg.Disable.Maintenance = true
	})

	c := &crowd{}
	permissions := []apikey.Permission{"search:read"}
	for i := range crowdModels {
		userID := fmt.Sprintf("model-%02d", i)
		_, err := svc.SetAccount(ctx, userID, apikey.AccountRequest{Tier: "free"})
		check(err)
		c.key, err = svc.CreateKey(ctx, userID, apikey.CreateRequest{Name: "Key of " + userID, Environment: apikey.Live, Permissions: permissions})
		check(err)
		result, err := svc.ValidateKey(ctx, apikey.ValidateRequest{Secret: c.key.Secret, Meters: map[string]int64{"tokens": int64(10 * (i + 1))}})
		check(err)
		result.Finish(apikey.Usage{Status: http.StatusOK})
	}
	check(svc.Flush(ctx))

	raw, err := sql.Open("sqlite", path+"?_pragma=busy_timeout(60000)")
	check(err)
	defer func() { check(raw.Close()) }()
	copies := accounts/crowdModels - 1
	_, err = raw.ExecContext(ctx, `WITH RECURSIVE copy(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM copy WHERE n + 1 < ?)
		INSERT INTO apikey_accounts (user_id, tier, closed, due_at, requests, fullness, ranked_until, data, counters)
		SELECT printf('user-%06d', n * ? + substr(user_id, 7)), tier, closed, due_at, requests, fullness, ranked_until, data, counters
		FROM copy, apikey_accounts`, copies, crowdModels)
	check(err)

	rows := make([]apikey.ImportRow, copies*crowdModels)
	for i := range rows {
		rows[i] = apikey.ImportRow{
			UserID:        fmt.Sprintf("user-%06d", i),
			Secret:        fmt.Sprintf("old_%032x", i),
			CreateRequest: apikey.CreateRequest{Name: fmt.Sprint("Backend ", i), Tier: "free", Environment: apikey.Live, Permissions: permissions},
		}
	}
	results, err := svc.ImportKeys(ctx, apikey.ImportRequest{Rows: rows})
	check(err)
	for _, result := range results {
		check(result.Err)
	}
	// Every key gets an hour of usage, so that a page that summed it would show.
	_, err = raw.ExecContext(ctx, `INSERT OR IGNORE INTO apikey_buckets
		SELECT k.id, starts_at, daily, requests, failed, refused, micros, bytes_in, bytes_out, b.data
		FROM apikey_keys k, (SELECT * FROM apikey_buckets LIMIT 1) b`)
	check(err)

	c.Handler, err = admin.New(svc.Service, func(*http.Request) (admin.Caller, error) { return operator, nil })
	check(err)
	return c
}

// time searches for a text, or without one opens the overview.
func (c *crowd) time(b *testing.B, text, want string) time.Duration {
	r := httptest.NewRequest(http.MethodGet, "/", nil)
	if text != "" {
		r = httptest.NewRequest(http.MethodPost, "/search", strings.NewReader(url.Values{"text": {text}}.Encode()))
		r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	}
	w := httptest.NewRecorder()
	start := time.Now()
	c.ServeHTTP(w, r)
	took := time.Since(start)
	body := w.Body.String()
	if w.Code != http.StatusOK || !strings.Contains(body, want) || strings.Contains(body, "could not be completed") {
		b.Fatalf("status %d, and want %q in %s", w.Code, want, body)
	}
	return took
}

// BenchmarkOperatorPages times the overview and the search with 10,000 accounts and
// with 100,000. The two take turns, so that other load on the machine slows both.
func BenchmarkOperatorPages(b *testing.B) {
	small, large := newCrowd(b, 10_000), newCrowd(b, 100_000)
	fixed := func(text string) func(*crowd) string { return func(*crowd) string { return text } }
	for _, page := range []struct {
		name string
		text func(*crowd) string
		want string
	}{
		{"Overview", fixed(""), "100%"},
		{"SearchUser", fixed("user-004242"), ">user-004242<"},
		{"SearchCommonPrefix", fixed("user-"), ">user-000000<"},
		{"SearchCommonName", fixed("backend"), ">Backend "},
		{"SearchKeyID", func(c *crowd) string { return c.key.ID }, "Key of model-99"},
		{"SearchHint", func(c *crowd) string { return c.key.Hint }, "Key of model-99"},
		{"SearchSecret", func(c *crowd) string { return c.key.Secret }, "Key of model-99"},
		{"SearchNothing", fixed("zebra"), "Nothing was found"},
	} {
		b.Run(page.name, func(b *testing.B) {
			var few, many []time.Duration
			for b.Loop() {
				few = append(few, small.time(b, page.text(small), page.want))
				many = append(many, large.time(b, page.text(large), page.want))
			}
			medianMillis := func(times []time.Duration) float64 {
				slices.Sort(times)
				return times[len(times)/2].Seconds() * 1000
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(medianMillis(few), "ms/10k")
			b.ReportMetric(medianMillis(many), "ms/100k")
			b.ReportMetric(medianMillis(many)/medianMillis(few), "ratio")
		})
	}
}
