package main

import (
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/apikey/apikey"
)

func TestLifeOfAKey(t *testing.T) {
	onEachDatabase(t, func(s *shell) {
		key := s.create("--expires", "90d", "--env", "test")
		s.ok("show", key.ID).has("Name CI deploys", "Expires 2030-04-15 12:00 UTC", "hour 0 10,000").lacks(key.Secret, "burst")
		s.verify(exitOK, key.Secret, "--require", "search:read").has(key.ID)
		s.verify(exitRefused, key.Secret, "--require", "database:delete").has("Missing database:delete")
		s.verify(exitRefused, key.Secret, "--env", "live").has("wrong_environment")

		s.ok("suspend", key.ID, "--reason", "invoice overdue")
		s.verify(exitRefused, key.Secret).has("key_suspended", "invoice overdue")
		s.ok("resume", key.ID)

		rotated := strings.TrimSpace(s.ok("rotate", key.ID, "--grace", "1h", "--quiet").stdout)
		s.verify(exitOK, key.Secret)
		s.clock.Advance(time.Hour)
		s.verify(exitRefused, key.Secret).has("unknown_key")
		s.verify(exitOK, "Bearer "+rotated)

		s.ok("revoke", key.ID, "--reason", "leaked", "--actor", "grace")
		s.verify(exitRefused, rotated).has("key_revoked")
		s.exits(exitRefused, "resume", key.ID).has("revoked, which is final")

		var log []string
		for _, e := range decode[apikey.Page[apikey.AuditEntry]](s.ok("audit", key.ID, "--json")).Items {
			log = append(log, string(e.Kind)+" "+e.Actor)
		}
		want := []string{"key.revoked cli:grace", "key.regenerated cli:ada", "key.resumed cli:ada", "key.suspended cli:ada", "key.created cli:ada"}
		if diff := cmp.Diff(want, log); diff != "" {
			s.Error(diff)
		}
		if use := decode[apikey.Key](s.ok("show", key.ID, "--json")).KeyUse; use != (apikey.KeyUse{}) {
			s.Errorf("verify left a record of use: %+v", use)
		}
		s.ok("audit", "--kind", "key.revoked", "--from", "1m").has("leaked; status: active → revoked").lacks("key.created")
	})
}

func TestARunningServerObeysARevocation(t *testing.T) {
	onEachDatabase(t, func(s *shell) {
		server, key := s.server(apikey.Config{}), s.create()
		if reason := s.request(server, key.Secret, apikey.Usage{}); reason != "" || server.Health().KeysInMemory != 1 {
			s.Fatalf("the new key was refused for %q, or is not in memory", reason)
		}
		s.ok("revoke", key.ID)

		// A slow machine cannot fail this: a server whose news is a second old asks the store.
		for revoked := time.Now(); ; {
			overdue := time.Since(revoked) > time.Second
			result, err := server.ValidateKey(s.Context(), apikey.ValidateRequest{Secret: key.Secret, DryRun: true})
			s.check(err)
			if result.Reason == apikey.ReasonKeyRevoked {
				return
			}
			if overdue {
				s.Fatalf("a second after the revocation the reason is %q", result.Reason)
			}
			time.Sleep(10 * time.Millisecond)
		}
	})
}

func TestUpdateChangesOnlyWhatIsNamed(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	key := s.create("--description", "builds", "--allow-ip", "10.0.0.0/8, 192.0.2.7", "--expires", "2030-06-01", "--time-zone", "Asia/Tokyo",
		"--metadata", `{"n":9007199254740993}`, "--limit", "hour=5,day=7", "--permission", "database:write")
	s.verify(exitRefused, key.Secret).has("give an address with --ip")
	s.verify(exitOK, key.Secret, "--ip", "10.1.2.3")

	s.ok("update", key.ID, "--name", "Nightly", "--limit", "hour=tier,burst=0").has("Name Nightly", "Description builds",
		"10.0.0.0/8, 192.0.2.7", "Expires 2030-05-31 15:00 UTC", `{"n":9007199254740993}`, `{"perDay":7,"burst":0}`)
	s.ok("update", key.ID, "--description=", "--allow-ip=", "--metadata=", "--overrides=", "--expires=never").
		has("Name Nightly").lacks("Description", "Allowed IPs", "Metadata", "Overrides", "Expires")
	s.ok("update", key.ID, "--tier", "free").has("Tier free", "Permissions search:read Created", "Dropped database:write")
}

func TestOneBadIDLeavesNoOtherKeyWorking(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	first, second, third, other := s.create(), s.create(), s.create(), s.create("--user", "u2")
	s.exits(exitNotFound, "revoke", first.ID, "key_typo", second.ID).has("key_typo: no such key")
	s.ok("list", "--status", "active").has(third.ID, other.ID).lacks(first.ID, second.ID)

	s.exits(exitNotFound, "revoke", "--user", "U1").has("has no keys")
	s.ok("revoke", "--user", "u1").has("Revoked 1 key")
	s.ok("revoke", "--user", "u1").has("Revoked 0 keys")
	s.verify(exitOK, other.Secret)
}

func TestListPages(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.configure(`{"importedPrefixes": ["old_"], "maxKeysPerUser": 2000}`)
	s.ok("import", s.write("keys.csv", manyKeys(maxPage+1)), "--tier", "free", "--env", "live", "--permission", "search:read")

	all := decode[apikey.Page[apikey.Key]](s.ok("list", "--all", "--json"))
	if len(all.Items) != maxPage+1 || all.NextCursor != "" {
		t.Fatalf("--all gave %d keys and the cursor %q", len(all.Items), all.NextCursor)
	}
	_, cursor, _ := strings.Cut(s.ok("list", "--limit", "1").has(all.Items[0].ID).stderr, "--cursor=")
	s.ok("list", "--limit", "1", "--cursor", strings.TrimSpace(cursor)).has(all.Items[1].ID)
	s.ok("list", "--user", "nobody").has("No keys match")
	s.ok("list", "--user", "nobody", "--json").has(`"items": []`)
}

func TestMistakesAreNamed(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	key := s.create()
	for want, args := range map[string][]string{
		"Did you mean this? list":     {"lsit"},
		"unknown flag: --usr":         {"list", "--usr", "u1"},
		"--user is empty":             {"export", "--user", ""},
		"--db is empty":               {"list", "--db", ""},
		"--status: must be":           {"list", "--status", "dead"},
		"such as Europe/Paris":        {"list", "--time-zone", "Mars"},
		`"name", "user"`:              {"create"},
		"--name: must be at least 3":  createWith("--name", "x", "--allow-ip", "nope"),
		`--allow-ip: "nope" is not`:   createWith("--name", "x", "--allow-ip", "nope"),
		"1 February or 2 January":     createWith("--expires", "01/02/2031"),
		"--allow-ip is empty":         createWith("--allow-ip", ""),
		"--expires is empty":          createWith("--expires", ""),
		"--metadata: must be one":     createWith("--metadata", "[1]"),
		`--limit: "hours" is not`:     createWith("--limit", "hours=5"),
		"at least one of the flags":   {"update", key.ID},
		"none of the others can be":   {"update", key.ID, "--tier", "free", "--name", "abc"},
		"either the IDs of keys or":   {"revoke", key.ID, "--user", "u1"},
		"is not the ID of a key":      {"revoke", key.Secret},
		"secret on standard input":    {"verify", key.Secret},
		"must hold one secret":        {"verify"},
		"unknown command":             {"list", key.Secret},
		`--grace: "5" is not`:         {"rotate", key.ID, "--grace", "5"},
		`--kind: "revoked" is not`:    {"audit", "--kind", "revoked"},
		"only one of an ID, --user":   {"usage", key.ID, "--user", "u1"},
		`has no "keyring"`:            {"reencrypt"},
		`"8080" is not a host and`:    {"serve", "--listen", "8080"},
		"say how the secrets begin":   {"import", "keys.csv"},
		"--format: must be csv or js": {"export", "--format", "xlsx"},
	} {
		if out := s.exits(exitInvalid, args...).has(want).lacks(key.Secret); out.stdout != "" {
			t.Errorf("%q printed %q", args, out.stdout)
		}
	}
}

func TestStoredTextCannotDriveTheTerminal(t *testing.T) {
	t.Parallel()
	const hostile = "x\x1b[2J\u009b31m\r\u202ey"
	s := newShell(t)
	server := s.server(apikey.Config{})
	key := s.create("--name", hostile, "--user", hostile, "--description", hostile, "--actor", hostile)
	s.request(server, key.Secret, apikey.Usage{Endpoint: hostile})
	s.check(server.Flush(t.Context()))
	s.ok("suspend", key.ID, "--reason", hostile)

	for _, args := range [][]string{
		{"list"}, {"list", "--json"}, {"show", key.ID}, {"audit"}, {"usage"}, {"usage", key.ID}, {"usage", "--user", hostile}, {"__complete", "show", ""},
	} {
		if out := s.ok(args...).has("[2J"); strings.ContainsAny(out.stdout+out.stderr, "\x1b\u009b\r\u202e") {
			t.Errorf("%q printed %q", args, out.stdout+out.stderr)
		}
	}
}

func TestCompletion(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	key := s.create()
	s.ok("completion", "bash").has("complete -o default")
	s.ok("__complete", "revoke", "key_").has(key.ID + " CI deploys (u1)")
	s.ok("__complete", "list", "--status", "").has("suspended")
	s.ok("__complete", "create", "--tier", "").has("enterprise")
	s.configure(`{"tiers": [{"name": "team", "permissions": ["cards:read"]}], "roles": {"viewer": ["cards:read"]}}`)
	s.ok("__complete", "create", "--tier", "").has("team").lacks("enterprise")
	s.ok("__complete", "create", "--permission", "").has("cards:read")
	s.ok("__complete", "create", "--role", "").has("viewer")
}
