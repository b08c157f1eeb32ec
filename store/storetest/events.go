package storetest

import (
	"fmt"
	"slices"
	"time"

	"github.com/apikey/apikey/store"
)

func newEntry(id string) store.AuditEntry { return store.AuditEntry{ID: id, Time: t0, Kind: "noted"} }

func newAlert(id string) store.Alert { return store.Alert{ID: id} }

func addSkipsKnownIDs(f *fixture) {
	entry := store.AuditEntry{
		ID: "e1", Time: t0, Kind: "noted", KeyID: "k", UserID: "u", KeepUntil: hour(1),
		Data: []byte("\x00data"), Private: []byte("\xffprivate"),
	}
	alert := store.Alert{ID: "a1", KeyID: "k", KeepUntil: hour(1), Attempts: 7, Private: []byte("\xffprivate")}
	f.must(f.s.AddEvents(f.ctx, []store.AuditEntry{entry}, []store.Alert{alert, newAlert("delivered")}))
	f.must(f.s.SettleAlert(f.ctx, "delivered", time.Time{}))
	f.must(f.s.AddEvents(f.ctx, each([]string{"e1", "e2", "e2"}, newEntry), each([]string{"a1", "delivered", "a1"}, newAlert)))

	equal(f, "audit log", f.audit(store.AuditFilter{}), []store.AuditEntry{newEntry("e2"), entry})
	alert.Attempts = 1
	equal(f, "alerts", f.claim(t0, t0, 10), []store.Alert{alert})
}

func racingAdds(f *fixture) {
	ids := names("e", 300)
	f.must(race(8, func(i int) error {
		mine := slices.Clone(ids)
		if i%2 == 0 {
			slices.Reverse(mine)
		}
		return f.s.AddEvents(f.ctx, each(mine, newEntry), each(mine, newAlert))
	}))
	equal(f, "audit entries", len(f.audit(store.AuditFilter{})), len(ids))
	equal(f, "alerts", f.undelivered(), ids)
}

func auditFilters(f *fixture) {
	all := []store.AuditEntry{
		{ID: "d", Time: hour(2), Kind: "created", KeyID: "k1", UserID: "u1"},
		{ID: "c", Time: hour(0), Kind: "created", KeyID: "k2", UserID: "u1"},
		{ID: "b", Time: hour(1), Kind: "revoked", KeyID: "k1", UserID: "u1"},
		{ID: "a", Time: hour(1), Kind: "refused"},
	}
	f.must(f.s.AddEvents(f.ctx, all, nil))
	type filter = store.AuditFilter
	for _, c := range []struct {
		filter filter
		want   []int
	}{
		{filter{}, []int{3, 2, 1, 0}},
		{filter{KeyID: "k1"}, []int{2, 0}},
		{filter{UserID: "u1"}, []int{2, 1, 0}},
		{filter{Kinds: []string{"created"}}, []int{1, 0}},
		{filter{Kinds: []string{"refused", "created"}}, []int{3, 1, 0}},
		{filter{From: hour(1), To: hour(2)}, []int{3, 2}},
		{filter{KeyID: "k1", UserID: "u1", Kinds: []string{"created"}, From: hour(2)}, []int{0}},
		{filter{Before: f.audit(filter{})[0].Seq, Limit: 2}, []int{2, 1}},
	} {
		equal(f, fmt.Sprintf("entries by %+v", c.filter), f.audit(c.filter), pick(all, c.want))
	}
}

func alertLifeCycle(f *fixture) {
	claim := func(now, until time.Time, limit int, want ...string) {
		f.Helper()
		got := each(f.claim(now, until, limit), func(a store.Alert) string { return fmt.Sprint(a.ID, a.Attempts) })
		equal(f, fmt.Sprint("alerts and attempts at ", now), got, want)
	}
	add := func(id string) { f.must(f.s.AddEvents(f.ctx, nil, []store.Alert{newAlert(id)})) }

	add("a")
	claim(time.Unix(-1, 0), hour(2), 10, "a1")
	add("b")
	claim(t0, hour(1), 10, "b1")
	claim(hour(1).Add(-time.Microsecond), hour(9), 10)
	claim(hour(2), hour(3), 1, "b2")
	claim(hour(3), hour(4), 10, "a2", "b3")

	f.must(f.s.SettleAlert(f.ctx, "a", time.Time{}))
	f.must(f.s.SettleAlert(f.ctx, "a", t0)) // too late to bring it back
	f.must(f.s.SettleAlert(f.ctx, "b", hour(6)))
	f.must(f.s.SettleAlert(f.ctx, "unknown", t0))
	claim(hour(5), hour(9), 10)
	claim(hour(6), hour(9), 10, "b4")
}

func racingClaims(f *fixture) {
	ids := names("a", 100)
	f.must(f.s.AddEvents(f.ctx, nil, each(ids, newAlert)))
	claimed := make([][]string, 8)
	f.must(race(len(claimed), func(i int) error {
		for range ids {
			alerts, err := f.s.ClaimAlerts(f.ctx, t0, hour(1), 3)
			if len(alerts) == 0 {
				return err
			}
			claimed[i] = append(claimed[i], each(alerts, alertID)...)
		}
		return nil
	}))
	equal(f, "claims", slices.Sorted(slices.Values(slices.Concat(claimed...))), ids)
}
