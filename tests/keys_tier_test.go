package tests

import (
	"fmt"
	"testing"

	"github.com/apikey/apikey"
)

func grant(permissions ...apikey.Permission) func(*apikey.CreateRequest) {
	return func(r *apikey.CreateRequest) { r.Permissions = permissions }
}

func TestAKeyMayDoWhatItIsGrantedAndItsTierAllows(t *testing.T) {
	t.Parallel()
	n := newNode(t, func(c *apikey.Config) { c.Roles = map[string][]apikey.Permission{"analyst": {"analytics:read"}} })
	key := n.key(grant("database:*"), func(r *apikey.CreateRequest) { r.Roles = []string{"analyst"} })
	for permission, want := range map[apikey.Permission]string{
		"database:write":  "{true  [] }",
		"analytics:read":  "{true  [] }",
		"search:read":     "{false permission_denied [search:read] }",
		"database:delete": "{false tier_required [database:delete] enterprise}",
		"admin:users":     "{false tier_required [admin:users] custom}",
		"made:up":         "{false permission_denied [made:up] }",
	} {
		access := must(n.CheckPermission(t.Context(), key.ID, permission))
		equal(t, string(permission), fmt.Sprint(access), want)
		equal(t, "tier in the response", n.get(key.Secret, apikey.Require(permission)).want(t, access.Reason).problem.RequiredTier, access.RequiredTier)
	}
	n.get(key.Secret, apikey.RequireAny("search:read", "database:read")).want(t, "")
	n.get(key.Secret, apikey.Require("search:read", "database:read")).want(t, apikey.ReasonPermissionDenied)

	must(n.UpdatePermissions(t.Context(), key.ID, []apikey.Permission{"search:read"}))
	n.get(key.Secret, apikey.Require("search:read", "analytics:read")).want(t, "")
	n.get(key.Secret, apikey.Require("database:read")).want(t, apikey.ReasonPermissionDenied)

	check(t, n.SuspendKey(t.Context(), key.ID, ""))
	equal(t, "reason", must(n.CheckPermission(t.Context(), key.ID, "search:read")).Reason, apikey.ReasonKeySuspended)
}

func TestChangingTier(t *testing.T) {
	t.Parallel()
	n, ctx := newNode(t), t.Context()
	key := n.key(grant("search:read", "search:advanced", "database:*"))
	_ = wantError[*apikey.UpgradeError](t, errOf(n.UpgradeTier(ctx, key.ID, "free")))
	_ = wantError[*apikey.UpgradeError](t, errOf(n.UpgradeTier(ctx, key.ID, "pro")))
	wantFields(t, errOf(n.UpgradeTier(ctx, key.ID, "gold")), "Tier")
	wantFields(t, errOf(n.UpgradeTier(ctx, key.ID, "custom")), "Overrides")

	change := must(n.ChangeTier(ctx, key.ID, "free"))
	equal(t, "dropped", fmt.Sprint(change.Dropped), "[database:write search:advanced]")
	equal(t, "kept", fmt.Sprint(change.Key.Permissions), "[search:read database:*]")
	equal(t, "limit", n.get(key.Secret).Header().Get("X-RateLimit-Limit"), "1000")

	must(n.UpgradeTier(ctx, key.ID, "enterprise"))
	equal(t, "remaining", n.get(key.Secret, apikey.Require("database:delete")).want(t, "").Header().Get("X-RateLimit-Remaining"), "99998")
}

func TestAKeyOnARemovedTierIsRefusedUntilItMoves(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	key := n.key(func(r *apikey.CreateRequest) { r.Tier = "free" })
	n = n.restart(withLimits(apikey.Limits{}))
	n.get(key.Secret).want(t, apikey.ReasonUnknownTier)
	must(n.ChangeTier(t.Context(), key.ID, "pro"))
	equal(t, "limit header without limits", n.get(key.Secret).want(t, "").Header().Get("X-RateLimit-Limit"), "")
}

func TestFeaturesAndEntitlements(t *testing.T) {
	t.Parallel()
	n := newNode(t, func(c *apikey.Config) {
		c.Tiers = apikey.DefaultTiers()
		c.Tiers[1].Features, c.Tiers[2].Features = []string{"webhooks"}, []string{"webhooks", "sso"}
	})
	ctx, key := t.Context(), n.key()
	equal(t, "webhooks", must(n.CheckFeature(ctx, key.ID, "webhooks")).Allowed, true)
	equal(t, "sso", must(n.CheckFeature(ctx, key.ID, "sso")).RequiredTier, "enterprise")
	equal(t, "10 databases", must(n.CheckEntitlement(ctx, key.ID, "databases", 10)).Allowed, true)
	equal(t, "11 databases", must(n.CheckEntitlement(ctx, key.ID, "databases", 11)).RequiredTier, "enterprise")

	must(n.UpdateKey(ctx, key.ID, apikey.UpdateRequest{Overrides: &apikey.Overrides{Entitlements: map[string]int64{"databases": 11}}}))
	equal(t, "11 databases", must(n.CheckEntitlement(ctx, key.ID, "databases", 11)).Allowed, true)
	r := must(n.ValidateKey(ctx, apikey.ValidateRequest{Secret: key.Secret, DryRun: true}))
	equal(t, "result", fmt.Sprint(r.HasFeature("webhooks"), r.HasFeature("sso"), r.Entitlement("databases"), r.Can("search:read"), r.Can("search:advanced")),
		"true false 11 true false")
}
