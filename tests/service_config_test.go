package tests

import (
	"bytes"
	"log/slog"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/store"
)

func TestNewReportsEveryMistake(t *testing.T) {
	t.Parallel()
	_, err := apikey.New(t.Context(), apikey.Config{
		Prefix: "a-b", TokenBytes: 15, Hash: apikey.HashHMAC, MaxKeysPerUser: -1,
		Tiers: []apikey.Tier{
			{Name: "a", Limits: apikey.Limits{PerDay: -1, BurstMultiplier: math.NaN()}, Permissions: []apikey.Permission{"a*b"}},
			{Name: "a"},
		},
		Roles:    map[string][]apikey.Permission{"r": {"made:up"}},
		Usage:    apikey.UsageConfig{FlushInterval: time.Hour},
		Security: apikey.SecurityConfig{RiskThreshold: 2, Keyring: apikey.Keyring{Primary: "k"}},
	})
	wantFields(t, err, "Store", "Cache", "Prefix", "TokenBytes", "Peppers", "MaxKeysPerUser",
		"Tiers[0].Limits.PerDay", "Tiers[0].Limits.BurstMultiplier", "Tiers[0].Permissions[0]", "Tiers[1].Name", "Tiers[1].Permissions",
		`Roles["r"]`, "Usage.FlushInterval", "Security.RiskThreshold", "Security.Keyring.Primary")
}

func TestChangingHowSecretsAreMadeStrandsNoKey(t *testing.T) {
	t.Parallel()
	first, second := bytes.Repeat([]byte{1}, 16), bytes.Repeat([]byte{2}, 16)
	n := newNode(t)
	secrets, records := []string{n.key().Secret}, map[string]int{}
	for _, change := range []setting{
		func(c *apikey.Config) { c.Prefix, c.TokenBytes = "altus4_sk", 16 },
		func(c *apikey.Config) { c.Hash = apikey.HashSHA512 },
		func(c *apikey.Config) { c.Hash, c.Peppers = apikey.HashHMAC, [][]byte{first} },
		func(c *apikey.Config) { c.Peppers = [][]byte{second, first} },
	} {
		n = n.restart(change)
		key := n.key()
		secrets = append(secrets, key.Secret)
		records[string(n.cfg.Hash)] = len(must(n.cfg.Store.Keys(t.Context(), store.KeyFilter{IDs: []string{key.ID}}))[0].Data)
		for _, secret := range secrets {
			n.get(secret).want(t, "")
		}
	}
	equal(t, "start", secrets[1][:15], "altus4_sk_live_")
	equal(t, "length", len(secrets[1]), 15+22+6)
	equal(t, "SHA-512 is longer", records["sha512"] > records[""], true)

	n = n.restart(func(c *apikey.Config) { c.Peppers = [][]byte{second} })
	n.get(secrets[3]).want(t, apikey.ReasonUnknownKey)
	n.get(secrets[4]).want(t, "")
}

func TestTheServiceKeepsItsOwnConfig(t *testing.T) {
	t.Parallel()
	n := newNode(t, withLimits(apikey.Limits{PerHour: 5}))
	n.cfg.Tiers[0].Permissions[0], n.Tiers()[0].Permissions[0] = "x", "x"
	n.get(n.key().Secret, apikey.Require("search:read")).want(t, "")
}

func TestTheLoggerHearsOfInvalidKeys(t *testing.T) {
	t.Parallel()
	var log strings.Builder
	n := newNode(t, func(c *apikey.Config) { c.Logger = slog.New(slog.NewTextHandler(&log, nil)) })
	n.get("nonsense").want(t, apikey.ReasonMalformedKey)
	check(t, n.Close(t.Context()))
	equal(t, "logged", strings.Contains(log.String(), "invalid keys were presented"), true)
}

func TestSwitchedOffFeaturesSaySo(t *testing.T) {
	t.Parallel()
	n, ctx := newNode(t), t.Context()
	elsewhere := func(r *apikey.CreateRequest) { r.AllowedIPs = []string{"10.0.0.0/8"} }
	key := n.key(elsewhere)
	n = n.restart(func(c *apikey.Config) { c.Disable.Rotation, c.Disable.AllowLists = true, true })

	setting := func(err error) string { return wantError[*apikey.DisabledError](t, err).Setting }
	equal(t, "regenerate", setting(errOf(n.RegenerateKey(ctx, key.ID, apikey.RegenerateRequest{}))), "Disable.Rotation")
	equal(t, "create", setting(errOf(n.CreateKey(ctx, "user-1", keyRequest(elsewhere)))), "Disable.AllowLists")
	equal(t, "update", setting(errOf(n.UpdateKey(ctx, key.ID, apikey.UpdateRequest{AllowedIPs: &[]string{"::1"}}))), "Disable.AllowLists")
	n.get(key.Secret).want(t, apikey.ReasonIPNotAllowed)
}
