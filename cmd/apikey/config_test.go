package main

import (
	"bytes"
	"database/sql"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/testserver"
)

var (
	pepper    = []byte("a pepper of some length")
	firstKey  = bytes.Repeat([]byte{1}, 32)
	secondKey = bytes.Repeat([]byte{2}, 32)
	firstRing = apikey.SecurityConfig{Keyring: apikey.Keyring{Primary: "k1", Keys: map[string][]byte{"k1": firstKey}}}
	teamTiers = []apikey.Tier{{Name: "team", Permissions: []apikey.Permission{"cards:read", "cards:write"}}}
)

func keyring(primary string, keys map[string][]byte) string {
	var entries []string
	for id, key := range keys {
		entries = append(entries, fmt.Sprintf(`%q: {"value": "%x", "encoding": "hex"}`, id, key))
	}
	return fmt.Sprintf(`{"keyring": {"primary": %q, "keys": {%s}}}`, primary, strings.Join(entries, ","))
}

func TestTheConfigurationInTheHelpIssuesKeysThatTheApplicationAccepts(t *testing.T) {
	onEachDatabase(t, func(s *shell) {
		server := s.server(apikey.Config{
			Prefix: "acme", Hash: apikey.HashHMAC, Peppers: [][]byte{pepper}, Security: firstRing,
			Tiers: teamTiers, Roles: map[string][]apikey.Permission{"editor": {"cards:read", "cards:write"}},
		})
		help := s.ok("help", "config").stdout
		s.configure("\uFEFF" + strings.Replace(help[strings.Index(help, "\n  {"):strings.Index(help, "\n  }")+4], `"url": {"env": "REDIS_URL"},`, "", 1))
		s.check(os.Mkdir(filepath.Join(s.dir, "secrets"), 0o700))
		s.write("secrets/k1", hex.EncodeToString(firstKey)+"\n")
		s.env["KEY_PEPPER"], s.env["DATABASE_URL"] = base64.StdEncoding.EncodeToString(pepper), s.env["APIKEY_DB"]
		delete(s.env, "APIKEY_DB")

		key := decode[apikey.IssuedKey](s.ok(createWith("--tier", "team", "--role", "editor", "--description", "private")...))
		result, err := server.ValidateKey(s.Context(), apikey.ValidateRequest{Secret: key.Secret, Require: []apikey.Permission{"cards:write"}, DryRun: true})
		s.check(err)
		if !result.Allowed || result.Key.Description != "private" || !strings.HasPrefix(key.Secret, "acme_live_") {
			s.Errorf("the server says %+v of %s", result.Access, key.Hint)
		}
		s.exits(exitInvalid, "show", key.ID, "--db", s.env["DATABASE_URL"], "--config", s.write("empty.json", "{}")).has(`"k1"`, "keyring")
	})
}

func TestAForgottenSettingStopsWritesButNotARevocation(t *testing.T) {
	t.Parallel()
	read := []apikey.Permission{"search:read"}
	for _, tc := range []struct {
		want string
		cfg  apikey.Config
		req  apikey.CreateRequest
	}{
		{"keyring:", apikey.Config{Security: firstRing}, apikey.CreateRequest{Tier: "pro", Permissions: read}},
		{"prefix:", apikey.Config{Prefix: "acme"}, apikey.CreateRequest{Tier: "pro", Permissions: read}},
		{"hash:", apikey.Config{Hash: apikey.HashHMAC, Peppers: [][]byte{pepper}}, apikey.CreateRequest{Tier: "pro", Permissions: read}},
		{"roles:", apikey.Config{Roles: map[string][]apikey.Permission{"r": read}}, apikey.CreateRequest{Tier: "pro", Roles: []string{"r"}}},
		{"not a default tier", apikey.Config{Tiers: teamTiers}, apikey.CreateRequest{Tier: "team", Permissions: teamTiers[0].Permissions}},
		{
			"no default tier allows", apikey.Config{Tiers: []apikey.Tier{{Name: "pro", Permissions: teamTiers[0].Permissions}}},
			apikey.CreateRequest{Tier: "pro", Permissions: teamTiers[0].Permissions},
		},
	} {
		t.Run(tc.want, func(t *testing.T) {
			s := newShell(t)
			server := s.server(tc.cfg)
			tc.req.Name, tc.req.Environment = "theirs", apikey.Live
			key, err := server.CreateKey(t.Context(), "u1", tc.req)
			s.check(err)

			for _, args := range [][]string{createWith("--permission", "search:read"), {"rotate", key.ID}, {"update", key.ID, "--tier", "free"}, {"verify"}} {
				s.exits(exitInvalid, args...).has(tc.want, "--config")
			}
			s.ok("list").has(key.ID, "warning", tc.want)
			s.ok("revoke", key.ID).has("warning", tc.want)

			log, err := server.AuditLog(t.Context(), apikey.AuditQuery{})
			s.check(err)
			if len(log.Items) != 2 || log.Items[0].Kind != apikey.AuditRevoked {
				t.Errorf("the log should hold only the creation and the revocation: %+v", log.Items)
			}
		})
	}
}

func TestASettingThatIsSpeltOutIsBelieved(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.configure(`{"prefix": "acme", "hash": "sha512", "tiers": [{"name": "team", "permissions": ["search:read"]}]}`)
	s.create("--tier", "team")
	s.configure(`{"prefix": "ak", "hash": "sha256", "tiers": []}`)
	s.ok(createWith("--permission", "search:read")...).has("ak_live_").lacks("warning")
}

func TestReencrypt(t *testing.T) {
	onEachDatabase(t, func(s *shell) {
		s.configure(keyring("k1", map[string][]byte{"k1": firstKey}))
		key := s.create("--description", "private")

		s.configure(keyring("k1", map[string][]byte{"k1": secondKey}))
		s.exits(exitInvalid, createWith("--permission", "search:read")...).has("wrong key")
		s.configure(keyring("k2", map[string][]byte{"k2": secondKey}))
		s.exits(exitInvalid, "reencrypt").has(`"k1"`, "keyring")

		s.configure(keyring("k2", map[string][]byte{"k1": firstKey, "k2": secondKey}))
		s.ok("reencrypt").has("Rewrote 2 records", `no recent record is encrypted with "k2"`)
		s.configure(keyring("k2", map[string][]byte{"k2": secondKey}))
		s.ok("update", key.ID, "--name", "renamed").has("Description private").lacks("warning")
	})
}

func TestFaultsOfTheConfigurationAreNamed(t *testing.T) {
	t.Parallel()
	const secret = "hunter2-hunter2"
	s := newShell(t)
	s.ok("migrate")
	for want, settings := range map[string]string{
		`line 2: "teirs" is not a setting`:   "{\n\"teirs\": []}",
		`"perhr" is not a setting`:           `{"tiers": [{"name": "a", "limits": {"perhr": 1}}]}`,
		`"variable" is not a setting`:        `{"token": {"variable": "X"}}`,
		"line 3: invalid character":          "{\n\"prefix\": \"a\",\n}",
		"limits.perHour must be a whole":     `{"tiers": [{"limits": {"perHour": "1"}}]}`,
		"ends before its closing brace":      `{"prefix": "a"`,
		"more after the closing brace":       `{} {}`,
		"tiers[0].permissions: must hold":    `{"tiers": [{"name": "a"}]}`,
		"must name the hash":                 `{"peppers": ["` + secret + `"]}`,
		`peppers[0]: "encoding" must be`:     `{"hash": "hmac-sha256", "peppers": ["` + secret + `"]}`,
		"peppers[0]: it is not hex":          `{"hash": "hmac-sha256", "peppers": [{"value": "` + secret + `", "encoding": "hex"}]}`,
		"variable PEPPER is not set":         `{"hash": "hmac-sha256", "peppers": [{"env": "PEPPER", "encoding": "text"}]}`,
		"exactly one of":                     `{"hash": "hmac-sha256", "peppers": [{"env": "A", "file": "b"}]}`,
		"keyring.primary is required":        `{"keyring": {"keys": {}}}`,
		`keyring.keys["k"]: must be 32 byte`: keyring("k", map[string][]byte{"k": []byte(secret)}),
		"Redis URL is not valid":             `{"redis": {"url": "redis://u:` + secret + `@cache.invalid:port"}}`,
		"redis.mode must be":                 `{"redis": {"url": "redis://cache.invalid", "mode": "ring"}}`,
	} {
		s.configure(settings)
		s.exits(exitInvalid, "list").has(want).lacks(secret)
	}
	s.exits(exitInvalid, "list", "--config", filepath.Join(s.dir, "typo.json")).has("typo.json")
}

func TestAConfigurationThatWouldExhaustMemoryGetsAShortError(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.ok("migrate")
	s.write("large", strings.Repeat("p", 1<<20))
	array := func(entry string, n int) string { return "[" + strings.Repeat(entry+",", n-1) + entry + "]" }
	for _, tc := range []struct{ settings, want string }{
		{`{"tiers": ` + array("{}", 340_000) + "}", "line 1: an array may have at most 1000 entries"},
		{`{"tokenBytes": 1e999, "tiers": ` + array("{}", 340_000) + "}", "at most 1000 entries"},
		{`{"roles": {"r": ` + array(`""`, 340_000) + "}}", "at most 1000 entries"},
		{`{"tiers": ` + array(`{"permissions":`+array(`""`, 1000)+"}", 300) + "}", "at most 100000 names and values"},
		{`{"tiers": ` + strings.Repeat("[", 1_000_000), "at most 100000 names and values"},
		{`{"hash": "hmac-sha256", "peppers": ` + array(`{"file": "large", "encoding": "raw"}`, 1000) + "}", "peppers[1]: the peppers and keys together"},
	} {
		s.configure(tc.settings)
		if out := s.exits(exitInvalid, "list"); len(out.stderr) > 300 || !strings.Contains(out.stderr, tc.want) {
			t.Errorf("%.40s: got %d bytes, %.300q; want %q", tc.settings, len(out.stderr), out.stderr, tc.want)
		}
	}
}

func TestOnlyTheFirstFaultsOfAConfigurationAreListed(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.ok("migrate")
	s.configure(`{"tiers": [` + strings.Repeat("{},", 999) + "{}]}")
	out := s.exits(exitInvalid, "list")
	out.has("tiers[0].name", " more")
	if lines := strings.Count(out.stderr, "\n"); lines > 25 {
		t.Errorf("the error has %d lines", lines)
	}
}

func TestWhereTheDatabaseIsNamed(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	key, path := s.create(), s.env["APIKEY_DB"]
	s.env["APIKEY_DB_FILE"] = s.write("dsn", path+"\n")
	s.exits(exitInvalid, "list").has("not both")
	delete(s.env, "APIKEY_DB")
	s.ok("list").has(key.ID)
	delete(s.env, "APIKEY_DB_FILE")
	s.exits(exitInvalid, "list").has("--db")
	s.configure(`{"database": "keys.db"}`) // beside the file, not in the working folder
	s.ok("list").has(key.ID)
	for _, dsn := range []string{"mysql://u:hunter2@db/keys", "u:hunter2@tcp(db)/keys", "sqlite:keys.db", ":memory:"} {
		s.exits(exitInvalid, "migrate", "--db", dsn).has("postgres://").lacks("hunter2")
	}
}

func TestATypoCreatesNoDatabase(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	for _, args := range [][]string{{"list"}, {"revoke", "key_a"}, {"verify"}, {"export"}, {"audit"}, {"usage"}, {"serve"}} {
		s.exits(exitInvalid, args...).has("there is no database at")
	}
	if files, err := os.ReadDir(s.dir); err != nil || len(files) > 0 {
		t.Fatalf("the folder holds %v, %v", files, err)
	}
	s.ok(createWith("--permission", "search:read")...).has("created a new database")
}

func TestOnlyMigrateAddsTablesToAnotherDatabase(t *testing.T) {
	t.Parallel()
	for name, database := range map[string]func(*shell) string{
		"postgres": func(s *shell) string { return testserver.Database(s) },
		"sqlite": func(s *shell) string {
			db, err := sql.Open("sqlite", s.env["APIKEY_DB"])
			s.check(err)
			_, err = db.Exec("CREATE TABLE orders (id INTEGER)")
			s.check(err)
			s.check(db.Close())
			return s.env["APIKEY_DB"]
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newShell(t)
			s.env["APIKEY_DB"] = database(s)
			s.exits(exitInvalid, createWith("--permission", "search:read")...).has("apikey migrate")
			s.exits(exitInvalid, "list").has("apikey migrate")
			s.ok("migrate")
			s.create()
		})
	}
}

func TestADatabaseThatIsDownIsAFault(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	proxy := testserver.NewProxy(t, testserver.SharedPostgres(t).Addr())
	proxy.Cut()
	s.exits(exitFailed, "list", "--db", "postgres://u:hunter2@"+proxy.Addr()+"/keys?sslmode=disable").has("postgres").lacks("hunter2")
}
