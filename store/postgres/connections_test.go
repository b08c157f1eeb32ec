package postgres

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lib/pq"

	"github.com/apikey/apikey/store"
)

// movingAddress is a pool whose new connections can be sent to another server,
// as by a change in DNS.
type movingAddress struct {
	db     *sql.DB
	target atomic.Pointer[pq.Connector]
}

func newMovingAddress(t *testing.T, dsn string) *movingAddress {
	a := new(movingAddress)
	a.moveTo(t, dsn)
	a.db = sql.OpenDB(a)
	t.Cleanup(func() { must(t, a.db.Close()) })
	return a
}

func (a *movingAddress) moveTo(t *testing.T, dsn string) {
	target, err := pq.NewConnector(dsn)
	must(t, err)
	a.target.Store(target)
}

func (a *movingAddress) Connect(ctx context.Context) (driver.Conn, error) {
	return a.target.Load().Connect(ctx)
}

func (*movingAddress) Driver() driver.Driver { return pq.Driver{} }

func TestRevocationPassesSixtySlowReports(t *testing.T) {
	eachDriver(t, func(t *testing.T, construct func(testing.TB, string, ...Option) *Store) {
		dsn := migrated(t)
		s, admin := construct(t, dsn), connect(t, dsn)
		admin.SetMaxOpenConns(1)
		cursor := wantReset(t, s, "")

		execute(t, admin, "BEGIN; LOCK apikey_buckets")
		var reports sync.WaitGroup
		for range 60 {
			reports.Go(func() {
				if _, err := s.RankKeys(t.Context(), store.RankFilter{By: store.ByRequests}); err != nil {
					t.Error(err)
				}
			})
		}
		defer reports.Wait()
		defer execute(t, admin, "COMMIT")
		for s.db.conns.waits() < 50 {
			time.Sleep(time.Millisecond)
		}

		ctx := within(t, 20*time.Second)
		must(t, addKey(ctx, s, "k"))
		must(t, findKey(ctx, s, "k"))
		wantChanges(t, s, cursor, "k")
	})
}

// exhaust takes every connection that a pool has left, until the test ends.
func exhaust(t *testing.T, db *sql.DB) {
	t.Helper()
	for stats := db.Stats(); stats.InUse < stats.MaxOpenConnections; stats = db.Stats() {
		conn, err := db.Conn(t.Context())
		must(t, err)
		t.Cleanup(func() { must(t, conn.Close()) })
	}
}

func TestFeedAndLookUpsPassTheCallersOwnQueries(t *testing.T) {
	eachDriver(t, func(t *testing.T, construct func(testing.TB, string, ...Option) *Store) {
		dsn := migrated(t)
		s, other := construct(t, dsn), open(t, dsn)
		cursor := wantReset(t, s, "")
		exhaust(t, s.db.conns.pool.DB)
		must(t, addKey(t.Context(), other, "k"))

		// Look-ups that are given up on must not cost the one connection left.
		for i := range 20 {
			_ = findKey(within(t, time.Duration(i)*50*time.Microsecond), s, "k")
		}
		must(t, findKey(within(t, 20*time.Second), s, "k"))
		wantChanges(t, s, cursor, "k")

		_, err := s.Audit(within(t, 200*time.Millisecond), store.AuditFilter{})
		if !errors.Is(err, store.ErrBusy) || !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("a report gave %v, want ErrBusy and DeadlineExceeded", err)
		}
	})
}

func TestAFullPoolIsNotASilentServer(t *testing.T) {
	t.Parallel()
	proxy, direct, via := proxied(t)
	small := open(t, direct, WithMaxConns(2))
	exhaust(t, small.own.DB)
	if _, err := small.Changes(within(t, 200*time.Millisecond), ""); !errors.Is(err, store.ErrBusy) {
		t.Errorf("on a full pool: got %v, want ErrBusy", err)
	}

	s := borrow(t, via)
	cursor := wantReset(t, s, "")
	proxy.Stall()
	for range 2 { // on the reserved connection, and waiting for it
		_, err := s.Changes(within(t, 200*time.Millisecond), cursor)
		if !errors.Is(err, context.DeadlineExceeded) || errors.Is(err, store.ErrBusy) {
			t.Errorf("on a silent server: got %v, want only DeadlineExceeded", err)
		}
	}
	proxy.Pass()
	wantChanges(t, s, cursor)
}

func TestCloseGivesTheReservedConnectionBack(t *testing.T) {
	t.Parallel()
	s := borrow(t, migrated(t))
	wantReset(t, s, "")
	must(t, s.Close())
	if n := s.db.conns.pool.Stats().InUse; n != 0 {
		t.Errorf("%d of the caller's connections are still in use", n)
	}
}
