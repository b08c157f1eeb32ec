package tests

import (
	"context"
	"database/sql"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/doctor"
	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store/postgres"
)

func openSQLPool(t *testing.T, dsn string, size int) *sql.DB {
	db := must(sql.Open("postgres", dsn))
	db.SetMaxOpenConns(size)
	t.Cleanup(func() { check(t, db.Close()) })
	return db
}

func storeOnPool(t *testing.T, db *sql.DB) *postgres.Store {
	s := must(postgres.New(t.Context(), db))
	t.Cleanup(func() { check(t, s.Close()) })
	return s
}

// blockSixty starts sixty calls that wait for the table of stored hours, and
// keeps them waiting until the test ends.
func blockSixty(t *testing.T, dsn string, call func()) {
	lock := must(openSQLPool(t, dsn, 1).Begin())
	must(lock.Exec("LOCK apikey_buckets"))
	var calls sync.WaitGroup
	for range 60 {
		calls.Go(call)
	}
	t.Cleanup(func() {
		check(t, lock.Rollback())
		calls.Wait()
	})
	eventually(t, "the calls to block", func() bool {
		var waiting int
		check(t, lock.QueryRow(`SELECT count(*) FROM pg_locks WHERE NOT granted
			AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`).Scan(&waiting))
		return waiting > 0
	})
}

func TestRevocationDoesNotQueueBehindSlowReports(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		callersPool    int // zero: ours
		callersQueries bool
		want           apikey.Reason
	}{
		"our reports on our pool":           {0, false, apikey.ReasonKeyRevoked},
		"our reports on the caller's pool":  {10, false, apikey.ReasonKeyRevoked},
		"the caller's reports":              {10, true, apikey.ReasonKeyRevoked},
		"a pool with no connection to keep": {2, true, apikey.ReasonUnavailable},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dsn := migratedDatabase(t)
			other := newNode(t, withStore(openPostgres(t, dsn)))
			pool, store := openSQLPool(t, dsn, c.callersPool), openPostgres(t, dsn)
			if c.callersPool > 0 {
				store = storeOnPool(t, pool)
			}
			busy := other.peer(withStore(store), withCache(memory.New())) // so that no notice reaches it
			key := other.key()
			busy.get(key.Secret).want(t, "")

			blockSixty(t, dsn, func() {
				if c.callersQueries {
					_, _ = pool.Exec("SELECT count(*) FROM apikey_buckets")
				} else {
					_, _ = busy.UsageStats(context.Background(), key.ID, apikey.UsageQuery{})
				}
			})
			if c.callersQueries {
				eventually(t, "the pool to fill", func() bool { return pool.Stats().WaitCount >= 50 })
			}
			check(t, other.RevokeKey(t.Context(), key.ID, "leaked"))
			time.Sleep(time.Second) // the promise
			busy.get(key.Secret).want(t, c.want)
		})
	}
}

func TestADatabaseThatLacksCharactersStoresAllUsage(t *testing.T) {
	t.Parallel()
	n := newNode(t, withStore(openPostgres(t, testserver.Database(t, "ENCODING 'WIN1252' TEMPLATE template0"))))
	key := n.key(func(r *apikey.CreateRequest) { r.Name = "José's €5 plan" })
	for _, path := range []string{"/cards/ж", "/cards/é"} {
		r := request(key.Secret)
		r.URL.Path = path
		serve(apikey.Middleware(n.Service)(okHandler), r).want(t, "")
	}
	equal(t, "requests", n.stats(key.ID).TotalRequests, 2)

	named := keyRequest(func(r *apikey.CreateRequest) { r.Name = "Ключ" })
	wantFields(t, errOf(n.CreateKey(t.Context(), "user-1", named)), "Name")
	wantFields(t, errOf(n.CreateKey(t.Context(), "Женя", keyRequest())), "UserID")
	wantFields(t, errOf(n.UpdateKey(t.Context(), key.ID, apikey.UpdateRequest{Name: &named.Name})), "Name")
}

// examinedStore has the findings that it is given.
type examinedStore struct {
	apikey.Store
	findings chan []doctor.Finding
}

func (s examinedStore) Examine(ctx context.Context) ([]doctor.Finding, error) {
	select {
	case findings := <-s.findings:
		return findings, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func TestHealthShowsWhatIsAtRiskAndNeverWaits(t *testing.T) {
	t.Parallel()
	store := examinedStore{openSQLite(t, ":memory:"), make(chan []doctor.Finding)}
	n := newNode(t, withStore(store))
	equal(t, "OK during the examination", n.Health().OK(), true)

	store.findings <- []doctor.Finding{
		{Code: "advice", Problem: "Slow."},
		{Code: "risk", AtRisk: true, Problem: "Lossy.", Remedy: "Mend it."},
	}
	eventually(t, "the risk to show", func() bool { return !n.Health().OK() })
	degraded := n.Health().Degraded
	if len(degraded) != 1 || degraded[0].Part != apikey.PartStore || !strings.Contains(degraded[0].Message, "Lossy. Mend it.") {
		t.Errorf("got %+v, want only the risk, with its remedy", degraded)
	}
}
