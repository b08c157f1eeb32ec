package compat

import (
	"context"
	"database/sql"
	"fmt"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/store"
)

type wholeStore interface {
	apikey.Store
	store.Accounts
	store.Journal
	store.AccountJournal
	store.Traffic
}

// neverFolding leaves deltas pending, as a node that is killed does.
type neverFolding struct{ wholeStore }

func (neverFolding) FoldDeltas(context.Context, string, func([]store.Delta) (store.UsageScope, store.UsageEdit)) (bool, error) {
	return false, nil
}

// fillJournal leaves deltas of two keys in every state: in blocks of the keys' own,
// folded in shared blocks, and pending.
func fillJournal(ctx context.Context, t *testing.T, whole wholeStore, db *sql.DB, clock *apikeytest.Clock, plain, metered *apikey.IssuedKey) {
	appendTo := func(s apikey.Store) *apikey.Service {
		clock.Advance(time.Minute)
		svc := must(apikey.New(ctx, config(s, clock)))
		result := must(svc.ValidateKey(ctx, apikey.ValidateRequest{Secret: plain.Secret, ClientIP: client, NamedLimits: []string{"ai"}, UserAgent: "fixture/2"}))
		result.Finish(apikey.Usage{Endpoint: "/quiet", Method: "GET", Status: 200, Duration: time.Millisecond, Country: "NO", Metadata: map[string]any{"trace": "å"}})
		spend(ctx, t, svc, metered, 3)
		// Keys that do not exist make up the number, and keep the fixture small.
		for i := range quietKeys {
			check(t, svc.TrackUsage(ctx, fmt.Sprintf("%s%03d", plain.ID[:len(plain.ID)-3], i), apikey.Usage{}))
		}
		check(t, svc.Flush(ctx))
		return svc
	}

	svc := appendTo(whole)
	must(db.ExecContext(ctx, "UPDATE apikey_journal SET written_at = written_at - 7200000000")) // two hours
	check(t, svc.Maintain(ctx))
	check(t, svc.Close(ctx))
	check(t, appendTo(whole).Close(ctx))
	check(t, appendTo(neverFolding{whole}).Close(ctx))

	for _, rows := range []string{"apikey_key_journal", "apikey_journal WHERE pending = 0", "apikey_journal WHERE pending = 1"} {
		var count int
		check(t, db.QueryRowContext(ctx, "SELECT count(*) FROM "+rows).Scan(&count))
		if count == 0 {
			t.Errorf("there is nothing in %s", rows)
		}
	}
}
