package main

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/backend"
	"github.com/apikey/apikey/internal/testserver"
)

func TestDoctorPassesASoundDatabase(t *testing.T) {
	onEachDatabase(t, func(s *shell) {
		s.ok("doctor").has("Examined").lacks("AT RISK")
		if e := decode[backend.Examination](s.ok("doctor", "--json")); e.AtRisk || len(e.Examined) != 1 {
			s.Errorf("got %+v", e)
		}
	})
}

func TestDoctorFailsIfAGuaranteeIsAtRisk(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.exits(exitAtRisk, "doctor").has("sqlite_unreachable")
	if _, err := os.Stat(s.env["APIKEY_DB"]); err == nil {
		t.Error("the examination made a database")
	}

	redis := testserver.NewRedis(t, testserver.RedisOptions{Args: []string{"--maxmemory", "64mb", "--maxmemory-policy", "allkeys-lru"}})
	s.env["APIKEY_DB"] = testserver.Database(t) + "&default_transaction_read_only=on"
	s.env["APIKEY_REDIS"] = "redis://" + redis.Addr()
	s.exits(exitAtRisk, "doctor").has("AT RISK: postgres_read_only", "Advice: schema_too_old", "redis_eviction", "Remedy:", "postgres and redis")

	s.check(redis.Kill())
	if e := decode[backend.Examination](s.exits(exitAtRisk, "doctor", "--json").has("redis_unreachable", "postgres_read_only")); !e.AtRisk {
		t.Errorf("got %+v", e)
	}
}

func TestDoctorFindsOverdueWorkAndUnknownTiers(t *testing.T) {
	onEachDatabase(t, func(s *shell) {
		s.configure(billingSettings)
		all := []apikey.Permission{"*"}
		tiers := []apikey.Tier{{Name: "team", Permissions: all}, {Name: "gold", Permissions: all}}
		cfg := apikey.Config{Tiers: tiers, Disable: apikey.Switches{Maintenance: true}}
		server := s.server(cfg)
		_, err := server.SetAccount(s.Context(), "acme", apikey.AccountRequest{Tier: "gold"})
		s.check(err)
		s.exits(exitAtRisk, "doctor").has("AT RISK: unknown_tier", `"gold"`).lacks("overdue")

		_, err = server.SetAccount(s.Context(), "acme", apikey.AccountRequest{Tier: "team"})
		s.check(err)
		s.clock.Advance(40 * 24 * time.Hour)
		s.exits(exitAtRisk, "doctor").has("AT RISK: statements_overdue").lacks("unknown_tier")
		s.check(server.Maintain(s.Context()))
		s.clock.Advance(2 * time.Hour)
		s.ok("doctor").has("Advice: alerts_overdue").lacks("statements_overdue")
	})
}

func TestBackupOfARunningServiceHasEveryKeyAndRevocation(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	svc := s.server(apikey.Config{})
	kept, revoked := s.create(), s.create()
	s.check(svc.RevokeKey(t.Context(), revoked.ID, "leaked"))

	to := filepath.Join(s.dir, "copy.db")
	s.ok("backup", to).has("Copied")
	s.exits(exitInvalid, "backup", to).has("never replaces")
	s.exits(exitInvalid, "backup", to+"2", "--db", "postgres://127.0.0.1/keys").has("pg_dump")
	s.exits(exitInvalid, "backup", to+"2", "--db", filepath.Join(s.dir, "typo.db"))

	s.env["APIKEY_DB"] = to
	s.verify(exitOK, kept.Secret)
	s.verify(exitRefused, revoked.Secret).has("revoked")
}
