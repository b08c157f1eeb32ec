package storetest

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/apikey/apikey/store"
)

// searches returns every read that has a filter, each giving its result's size.
func searches(ctx context.Context, s Store) map[string]func() (int, error) {
	return map[string]func() (int, error){
		"Keys":        func() (int, error) { return size(s.Keys(ctx, store.KeyFilter{})) },
		"CountKeys":   func() (int, error) { return s.CountKeys(ctx, store.KeyFilter{}) },
		"Buckets":     func() (int, error) { return size(s.Buckets(ctx, store.BucketFilter{})) },
		"RankKeys":    func() (int, error) { return size(s.RankKeys(ctx, store.RankFilter{By: store.ByRequests})) },
		"Requests":    func() (int, error) { return size(s.Requests(ctx, store.RequestFilter{KeyID: "k"})) },
		"Audit":       func() (int, error) { return size(s.Audit(ctx, store.AuditFilter{})) },
		"ClaimAlerts": func() (int, error) { return size(s.ClaimAlerts(ctx, t0, t0, 1)) },
	}
}

func size[T any](items []T, err error) (int, error) { return len(items), err }

func errorOf[T any](_ T, err error) error { return err }

func emptyStoreFindsNothing(f *fixture) {
	for name, search := range searches(f.ctx, f.s) {
		if n, err := search(); n != 0 || err != nil {
			f.Errorf("%s found %d, with error %v", name, n, err)
		}
	}
	f.must(f.write())
	f.must(f.s.AddEvents(f.ctx, nil, nil))
	f.record(store.UsageWrite{})
}

func endedContextFailsEveryCall(f *fixture) {
	ctx, cancel := context.WithCancel(f.ctx)
	cancel()
	results := map[string]error{
		"EditKeys": f.s.EditKeys(ctx, []string{"u"}, func(store.KeyReader) ([]store.KeyWrite, error) {
			return []store.KeyWrite{insertion(newKey("k", "u"))}, nil
		}),
		"EditUsage":   f.s.EditUsage(ctx, store.UsageScope{KeyIDs: []string{"k"}}, increment),
		"Changes":     errorOf(f.s.Changes(ctx, "")),
		"AddEvents":   f.s.AddEvents(ctx, []store.AuditEntry{{ID: "e", Time: t0}}, nil),
		"SettleAlert": f.s.SettleAlert(ctx, "a", t0),
		"Lease":       errorOf(f.s.Lease(ctx, "l", "h", time.Hour)),
		"Prune":       errorOf(f.s.Prune(ctx, store.Cutoffs{Requests: t0}, 1)),
		"Reseal":      errorOf(f.s.Reseal(ctx, "", 1, func([]byte) ([]byte, error) { return nil, nil })),
	}
	for name, search := range searches(ctx, f.s) {
		results[name] = errorOf(search())
	}
	for name, err := range results {
		f.fails(name, err, context.Canceled)
	}
	emptyStoreFindsNothing(f)
}

func waitingEditEndsWithItsContext(f *fixture) {
	f.create("u", "k")
	for name, edit := range map[string]func(context.Context, func()) error{
		"EditKeys": func(ctx context.Context, inside func()) error {
			return f.s.EditKeys(ctx, []string{"u"}, func(store.KeyReader) ([]store.KeyWrite, error) {
				inside()
				return nil, nil
			})
		},
		"EditUsage": func(ctx context.Context, inside func()) error {
			return f.s.EditUsage(ctx, store.UsageScope{KeyIDs: []string{"k"}}, func([]store.Totals, []store.Bucket) (store.UsageWrite, error) {
				inside()
				return store.UsageWrite{}, nil
			})
		},
	} {
		finish := f.hold(func(pause func()) error { return edit(f.ctx, pause) })
		ctx, cancel := context.WithTimeout(f.ctx, moment)
		wait := f.background(func() error {
			return edit(ctx, func() { f.Errorf("two calls of %s ran at once", name) })
		})
		f.fails(name, wait(), context.DeadlineExceeded)
		cancel()
		f.must(finish())
		f.must(edit(f.ctx, func() {}))
	}
}

func textStaysText(f *fixture) {
	texts := []string{
		`'; DROP TABLE apikey_keys; --`, `" OR ""="`, `?`, `$1`, `:name`, `%`, `_`, `\`, `\x41`, `{a,"b"}`, `["c"]`, `NULL`,
		`1`, `1.0`, `01`, `a`, `A`, `a `, ` `, "\t\r\n", "\u00e9", "e\u0301", "\u2028<&>", "鍵🔑",
	}
	for _, s := range texts {
		k := store.Key{ID: s, UserID: s, Name: s, Tier: s, Environment: s, State: "active", Totals: store.Totals{KeyID: s}}
		w := insertion(k)
		w.Audit = store.AuditEntry{ID: s, Time: t0, Kind: s, KeyID: s, UserID: s}
		w.Alert = &store.Alert{ID: s, KeyID: s}
		f.must(f.write(w))
		f.record(store.UsageWrite{
			Buckets:  []store.Bucket{newBucket(s, t0, false, 1)},
			Requests: []store.Request{{KeyID: s, Time: t0, Endpoint: s}},
		}, s)
	}
	for _, s := range texts {
		what, want := fmt.Sprintf("%q", s), []string{s}
		for _, filter := range []store.KeyFilter{{IDs: want}, {IDs: []string{s, "other"}}, {UserID: s}, {Tier: s}, {Environment: s}, {IDs: want, NameContains: s}} {
			equal(f, fmt.Sprintf("keys by %+v", filter), each(f.keys(filter), func(k store.Key) string { return k.Name }), want)
		}
		for _, filter := range []store.AuditFilter{{KeyID: s}, {UserID: s}, {Kinds: []string{s, "other"}}} {
			equal(f, fmt.Sprintf("audit by %+v", filter), each(f.audit(filter), entryID), want)
		}
		equal(f, "requests of "+what, f.requests(store.RequestFilter{KeyID: s, Endpoint: s}), []store.Request{{KeyID: s, Time: t0, Endpoint: s}})

		scope := store.UsageScope{Writer: s, Batch: 1, KeyIDs: want, Buckets: []store.BucketID{{KeyID: s, Start: t0}}}
		f.fails("edit usage of "+what, f.s.EditUsage(f.ctx, scope, func(_ []store.Totals, buckets []store.Bucket) (store.UsageWrite, error) {
			equal(f, "buckets of "+what, buckets, []store.Bucket{newBucket(s, t0, false, 1)})
			return store.UsageWrite{}, errRefused
		}), errRefused)
		equal(f, "lease "+what, f.lease(s, s, time.Hour), true)
	}
	equal(f, "alerts", f.undelivered(), distinct(texts))

	ranked, err := f.s.RankKeys(f.ctx, store.RankFilter{By: store.ByRequests})
	f.must(err)
	equal(f, "order of ties", each(ranked, func(c store.KeyCounts) string { return c.KeyID }), distinct(texts))

	cursor := f.changes("").Cursor
	f.must(f.write(each(f.keys(store.KeyFilter{}), deletion)...))
	equal(f, "feed", distinct(f.changes(cursor).KeyIDs), distinct(texts))
}

func timesKeepMicroseconds(f *fixture) {
	for i, given := range []time.Time{
		{},
		time.Unix(0, 0),
		time.Date(1969, 7, 20, 20, 17, 40, 1000, time.UTC),
		time.Date(2030, 1, 2, 3, 4, 5, 123456000, time.FixedZone("", 5*3600+45*60)),
		time.Date(9999, 12, 31, 23, 59, 59, 999999000, time.UTC),
	} {
		id, want := fmt.Sprint("k", i), given.UTC()
		w := insertion(newKey(id, "u"))
		w.Key.ExpiresAt = given
		w.Audit.Time = given
		w.Audit.KeepUntil = given
		w.Alert = &store.Alert{ID: id, KeyID: id, KeepUntil: given}
		f.must(f.write(w))
		f.record(store.UsageWrite{
			Buckets:  []store.Bucket{newBucket(id, given, false, 1)},
			Requests: []store.Request{{KeyID: id, Time: given}},
		}, id)

		entry := only(f, f.audit(store.AuditFilter{KeyID: id}))
		for name, got := range map[string]time.Time{
			"Key.ExpiresAt":        f.key(id).ExpiresAt,
			"AuditEntry.Time":      entry.Time,
			"AuditEntry.KeepUntil": entry.KeepUntil,
			"Alert.KeepUntil":      only(f, f.claim(t0, hour(1), 10)).KeepUntil,
			"Bucket.Start":         only(f, f.buckets(store.BucketFilter{KeyIDs: []string{id}})).Start,
			"Request.Time":         only(f, f.requests(store.RequestFilter{KeyID: id})).Time,
		} {
			equal(f, name, got, want)
		}
	}
}

func only[T any](f *fixture, items []T) T {
	f.Helper()
	if len(items) != 1 {
		f.Fatalf("got %+v, want one record", items)
	}
	return items[0]
}

// ignoring returns err unless it is the expected one.
func ignoring(expected, err error) error {
	if errors.Is(err, expected) {
		return nil
	}
	return err
}
