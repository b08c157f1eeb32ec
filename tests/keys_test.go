package tests

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apikey/apikey"
)

func TestCreateReturnsTheSecretOnce(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	key := n.key(func(r *apikey.CreateRequest) {
		r.Name, r.Environment = "  日本語  ", apikey.Test
		r.AllowedIPs = []string{" 192.0.2.1 ", "2001:db8::1/32", "::ffff:10.0.0.0/104"}
		r.Metadata = map[string]any{"source": "cli", "big": int64(1) << 60}
	})
	equal(t, "secret's start", key.Secret[:8], "ak_test_")
	equal(t, "secret's length", len(key.Secret), 8+43+6)

	got := must(n.GetKey(t.Context(), key.ID))
	equal(t, "name", got.Name, "日本語")
	equal(t, "hint", got.Hint, "ak_test_…"+key.Secret[len(key.Secret)-4:])
	equal(t, "allow-list", fmt.Sprint(got.AllowedIPs), "[192.0.2.1 2001:db8::/32 10.0.0.0/8]")
	equal(t, "metadata", fmt.Sprint(got.Metadata), "map[big:1152921504606846976 source:cli]")
	equal(t, "created", got.CreatedAt, noon)

	var printed strings.Builder
	fmt.Fprintf(&printed, "%v %+v %#v %v", key, key, key, *key)
	slog.New(slog.NewJSONHandler(&printed, nil)).Info("", "key", key)
	equal(t, "secret printed", strings.Contains(printed.String(), key.Secret), false)
}

func TestCreateReportsEveryInvalidField(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store setting) {
		n := newNode(t, store)
		_, err := n.CreateKey(t.Context(), " ", apikey.CreateRequest{
			Name: " éé ", Description: "a\x00b", Tier: "gold", Environment: "prod", ExpiresAt: noon,
			AllowedIPs: []string{"10.0.0.1", "10.0.0.0/33"}, Metadata: map[string]any{"k": "\xff"},
		})
		wantFields(t, err, "UserID", "Name", "Description", "Tier", "Environment", "ExpiresAt", "Permissions", "AllowedIPs[1]", "Metadata")

		for field, edit := range map[string]func(*apikey.CreateRequest){
			"Name":              func(r *apikey.CreateRequest) { r.Name = strings.Repeat("é", 101) },
			"Description":       func(r *apikey.CreateRequest) { r.Description = "see " + n.key().Secret },
			"Metadata":          func(r *apikey.CreateRequest) { r.Metadata = map[string]any{"k": strings.Repeat("x", 9000)} },
			"AllowedIPs":        func(r *apikey.CreateRequest) { r.AllowedIPs = slices.Repeat([]string{"::1"}, 101) },
			"Permissions":       func(r *apikey.CreateRequest) { r.Permissions = slices.Repeat(r.Permissions, 101) },
			"Permissions[0]":    func(r *apikey.CreateRequest) { r.Permissions[0] = "search:nothing" },
			"Permissions[1]":    func(r *apikey.CreateRequest) { r.Permissions = append(r.Permissions, "admin:users") },
			"Roles[0]":          func(r *apikey.CreateRequest) { r.Roles = []string{"nobody"} },
			"Overrides":         func(r *apikey.CreateRequest) { r.Tier = "custom" },
			"Overrides.PerHour": func(r *apikey.CreateRequest) { r.Overrides.PerHour = new(int64(-1)) },
		} {
			wantFields(t, errOf(n.CreateKey(t.Context(), "user-1", keyRequest(edit))), field)
		}
		n.key(func(r *apikey.CreateRequest) { r.Name = strings.Repeat("é", 100) })
	})
}

func TestRacingCreatesStopAtTheCap(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store setting) {
		a := newNode(t, store, func(c *apikey.Config) { c.MaxKeysPerUser = 5 })
		nodes := []*node{a, a.peer()}
		var created atomic.Int64
		var group sync.WaitGroup
		for i := range 50 {
			group.Go(func() {
				_, err := nodes[i%2].CreateKey(t.Context(), "user-1", keyRequest())
				if _, full := errors.AsType[*apikey.KeyLimitError](err); err == nil {
					created.Add(1)
				} else if !full {
					t.Error(err)
				}
			})
		}
		group.Wait()
		equal(t, "keys", created.Load(), 5)
	})
}

func TestOnlyKeysThatMayWorkCountTowardACap(t *testing.T) {
	t.Parallel()
	n := newNode(t, func(c *apikey.Config) {
		c.MaxKeysPerUser, c.Tiers = 2, apikey.DefaultTiers()
		c.Tiers[0].MaxKeys = 1
	})
	ctx, free := t.Context(), func(r *apikey.CreateRequest) { r.Tier = "free" }
	revoked := n.key(free)
	equal(t, "tier", wantError[*apikey.KeyLimitError](t, errOf(n.CreateKey(ctx, "user-1", keyRequest(free)))).Tier, "free")
	expired := n.key(func(r *apikey.CreateRequest) { r.ExpiresAt = noon.Add(time.Hour) })
	_ = wantError[*apikey.KeyLimitError](t, errOf(n.ChangeTier(ctx, expired.ID, "free")))

	check(t, n.RevokeKey(ctx, revoked.ID, ""))
	n.Clock.Advance(time.Hour)
	n.key(free)
	n.key()
	_ = wantError[*apikey.KeyLimitError](t, errOf(n.UpdateKey(ctx, expired.ID, apikey.UpdateRequest{ExpiresAt: new(time.Time{})})))
}

func TestRacingUpdatesOfDifferentFieldsBothLast(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store setting) {
		a := newNode(t, store)
		b, key := a.peer(), a.key()
		for round := range 10 {
			text := fmt.Sprint("round ", round)
			var group sync.WaitGroup
			group.Go(func() { must(a.UpdateKey(t.Context(), key.ID, apikey.UpdateRequest{Name: &text})) })
			group.Go(func() { must(b.UpdateKey(t.Context(), key.ID, apikey.UpdateRequest{Description: &text})) })
			group.Wait()
			got := must(a.GetKey(t.Context(), key.ID))
			equal(t, "fields", fmt.Sprint(got.Name, got.Description, got.Permissions), text+text+"[search:read]")
		}
	})
}

func TestSuspensionExpiryAndRevocation(t *testing.T) {
	t.Parallel()
	n, ctx := newNode(t), t.Context()
	key := n.key(func(r *apikey.CreateRequest) { r.ExpiresAt = noon.Add(time.Hour) })
	n.get(key.Secret).want(t, "")

	check(t, n.SuspendKey(ctx, key.ID, "unpaid invoice"))
	equal(t, "note sent", strings.Contains(n.get(key.Secret).want(t, apikey.ReasonKeySuspended).Body.String(), "unpaid"), false)
	equal(t, "note", must(n.ValidateKey(ctx, apikey.ValidateRequest{Secret: key.Secret})).Key.StatusReason, "unpaid invoice")
	check(t, n.ResumeKey(ctx, key.ID))
	n.Clock.Advance(time.Hour - time.Microsecond)
	n.get(key.Secret).want(t, "")

	n.Clock.Advance(time.Microsecond)
	n.get(key.Secret).want(t, apikey.ReasonKeyExpired)
	must(n.UpdateKey(ctx, key.ID, apikey.UpdateRequest{ExpiresAt: new(time.Time{})}))
	n.get(key.Secret).want(t, "")

	check(t, n.RevokeKey(ctx, key.ID, "first"))
	check(t, n.RevokeKey(ctx, key.ID, "second"))
	equal(t, "reason", must(n.GetKey(ctx, key.ID)).StatusReason, "first")
	for _, err := range []error{
		n.ResumeKey(ctx, key.ID), n.SuspendKey(ctx, key.ID, ""), errOf(n.ChangeTier(ctx, key.ID, "free")),
		errOf(n.UpdateKey(ctx, key.ID, apikey.UpdateRequest{Name: new("back")})), errOf(n.RegenerateKey(ctx, key.ID, apikey.RegenerateRequest{})),
	} {
		equal(t, "status", wantError[*apikey.StateError](t, err).Status, apikey.StatusRevoked)
	}
	n.get(key.Secret).want(t, apikey.ReasonKeyRevoked)
}

func TestAnUnknownIDIsNotFound(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	for _, id := range []string{"", "key_" + strings.Repeat("a", 26), "' OR 1=1 --\x00"} {
		for _, err := range []error{errOf(n.GetKey(t.Context(), id)), n.RevokeKey(t.Context(), id, ""), errOf(n.CheckRateLimit(t.Context(), id))} {
			equal(t, "error", err, apikey.ErrNotFound)
		}
	}
}

func TestBothSecretsShareOneQuotaDuringGrace(t *testing.T) {
	t.Parallel()
	n := newNode(t, withLimits(apikey.Limits{PerDay: 10}))
	old := n.key()
	n.get(old.Secret).want(t, "")
	fresh := must(n.RegenerateKey(t.Context(), old.ID, apikey.RegenerateRequest{Grace: time.Hour}))
	equal(t, "ID", fresh.ID, old.ID)
	equal(t, "end of grace", fresh.GraceEndsAt, noon.Add(time.Hour))

	cold := n.peer()
	equal(t, "remaining", cold.get(old.Secret).want(t, "").Header().Get("X-RateLimit-Remaining"), "8")
	equal(t, "remaining", cold.get(fresh.Secret).want(t, "").Header().Get("X-RateLimit-Remaining"), "7")
	n.Clock.Advance(time.Hour)
	for _, node := range []*node{n, cold} {
		node.get(old.Secret).want(t, apikey.ReasonUnknownKey)
		node.get(fresh.Secret).want(t, "")
	}
}

func TestACompromisedKeyNeedsANewSecretAndGetsNoGrace(t *testing.T) {
	t.Parallel()
	n, ctx := newNode(t), t.Context()
	key := n.key()
	must(n.ReportLeak(ctx, key.Secret, "a paste site"))
	n.get(key.Secret).want(t, apikey.ReasonKeyCompromised)
	_ = wantError[*apikey.StateError](t, n.ResumeKey(ctx, key.ID))
	check(t, n.Flush(ctx))
	equal(t, "failed attempts", must(n.GetKey(ctx, key.ID)).FailedAttempts, 1)

	fresh := must(n.RegenerateKey(ctx, key.ID, apikey.RegenerateRequest{Grace: time.Hour}))
	equal(t, "failed attempts", fresh.FailedAttempts, 0)
	equal(t, "compromised at", fresh.CompromisedAt, time.Time{})
	n.get(key.Secret).want(t, apikey.ReasonUnknownKey)
	n.get(fresh.Secret).want(t, "")
}

func TestAUsersWarmKeysAreRevokedOrDeletedTogether(t *testing.T) {
	t.Parallel()
	n, ctx := newNode(t), t.Context()
	keys, other := []*apikey.IssuedKey{n.key(), n.key(), n.key()}, must(n.CreateKey(ctx, "user-2", keyRequest()))
	all := func(reason apikey.Reason) {
		t.Helper()
		for _, key := range keys {
			n.get(key.Secret).want(t, reason)
		}
		n.get(other.Secret).want(t, "")
	}
	all("")
	equal(t, "revoked", must(n.RevokeUserKeys(ctx, "user-1", "left")), 3)
	all(apikey.ReasonKeyRevoked)
	equal(t, "deleted", must(n.DeleteUserKeys(ctx, "user-1")), 3)
	all(apikey.ReasonUnknownKey)
	check(t, n.Flush(ctx))
	equal(t, "keys with usage", len(must(n.RankKeys(ctx, apikey.RankQuery{}))), 1)
	wantFields(t, errOf(n.RevokeUserKeys(ctx, "", "")), "UserID")
}

func TestAKeyShowsItsUse(t *testing.T) {
	t.Parallel()
	n := newNode(t, withLimits(apikey.Limits{PerHour: 2}))
	key := n.key()
	result := must(n.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: key.Secret}))
	result.Finish(apikey.Usage{Status: 500})
	check(t, n.Flush(t.Context()))
	equal(t, "verified", must(n.GetKey(t.Context(), key.ID)).Verified, false)

	n.Clock.Advance(time.Minute)
	n.get(key.Secret).want(t, "")
	n.get(key.Secret).want(t, apikey.ReasonRateLimited)
	n.get(key.Secret, apikey.RequireEnvironment(apikey.Test)).want(t, apikey.ReasonWrongEnvironment)
	check(t, n.Flush(t.Context()))
	use := must(n.GetKey(t.Context(), key.ID)).KeyUse
	equal(t, "last address", use.LastUsedIP.String(), "192.0.2.1")
	equal(t, "use", use, apikey.KeyUse{
		Verified: true, LastUsedAt: noon.Add(time.Minute), LastUsedIP: use.LastUsedIP,
		FailedAttempts: 1, TotalRequests: 2, SuccessfulRequests: 1, FailedRequests: 1,
	})
}

func TestListFiltersAndPages(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store setting) {
		n, ctx := newNode(t, store), t.Context()
		named := func(name string, edits ...func(*apikey.CreateRequest)) string {
			return n.key(append(edits, func(r *apikey.CreateRequest) { r.Name = name })...).ID
		}
		named("100%", func(r *apikey.CreateRequest) { r.Tier = "free" })
		named("ÉTÉ", func(r *apikey.CreateRequest) { r.Environment = apikey.Test })
		named("old", func(r *apikey.CreateRequest) { r.ExpiresAt = noon.Add(time.Second) })
		check(t, n.SuspendKey(ctx, named("held"), ""))
		check(t, n.RevokeKey(ctx, named("gone"), ""))
		must(n.CreateKey(ctx, "user-2", keyRequest(func(r *apikey.CreateRequest) { r.Name = "other" })))
		n.Clock.Advance(time.Second)

		for want, q := range map[string]apikey.KeyQuery{
			"other gone held old ÉTÉ 100%": {},
			"other":                        {UserID: "user-2"},
			"other ÉTÉ 100%":               {Status: apikey.StatusActive},
			"old":                          {Status: apikey.StatusExpired},
			"held":                         {Status: apikey.StatusSuspended},
			"gone":                         {Status: apikey.StatusRevoked},
			"100%":                         {Name: "%"},
			"ÉTÉ":                          {Name: "été", Environment: apikey.Test},
			"":                             {Tier: "free", Environment: apikey.Test},
		} {
			var names []string
			for q.Limit = 2; ; {
				page := must(n.ListKeys(ctx, q))
				for _, key := range page.Items {
					names = append(names, key.Name)
				}
				if q.Cursor = page.NextCursor; q.Cursor == "" {
					break
				}
			}
			equal(t, fmt.Sprintf("%+v", q), strings.Join(names, " "), want)
		}
		wantFields(t, errOf(n.ListKeys(ctx, apikey.KeyQuery{Cursor: "?", Limit: 1001, Status: "x", Name: "\x00"})), "Cursor", "Limit", "Status", "Name")
	})
}
