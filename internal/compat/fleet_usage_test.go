package compat

import (
	"net/http"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/compat/node"
)

// quietKeys is more than a flush needs before it uses the journal.
const quietKeys = 110

// flushingOften describes a node that leaves deltas pending in the journal, which
// only a flush in the background does.
func flushingOften(cfg node.Config) node.Config {
	cfg.FlushInterval = time.Second
	return cfg
}

// pendingBlocks counts the blocks of the journal that are not yet folded.
func (f *fleet) pendingBlocks(t *testing.T) (pending int) {
	check(t, f.db.QueryRowContext(t.Context(), "SELECT count(*) FROM apikey_journal WHERE pending = 1").Scan(&pending))
	return pending
}

// awaitReported waits until a node reports so many requests of a user, or more.
func (r *remote) awaitReported(t *testing.T, userID string, want int64) {
	t.Helper()
	// This is less than the age at which the journal is folded in any case.
	for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(50 * time.Millisecond) {
		got := ask[apikey.UserKeyStats](t, r, "UserKeyStats", userID, apikey.UsageQuery{}).TotalRequests
		if got >= want {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("%s reports %d requests, want %d", r.name, got, want)
		}
	}
}

func (f *fleet) journalIsShared(t *testing.T) {
	// Nobody uses the journal for an hour after a migration.
	must(f.db.ExecContext(t.Context(), "UPDATE apikey_writers SET seen_at = seen_at - 7200000000")) // two hours
	f.readPending(t, "quiet on the release", f.releasedAppender, f.current)
	f.readPending(t, "quiet on the new node", startCurrent(t, flushingOften(f.cfg)), f.released)
}

// readPending has one node leave deltas pending. The other reads them, and rewrites
// the totals and buckets to which they belong.
func (f *fleet) readPending(t *testing.T, userID string, appender, other *remote) {
	keys := make([]apikey.IssuedKey, quietKeys)
	for i := range keys {
		keys[i] = f.current.create(t, userID, "solo")
	}
	// A flush that comes in the middle of a round has too few keys for the journal.
	var rounds int64
	for before := f.pendingBlocks(t); f.pendingBlocks(t) <= before; {
		if rounds == 30 {
			t.Fatalf("%s does not use the journal", appender.name)
		}
		rounds++
		appender.useEach(t, "/ai", keys)
		appender.awaitReported(t, userID, rounds*quietKeys)
	}
	other.expectStored(t, userID, rounds)
	if log := ask[apikey.Page[apikey.LoggedRequest]](t, other, "RequestLog", keys[0].ID, apikey.RequestQuery{}).Items; int64(len(log)) != rounds {
		t.Errorf("%s finds %d requests in the log, want %d", other.name, len(log), rounds)
	}

	other.useEach(t, "/work", keys)
	other.do(t, "Flush")
	other.do(t, "Maintain")
	for _, r := range f.both() {
		r.expectStored(t, userID, rounds+1)
	}
	if f.redis == nil {
		return // each node has counted for itself
	}
	f.wipe(t)
	for i, key := range keys {
		f.both()[i%2].expectUsed(t, key.ID, 1+rounds*node.AICost, rounds*node.AICost)
	}
}

// rewritingKeepsUsage has the released node rewrite a key, and a bucket that holds
// the costs and units of a new node.
func (f *fleet) rewritingKeepsUsage(t *testing.T) {
	key := f.current.create(t, "rewritten", "solo")
	f.current.expect(t, http.StatusOK, "/ai", key.Secret)
	f.current.do(t, "SpendForKey", key.ID, apikey.SpendRequest{Meter: "ai", Units: 40, Reference: "job"})
	f.current.do(t, "Flush")

	f.released.expect(t, http.StatusOK, "/work", key.Secret)
	f.released.do(t, "UpdateKey", key.ID, apikey.UpdateRequest{Name: new("renamed")})
	f.released.do(t, "Flush")
	f.released.expectUsed(t, key.ID, 1+node.AICost, node.AICost+40)

	f.current.expectStored(t, "rewritten", 2)
	units := ask[apikey.UsageStats](t, f.current, "UsageStats", key.ID, apikey.UsageQuery{}).Units
	if units.Cost != 1+node.AICost || units.Meters["ai"] != 40 {
		t.Errorf("units = %+v, want a cost of %d and 40 of ai", units, 1+node.AICost)
	}
	if name := ask[apikey.Key](t, f.current, "GetKey", key.ID).Name; name != "renamed" {
		t.Errorf("the key is called %q", name)
	}
	f.current.expect(t, http.StatusOK, "/work", key.Secret)
}
