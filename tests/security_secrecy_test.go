package tests

import (
	"bufio"
	"bytes"
	"context"
	"database/sql"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/testserver"
)

// transcript is a writer that many goroutines can share.
type transcript struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (w *transcript) Write(b []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.text.Write(b)
}

func (w *transcript) String() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.text.String()
}

func (w *transcript) note(values ...any) { must(fmt.Fprintf(w, "%+v\n", values)) }

// holdsInAnyForm looks for a needle as it is, in hex, and in base64 at any offset.
func holdsInAnyForm(haystack, needle string) bool {
	found := strings.Contains(haystack, needle) || strings.Contains(haystack, hex.EncodeToString([]byte(needle)))
	for skip := range 3 {
		whole := needle[skip : skip+(len(needle)-skip)/3*3]
		found = found || strings.Contains(haystack, base64.StdEncoding.EncodeToString([]byte(whole)))
	}
	return found
}

// filesOf returns every byte of a SQLite database, with its log and free pages.
func filesOf(path string) (all string) {
	for _, name := range must(filepath.Glob(path + "*")) {
		all += string(must(os.ReadFile(name)))
	}
	return all
}

// rowsOf returns every row of a PostgreSQL database as text, with bytes in hex.
func rowsOf(t *testing.T, dsn string) (all string) {
	db := must(sql.Open("postgres", dsn))
	defer func() { check(t, db.Close()) }()
	var tables, rows string
	check(t, db.QueryRowContext(t.Context(), "SELECT string_agg(relid::regclass::text, ' ') FROM pg_stat_user_tables").Scan(&tables))
	for table := range strings.FieldsSeq(tables) {
		check(t, db.QueryRowContext(t.Context(), "SELECT coalesce(string_agg(t::text, ' '), '') FROM "+table+" t").Scan(&rows))
		all += rows
	}
	return all
}

// monitorRedis returns a function that gives every command that a server has run
// since, in a script or not. That is more than it holds at any one time.
func monitorRedis(t *testing.T, server *testserver.Redis) func() string {
	conn := must(new(net.Dialer).DialContext(t.Context(), "tcp", server.Addr()))
	t.Cleanup(func() { check(t, conn.Close()) })
	must(io.WriteString(conn, "MONITOR\r\n"))
	lines := bufio.NewReader(conn)
	must(lines.ReadString('\n'))
	return func() (all string) {
		must(server.Do("ECHO", "the-end"))
		for !strings.Contains(all, "the-end") {
			all += must(lines.ReadString('\n'))
		}
		return all
	}
}

// The private values of keyLife. The address is long enough not to occur by chance.
var lifeAddr = netip.MustParseAddr("2001:db8:71c4:9e02:55aa:3b17:c0de:42f1")

var lifePrivateValues = []string{
	"payroll-description", "payroll-metadata", "payroll-usage", "payroll-agent", "payroll-evidence",
	lifeAddr.String(), string(lifeAddr.AsSlice()), "2001:db8:71c4:9e02:",
}

// keyLife takes two keys through all that can happen to one, with callers who put
// secrets wherever they can. It writes what comes out to seen, and returns the
// secrets.
func keyLife(t *testing.T, n *node, seen *transcript) (secrets []string) {
	ctx := t.Context()
	defer n.Observe(func(o apikey.Observation) { seen.note(o) })()
	use := func(secret string, options ...apikey.Option) {
		r := request(secret)
		r.URL.Path, r.URL.RawQuery, r.RemoteAddr = "/search/"+secret, "key="+secret, netip.AddrPortFrom(lifeAddr, 1).String()
		r.Header.Set("User-Agent", "payroll-agent "+secret)
		handler := http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			result, _ := apikey.ResultFromContext(r.Context())
			seen.note(r.Context(), result, result.Key)
		})
		res := serve(apikey.Middleware(n.Service, options...)(handler), r)
		seen.note(res.Header(), res.Body)
	}

	key := n.key(expiringIn(time.Hour), describedAs("payroll-description"), func(req *apikey.CreateRequest) {
		req.Metadata, req.AllowedIPs = map[string]any{"team": "payroll-metadata"}, []string{lifeAddr.String()}
	})
	secret, imported := key.Secret, "old-Zq81mXw0Lr55TtyUa7Kd"
	seen.note(key, n.importRows(legacyRow(0, func(row *apikey.ImportRow) { row.Secret = imported })))
	withSecret := apikey.UsageMetadata(func(*http.Request) map[string]any { return map[string]any{"payroll-usage": secret} })
	for _, presented := range []string{secret, secret, secret, imported, secret[:len(secret)-1], secret + "x"} {
		use(presented, withSecret)
	}
	use(secret, apikey.Require("database:write"))
	check(t, n.TrackUsage(ctx, key.ID, apikey.Usage{Endpoint: "/" + secret, Method: secret, UserAgent: secret, ClientIP: lifeAddr}))

	permission := apikey.Permission(secret)
	for i, err := range []error{
		errOf(n.GetKey(ctx, secret)),
		errOf(n.CreateKey(ctx, secret, apikey.CreateRequest{
			Name: secret, Description: secret, Tier: secret, Environment: apikey.Environment(secret), Permissions: []apikey.Permission{permission},
			Roles: []string{secret}, AllowedIPs: []string{secret}, Metadata: map[string]any{secret: 1},
		})),
		errOf(n.UpdateKey(ctx, key.ID, apikey.UpdateRequest{Description: &secret})),
		errOf(n.UpdatePermissions(ctx, key.ID, []apikey.Permission{permission})),
		errOf(n.UpdatePermissions(ctx, key.ID, []apikey.Permission{"search:" + permission})),
		errOf(n.ChangeTier(ctx, key.ID, secret)),
		errOf(n.ValidateKey(ctx, apikey.ValidateRequest{Secret: secret, NamedLimits: []string{secret}})),
		errOf(n.AuditLog(ctx, apikey.AuditQuery{Kinds: []apikey.AuditKind{apikey.AuditKind(secret)}, Cursor: secret})),
		errOf(n.Reencrypt(ctx, secret)),
	} {
		if err == nil {
			t.Errorf("call %d accepted a secret", i)
		}
		seen.note(err)
	}

	ctx = apikey.WithActor(ctx, secret)
	must(n.UpdateKey(ctx, key.ID, apikey.UpdateRequest{Description: new("payroll-description, edited")}))
	must(n.DetectCompromise(ctx, key.ID, []apikey.Indicator{{Kind: apikey.UnusualLocation, Severity: 1, Detail: "payroll-evidence " + secret}}))
	check(t, n.SuspendKey(ctx, key.ID, secret))
	check(t, n.ResumeKey(ctx, key.ID))
	fresh := must(n.RegenerateKey(ctx, key.ID, apikey.RegenerateRequest{Grace: time.Minute}))
	use(fresh.Secret)
	check(t, n.Flush(ctx))
	check(t, n.Maintain(ctx))
	for _, leaked := range []string{secret, imported} {
		seen.note(must(n.ReportLeak(ctx, leaked, "found "+leaked)))
		use(leaked)
	}
	check(t, n.RevokeKey(ctx, key.ID, fresh.Secret))
	use(fresh.Secret)

	seen.note(fresh, n.stats(key.ID), must(n.KeyAnalytics(ctx, key.ID, apikey.UsageQuery{})), n.audited(), n.Health())
	for _, k := range must(n.ListKeys(ctx, apikey.KeyQuery{})).Items {
		seen.note(k, must(n.RequestLog(ctx, k.ID, apikey.RequestQuery{})))
	}
	check(t, n.ExportUsage(ctx, seen, apikey.ExportQuery{}))
	check(t, n.Close(ctx))
	return []string{secret, fresh.Secret, imported}
}

func TestAKeysWholeLifeLeavesNoSecretBehind(t *testing.T) {
	t.Parallel()
	for _, backEnd := range []string{"sqlite", "postgres and redis"} {
		for _, keyring := range []string{"", "alpha"} {
			t.Run(fmt.Sprintf("%s, keyring %q", backEnd, keyring), func(t *testing.T) {
				var seen transcript
				settings := []setting{withKeyring(keyring), withImports("old-"), withLimits(apikey.Limits{PerHour: 2}), func(c *apikey.Config) {
					c.Logger = slog.New(slog.NewJSONHandler(&seen, &slog.HandlerOptions{Level: slog.LevelDebug}))
					c.Alerts.Handler = func(_ context.Context, alert apikey.Alert) error {
						seen.note(alert)
						return errDown // so that it stays in the database
					}
				}}
				var database, redis func() string
				if backEnd == "sqlite" {
					path := filepath.Join(t.TempDir(), "keys.db")
					settings, database = append(settings, withStore(openSQLite(t, path))), func() string { return filesOf(path) }
				} else {
					dsn, server := migratedDatabase(t), testserver.NewRedis(t, testserver.RedisOptions{})
					settings = append(settings, withStore(openPostgres(t, dsn)), withOwnRedisCache(t, server))
					database = func() string { return rowsOf(t, dsn) }
					redis = monitorRedis(t, server)
				}

				secrets := keyLife(t, newNode(t, settings...), &seen)
				places := map[string]string{"logs, errors and events": seen.String(), "the database": database()}
				if redis != nil {
					places["Redis"] = redis()
				}
				for place, content := range places {
					equal(t, place+" name a key", holdsInAnyForm(content, "key_"), true)
					for _, secret := range secrets {
						if part := secret[len(secret)-20 : len(secret)-5]; holdsInAnyForm(content, part) {
							t.Errorf("a secret is in %s", place)
						}
					}
				}
				for _, value := range lifePrivateValues {
					equal(t, fmt.Sprintf("%q is in the database", value), holdsInAnyForm(places["the database"], value), keyring == "")
					equal(t, fmt.Sprintf("%q is in Redis", value), holdsInAnyForm(places["Redis"], value), false)
				}
			})
		}
	}
}
