package tests

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/store"
)

// audited returns the entries of some kinds, or of all, oldest first.
func (n *node) audited(kinds ...apikey.AuditKind) []apikey.AuditEntry {
	n.tb.Helper()
	page, err := n.AuditLog(n.tb.Context(), apikey.AuditQuery{Kinds: kinds, Limit: 1000})
	check(n.tb, err)
	slices.Reverse(page.Items)
	return page.Items
}

func soleItem[T any](tb testing.TB, items []T) T {
	tb.Helper()
	if len(items) != 1 {
		tb.Fatalf("got %d items, want 1: %+v", len(items), items)
	}
	return items[0]
}

func sortedWords(words []string) string {
	return strings.Join(slices.Sorted(slices.Values(words)), " ")
}

func TestEveryChangeIsAudited(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store setting) {
		n := newNode(t, store)
		ctx := apikey.WithActor(t.Context(), "ada")
		key := must(n.CreateKey(ctx, "user-1", keyRequest()))
		secret, logged := key.Secret, 1
		equal(t, "first entry", soleItem(t, n.audited()).Kind, apikey.AuditCreated)

		// Each step is taken twice, and the second changes nothing.
		for _, step := range []struct {
			do             func() error
			kind           apikey.AuditKind
			reason, change string
		}{
			{func() error { return errOf(n.UpdateKey(ctx, key.ID, apikey.UpdateRequest{Name: new("Deploys")})) },
				apikey.AuditUpdated, "", "[{name CI deploys Deploys}]"},
			{func() error {
				return errOf(n.UpdateKey(ctx, key.ID, apikey.UpdateRequest{Metadata: &map[string]any{"a": 1}, AllowedIPs: &[]string{"10.0.0.0/8"}}))
			}, apikey.AuditUpdated, "", `[{allowedIps  10.0.0.0/8} {metadata  {"a":1}}]`},
			{func() error {
				return errOf(n.UpdatePermissions(ctx, key.ID, []apikey.Permission{"search:read", "database:write"}))
			},
				apikey.AuditUpdated, "", "[{permissions search:read search:read, database:write}]"},
			{func() error { return errOf(n.ChangeTier(ctx, key.ID, "free")) },
				apikey.AuditTierChanged, "", "[{tier pro free} {permissions search:read, database:write search:read}]"},
			{func() error { return n.SuspendKey(ctx, key.ID, "unpaid") }, apikey.AuditSuspended, "unpaid", "[{status active suspended}]"},
			{func() error { return n.ResumeKey(ctx, key.ID) }, apikey.AuditResumed, "", "[{status suspended active}]"},
			{func() error { return errOf(n.ReportLeak(ctx, secret, "")) },
				apikey.AuditCompromised, "the secret was leaked", "[{status active compromised}]"},
			{func() error { return errOf(n.RevokeUserKeys(ctx, "user-1", "left")) }, apikey.AuditRevoked, "left", "[{status compromised revoked}]"},
			{func() error { return errOf(n.DeleteUserKeys(ctx, "user-1")) }, apikey.AuditDeleted, "", "[]"},
		} {
			n.Clock.Advance(time.Second)
			check(t, step.do())
			check(t, step.do())
			entries := n.audited()
			logged++
			equal(t, "entries after "+string(step.kind), len(entries), logged)
			e := entries[len(entries)-1]
			equal(t, "entry", fmt.Sprint(e.Kind, e.KeyID, e.UserID, e.Actor, e.Reason, e.Time), fmt.Sprint(step.kind, key.ID, "user-1", "ada", step.reason, n.Now()))
			equal(t, "changes", fmt.Sprint(e.Changes), step.change)
		}
		for _, e := range n.audited() {
			equal(t, "values kept after deletion", len(e.Changes), 0)
		}
	})
}

func TestRegenerationIsAuditedByHint(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	key := n.key()
	fresh := must(n.RegenerateKey(t.Context(), key.ID, apikey.RegenerateRequest{Grace: time.Hour}))
	e := soleItem(t, n.audited(apikey.AuditRegenerated))
	equal(t, "actor", e.Actor, apikey.SystemActor)
	equal(t, "changes", fmt.Sprint(e.Changes), fmt.Sprintf("[{hint %s %s} {graceEndsAt  2030-01-15T13:00:00Z}]", key.Hint, fresh.Hint))
}

func TestNoActorOrReasonCanStopARevocation(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store setting) {
		n := newNode(t, store)
		hostile := "\x00\xff'); --" + strings.Repeat("é", 5000)
		check(t, n.RevokeKey(apikey.WithActor(t.Context(), hostile), n.key().ID, hostile))
		e := soleItem(t, n.audited(apikey.AuditRevoked))
		if e.Actor != e.Reason || len(e.Actor) > 1000 || !strings.Contains(e.Actor, "'); --é") {
			t.Errorf("actor %q and reason %q, want both cleaned and cut", e.Actor, e.Reason)
		}
	})
}

func TestAuditLogFiltersAndPages(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store setting) {
		n := newNode(t, store)
		var ids []string
		for i := range 4 { // Each entry's minute tells it from the others.
			key := must(n.CreateKey(t.Context(), fmt.Sprint("user-", i%2), keyRequest()))
			n.Clock.Advance(time.Minute)
			check(t, n.SuspendKey(t.Context(), key.ID, ""))
			n.Clock.Advance(time.Minute)
			ids = append(ids, key.ID)
		}
		suspended := []apikey.AuditKind{apikey.AuditSuspended, apikey.AuditRevoked}
		for want, q := range map[string]apikey.AuditQuery{
			"[[7 6 5 4 3 2 1 0]]":     {},
			"[[7 6 5] [4 3 2] [1 0]]": {Limit: 3},
			"[[3 2]]":                 {KeyID: ids[1]},
			"[[5 4] [1 0]]":           {UserID: "user-0", Limit: 2},
			"[[7 5 3 1]]":             {Kinds: suspended},
			"[[4 3 2]]":               {From: noon.Add(2 * time.Minute), To: noon.Add(5 * time.Minute)},
			"[[7]]":                   {UserID: "user-1", Kinds: suspended, From: noon.Add(4 * time.Minute)},
			"[[]]":                    {UserID: "' OR 1=1 --"},
		} {
			var pages [][]int
			for more := true; more; more = q.Cursor != "" {
				page := must(n.AuditLog(t.Context(), q))
				var minutes []int
				for _, e := range page.Items {
					minutes = append(minutes, e.Time.Minute())
				}
				pages, q.Cursor = append(pages, minutes), page.NextCursor
			}
			equal(t, "pages", fmt.Sprint(pages), want)
		}
		_, err := n.AuditLog(t.Context(), apikey.AuditQuery{
			KeyID: "\x00", Kinds: []apikey.AuditKind{"key.lost"}, From: noon, To: noon.Add(-time.Hour), Cursor: "?", Limit: 1001,
		})
		wantFields(t, err, "KeyID", "Kinds", "To", "Cursor", "Limit")
	})
}

func TestRefusalsAreAuditedOnceAnHourByAFleet(t *testing.T) {
	t.Parallel()
	n := newNode(t, withLimits(apikey.Limits{Total: 1}))
	nodes, key := []*node{n, n.peer(), n.peer()}, n.key()
	n.get(key.Secret).want(t, "")
	for hour := 1; hour <= 2; hour++ {
		for i := range 90 {
			each := nodes[i%len(nodes)]
			each.get(key.Secret).want(t, apikey.ReasonRateLimited)
			each.get(key.Secret, apikey.Require("database:write")).want(t, apikey.ReasonPermissionDenied)
			check(t, each.Flush(t.Context()))
		}
		equal(t, "limit entries", len(n.audited(apikey.AuditLimitExceeded)), hour)
		equal(t, "denial entries", len(n.audited(apikey.AuditAccessDenied)), hour)
		n.Clock.Advance(time.Hour)
	}
	e := n.audited(apikey.AuditAccessDenied)[0]
	equal(t, "entry", [3]string{e.KeyID, e.UserID, e.Reason}, [3]string{key.ID, "user-1", "permission_denied"})

	n.Clock.Advance(91 * 24 * time.Hour)
	check(t, n.Maintain(t.Context()))
	equal(t, "what outlasts retention", soleItem(t, n.audited()).Kind, apikey.AuditCreated)
}

func TestAFloodOfInvalidKeysIsCoalesced(t *testing.T) {
	t.Parallel()
	var log transcript
	n := newNode(t, func(c *apikey.Config) { c.Logger = slog.New(slog.NewTextHandler(&log, nil)) })
	for i := range 3000 { // for 90 seconds
		n.getFrom(netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)}), "guess", http.StatusOK)
		n.getFrom(thiefAddr, madeUpKey(), http.StatusOK)
		if n.Clock.Advance(30 * time.Millisecond); i%100 == 99 {
			check(t, n.Flush(t.Context()))
		}
	}
	check(t, n.Close(t.Context()))

	entries := n.audited()
	equal(t, "entries", len(entries), 3)
	equal(t, "lines logged", strings.Count(log.String(), "\n"), 3)
	var attempts int64
	for _, e := range entries {
		attempts += e.Count
		equal(t, "sources", len(e.Sources), 10)
		equal(t, "busiest source", e.Sources[0].Addr(), thiefAddr)
	}
	equal(t, "attempts", attempts, 6000)
}

func TestInvalidAttemptsOmitAddressesWhenToldTo(t *testing.T) {
	t.Parallel()
	var log transcript
	n := newNode(t, func(c *apikey.Config) {
		c.Logger, c.Usage.OmitClientAddresses = slog.New(slog.NewTextHandler(&log, nil)), true
	})
	n.getFrom(thiefAddr, "guess", http.StatusOK)
	check(t, n.Flush(t.Context()))
	equal(t, "sources", len(soleItem(t, n.audited()).Sources), 0)
	equal(t, "the address is logged", strings.Contains(log.String(), thiefAddr.String()), false)
}

// lossyEventsStore fails to add events: the first time before it writes them, and
// the second time after.
type lossyEventsStore struct {
	apikey.Store
	calls atomic.Int64
}

func (s *lossyEventsStore) AddEvents(ctx context.Context, entries []store.AuditEntry, alerts []store.Alert) error {
	switch s.calls.Add(1) {
	case 1:
		return errDown
	case 2:
		return errors.Join(errDown, s.Store.AddEvents(ctx, entries, alerts))
	default:
		return s.Store.AddEvents(ctx, entries, alerts)
	}
}

func TestEventsAreWrittenOnceThroughStoreFaults(t *testing.T) {
	t.Parallel()
	var inbox alertInbox
	n := newNode(t, withStore(&lossyEventsStore{Store: openSQLite(t, ":memory:")}), withLimits(apikey.Limits{PerHour: 1}), inbox.receives)
	n.get(n.key().Secret).want(t, "")
	n.get("guess").want(t, apikey.ReasonMalformedKey)
	for range 2 {
		equal(t, "the flush fails", errors.Is(n.Flush(t.Context()), errDown), true)
	}
	soleItem(t, inbox.take(n))
	soleItem(t, n.audited(apikey.AuditInvalidAttempts))
}
