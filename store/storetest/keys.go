package storetest

import (
	"bytes"
	"fmt"
	"slices"
	"time"

	"github.com/apikey/apikey/store"
)

func insertAndReplace(f *fixture) {
	k := newKey("k", "u")
	k.ExpiresAt, k.Private = hour(1), []byte("\x00private")
	w := insertion(k)
	w.Key.Totals.Data = []byte("ignored")
	w.Alert = &store.Alert{ID: "a", KeyID: "k"}
	f.must(f.write(w))
	first := f.key("k")
	equal(f, "inserted key", first, k)
	equal(f, "audit log", f.audit(store.AuditFilter{}), []store.AuditEntry{w.Audit})
	equal(f, "alerts", f.undelivered(), []string{"a"})

	totals := store.Totals{KeyID: "k", Data: []byte("totals"), Private: []byte("habits")}
	f.record(store.UsageWrite{Totals: []store.Totals{totals}}, "k")
	f.create("u", "later")
	next := store.Key{
		Seq: first.Seq + 100, ID: "k", UserID: "ignored", Name: "Renamed", Tier: "pro", Environment: "test", State: "revoked",
		Data: bytes.Repeat([]byte{0, 1, 2}, 30_000),
	}
	again := change(next)
	again.Audit, again.Alert = w.Audit, w.Alert
	f.must(f.s.EditKeys(f.ctx, []string{"u"}, func(store.KeyReader) ([]store.KeyWrite, error) {
		return []store.KeyWrite{again}, nil
	}))
	next.UserID, next.Totals = "u", totals
	equal(f, "replaced key", f.key("k"), next)
	equal(f, "its Seq", f.key("k").Seq, first.Seq)
	equal(f, "found by its new name", each(f.keys(store.KeyFilter{NameContains: "renamed"}), keyID), []string{"k"})
	equal(f, "audit entries after a known ID", len(f.audit(store.AuditFilter{KeyID: "k"})), 1)
}

func hashesFindKeys(f *fixture) {
	keys := f.create("u", "a", "b")
	a, b := keys[0], keys[1]
	long := bytes.Repeat([]byte{0xff}, 128)
	equal(f, "by two hashes", f.byHash(hashOf("a"), hashOf("b"), long), []string{"b", "a"})

	f.must(f.write(change(a)))
	equal(f, "after a write with nil hashes", f.byHash(hashOf("a")), []string{"a"})

	f.must(f.write(rehash(a, hashOf("a"), long)))
	equal(f, "by both hashes of a key", f.byHash(hashOf("a"), long), []string{"a"})
	equal(f, "by part of a hash", f.byHash(long[:127]), nil)

	f.must(f.write(rehash(a, long)))
	equal(f, "by a replaced hash", f.byHash(hashOf("a")), nil)

	f.must(f.write(rehash(a)))
	equal(f, "after a write with no hashes", f.byHash(long), nil)

	f.must(f.write(rehash(b, long)))
	equal(f, "by a hash that was given up", f.byHash(long), []string{"b"})
}

func keyFilters(f *fixture) {
	for _, k := range []store.Key{
		{ID: "a", UserID: "u1", Name: "Ärger ΣΟΦΊΑ", Tier: "free", Environment: "live", State: "active"},
		{ID: "b", UserID: "u1", Name: "100% CI_deploys", Tier: "pro", Environment: "test", State: "suspended", ExpiresAt: hour(1)},
		{ID: "c", UserID: "u2", Name: "1000 ci-deploys", Tier: "pro", Environment: "live", State: "compromised", ExpiresAt: hour(2)},
		{ID: "d", UserID: "u2", Name: "old", Tier: "free", Environment: "live", State: "revoked"},
	} {
		f.must(f.write(insertion(k)))
	}
	type filter = store.KeyFilter
	for _, c := range []struct {
		filter filter
		want   string
	}{
		{filter{}, "dcba"},
		{filter{IDs: []string{}, Hashes: [][]byte{}, States: []string{}}, "dcba"},
		{filter{IDs: []string{"a", "c", "a", "none"}}, "ca"},
		{filter{IDs: append(names("none", 40_000), "b")}, "b"},
		{filter{IDs: []string{"a", "b"}, Hashes: [][]byte{hashOf("b"), hashOf("c")}}, "b"},
		{filter{States: []string{"revoked"}}, "d"},
		{filter{States: []string{"active", "suspended", "compromised", "active"}}, "cba"},
		{filter{States: []string{"active", "suspended", "compromised"}, Limit: 2}, "cb"},
		{filter{UserID: "u1"}, "ba"},
		{filter{UserID: "U1"}, ""},
		{filter{Tier: "pro"}, "cb"},
		{filter{Environment: "live"}, "dca"},
		{filter{UserID: "u2", Tier: "free", Environment: "live", States: []string{"revoked"}}, "d"},
		{filter{NameContains: "CI"}, "cb"},
		{filter{NameContains: "äRGER σοφία"}, "a"},
		{filter{NameContains: "0%"}, "b"},
		{filter{NameContains: "ci_"}, "b"},
		{filter{NameContains: "0 ci-deploys"}, "c"},
		{filter{NameContains: "deploys", Limit: 1}, "c"},
		{filter{NameContains: "deploys", Before: f.key("c").Seq}, "b"},
		{filter{NameContains: "deploys", Environment: "test"}, "b"},
		{filter{NameContains: "00000"}, ""},
		{filter{ExpiresAfter: hour(1)}, "dca"},
		{filter{ExpiresAfter: hour(1).Add(-time.Microsecond)}, "dcba"},
		{filter{ExpiresBy: hour(1)}, "b"},
		{filter{ExpiresBy: hour(1e6)}, "cb"},
		{filter{ExpiresBy: hour(1e6), Limit: 1}, "c"},
		{filter{ExpiresAfter: hour(1), ExpiresBy: hour(2)}, "c"},
		{filter{Limit: 3}, "dcb"},
		{filter{Before: f.key("c").Seq}, "ba"},
		{filter{Before: f.key("d").Seq, Tier: "free", Limit: 1}, "a"},
	} {
		what := fmt.Sprintf("%.200s", fmt.Sprintf("%+v", c.filter))
		var got string
		for _, k := range f.keys(c.filter) {
			got += k.ID
		}
		equal(f, "keys by "+what, got, c.want)

		if c.filter.Limit == 0 {
			c.filter.Limit = 1
			n, err := f.s.CountKeys(f.ctx, c.filter)
			f.must(err)
			equal(f, "count by "+what, n, len(c.want))
		}
	}
}

func failedEditWritesNothing(f *fixture) {
	before := f.create("u", "a")
	cursor := f.changes("").Cursor
	renamed := change(before[0])
	renamed.Key.Name, renamed.Alert = "Renamed", &store.Alert{ID: "alert", KeyID: "a"}
	fresh := insertion(newKey("b", "u"))

	calls := 0
	f.fails("an edit that refuses", f.s.EditKeys(f.ctx, []string{"u"}, func(store.KeyReader) ([]store.KeyWrite, error) {
		calls++
		return []store.KeyWrite{renamed, fresh}, errRefused
	}), errRefused)
	equal(f, "calls of edit", calls, 1)

	for what, bad := range map[string]store.KeyWrite{
		"a stored ID":            rehash(newKey("a", "u"), hashOf("new")),
		"a stored hash":          rehash(newKey("c", "u"), hashOf("a")),
		"an ID of the same edit": rehash(newKey("b", "u"), hashOf("new")),
		"a hash of the same one": rehash(newKey("c", "u"), hashOf("b")),
	} {
		f.fails(what, f.write(renamed, fresh, bad), store.ErrDuplicate)
	}

	equal(f, "keys", f.keys(store.KeyFilter{}), before)
	equal(f, "keys by hash", f.byHash(hashOf("a"), hashOf("b")), []string{"a"})
	equal(f, "audit entries", len(f.audit(store.AuditFilter{})), 1)
	equal(f, "alerts", f.undelivered(), nil)
	if slices.Contains(f.changes(cursor).KeyIDs, "b") {
		f.Error("the feed lists a key that was never stored")
	}
}

func oneKeyWrittenTwice(f *fixture) {
	k := f.create("u", "k")[0]
	first, second := rehash(k, hashOf("first")), rehash(k, hashOf("second"))
	first.Key.Name, second.Key.Name = "first", "second"
	f.must(f.write(first, second))
	equal(f, "name", f.key("k").Name, "second")
	equal(f, "by the first hash", f.byHash(hashOf("first")), nil)
	equal(f, "audit log", f.audit(store.AuditFilter{Limit: 2}), []store.AuditEntry{second.Audit, first.Audit})
}

func deleteRemovesEverything(f *fixture) {
	private := []byte("private")
	for _, id := range []string{"kept", "gone"} {
		w := insertion(newKey(id, "u"))
		w.Audit.Data = []byte("data")
		w.Audit.Private = private
		w.Alert = &store.Alert{ID: id, KeyID: id}
		f.must(f.write(w))
		f.record(store.UsageWrite{
			Totals:   []store.Totals{{KeyID: id, Data: []byte("totals"), Private: private}},
			Buckets:  []store.Bucket{newBucket(id, t0, false, 1), newBucket(id, t0, true, 1)},
			Requests: []store.Request{{KeyID: id, Time: t0}},
		}, id)
	}
	gone, history := f.key("gone"), f.audit(store.AuditFilter{})
	last := deletion(gone)
	last.Audit.Private = private
	f.must(f.write(last))

	equal(f, "keys", each(f.keys(store.KeyFilter{}), keyID), []string{"kept"})
	equal(f, "alerts", f.undelivered(), []string{"kept"})
	history[0].Private = nil
	equal(f, "audit log", f.audit(store.AuditFilter{}), append([]store.AuditEntry{last.Audit}, history...))

	// Whatever was left behind would show under a new key with the same ID.
	f.must(f.write(rehash(newKey("gone", "u"))))
	equal(f, "the new key", f.key("gone"), newKey("gone", "u"))
	equal(f, "its Seq is new", f.key("gone").Seq > gone.Seq, true)
	equal(f, "keys by hash", f.byHash(hashOf("gone"), hashOf("kept")), []string{"kept"})
	for id, n := range map[string]int{"gone": 0, "kept": 1} {
		equal(f, "buckets of "+id, len(f.buckets(store.BucketFilter{KeyIDs: []string{id}})), 2*n)
		equal(f, "requests of "+id, len(f.requests(store.RequestFilter{KeyID: id})), n)
	}
}

func bulkEdit(f *fixture) {
	users, ids := names("u", 250), names("k", 1000)
	var writes []store.KeyWrite
	for i, id := range slices.Backward(ids) {
		writes = append(writes, insertion(newKey(id, users[i%len(users)])))
	}
	f.must(f.write(writes...))
	keys := f.keys(store.KeyFilter{})
	equal(f, "keys, last inserted first", each(keys, keyID), ids)

	for i := range keys {
		keys[i].State, keys[i].ExpiresAt = "revoked", t0
	}
	f.must(f.write(append(each(keys[:600], change), each(keys[600:], deletion)...)...))
	equal(f, "revoked keys", each(f.keys(store.KeyFilter{States: []string{"revoked"}}), keyID), ids[:600])
	equal(f, "a page of many expired keys", each(f.keys(store.KeyFilter{ExpiresBy: t0, Limit: 3}), keyID), ids[:3])
	equal(f, "all keys", len(f.keys(store.KeyFilter{})), 600)
	equal(f, "audit entries", len(f.audit(store.AuditFilter{})), 2000)
}

func racingCreatesKeepACap(f *fixture) {
	const limit = 5
	f.must(race(50, func(i int) error {
		return ignoring(errRefused, f.s.EditKeys(f.ctx, []string{"u"}, func(r store.KeyReader) ([]store.KeyWrite, error) {
			n, err := r.CountKeys(f.ctx, store.KeyFilter{UserID: "u"})
			if err == nil && n >= limit {
				err = errRefused
			}
			return []store.KeyWrite{insertion(newKey(fmt.Sprint("k", i), "u"))}, err
		}))
	}))
	equal(f, "keys", len(f.keys(store.KeyFilter{})), limit)
}

// Each edit names two users, and between them the edits name a circle.
func racingEditsAllLast(f *fixture) {
	const editors, rounds = 8, 10
	users := names("u", 4)
	for _, u := range users {
		f.create(u, u)
	}
	f.must(race(editors, func(i int) (err error) {
		pair := []string{users[i%4], users[(i+1)%4]}
		if i >= 4 {
			slices.Reverse(pair)
		}
		for round := 0; round < rounds && err == nil; round++ {
			err = f.s.EditKeys(f.ctx, pair, func(r store.KeyReader) ([]store.KeyWrite, error) {
				keys, err := r.Keys(f.ctx, store.KeyFilter{IDs: pair})
				for i := range keys {
					keys[i].Private = append(keys[i].Private, '+')
				}
				return each(keys, change), err
			})
		}
		return err
	}))
	for _, u := range users {
		equal(f, "edits of "+u, len(f.key(u).Private), 2*editors*rounds/len(users))
	}
}

func racingClaimsOfOneHash(f *fixture) {
	f.must(race(8, func(i int) error {
		hashes := [][]byte{hashOf("x"), hashOf("y")}
		if i%2 == 0 {
			slices.Reverse(hashes)
		}
		return ignoring(store.ErrDuplicate, f.write(rehash(newKey(fmt.Sprint("k", i), fmt.Sprint("u", i)), hashes...)))
	}))
	equal(f, "keys", len(f.keys(store.KeyFilter{})), 1)
}
