package postgres

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store"
)

// proxied returns a proxy, and the DSNs of a new database without and with it.
func proxied(t *testing.T) (proxy *testserver.Proxy, direct, via string) {
	t.Helper()
	direct = migrated(t)
	proxy = testserver.NewProxy(t, testserver.SharedPostgres(t).Addr())
	return proxy, direct, testserver.Via(direct, proxy.Addr())
}

func wantTimeout(t *testing.T, what string, call func(context.Context) error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	result := make(chan error, 1)
	go func() { result <- call(ctx) }()
	select {
	case err := <-result:
		if !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("%s: got %v, want DeadlineExceeded", what, err)
		}
	case <-time.After(5 * time.Second):
		t.Errorf("%s outlived its context", what)
	}
}

func TestCallsEndWhileTheServerIsSilent(t *testing.T) {
	t.Parallel()
	for name, construct := range constructors {
		t.Run(name, func(t *testing.T) {
			proxy, _, dsn := proxied(t)
			s := construct(t, dsn)
			read := func(ctx context.Context) error { return findKey(ctx, s, "k") }
			must(t, addKey(t.Context(), s, "k"))

			proxy.Stall()
			wantTimeout(t, "a read on an open connection", read)
			wantTimeout(t, "a read on a new one", read)
			wantTimeout(t, "an edit", func(ctx context.Context) error { return addKey(ctx, s, "lost") })
			wantTimeout(t, "Open", func(ctx context.Context) error {
				_, err := Open(ctx, dsn)
				return err
			})
			proxy.Pass()
			must(t, read(t.Context()))

			for what, refusal := range map[string]error{"a write": nil, "a rollback": context.DeadlineExceeded} {
				ctx, cancel := context.WithCancel(t.Context())
				err := s.EditKeys(ctx, []string{"lost"}, func(store.KeyReader) ([]store.KeyWrite, error) {
					proxy.Stall()
					time.AfterFunc(50*time.Millisecond, cancel)
					return newKey("lost"), refusal
				})
				if err == nil {
					t.Errorf("%s succeeded during a stall", what)
				}
				proxy.Pass()
			}
			must(t, addKey(t.Context(), s, "lost"))
		})
	}
}

func TestSilentConnectionsLeaveThePool(t *testing.T) {
	t.Parallel()
	proxy, _, dsn := proxied(t)
	s := open(t, dsn)
	proxy.Stall()
	for _, what := range []string{"a read on an open connection", "a read on a new one"} {
		wantTimeout(t, what, func(ctx context.Context) error { return findKey(ctx, s, "k") })
	}
	for deadline := time.Now().Add(5 * time.Second); s.own.Stats().OpenConnections > 0; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("the pool still has %+v", s.own.Stats())
		}
	}
}

func TestFrozenNodeReleasesItsLocks(t *testing.T) {
	t.Parallel()
	proxy, direct, via := proxied(t)
	healthy := open(t, direct)
	frozen := open(t, via, WithIdleTransactionTimeout(300*time.Millisecond))
	err := frozen.EditKeys(t.Context(), []string{"k"}, func(store.KeyReader) ([]store.KeyWrite, error) {
		proxy.Stall()
		defer proxy.Pass()
		ctx, cancel := context.WithTimeout(t.Context(), 4*time.Second)
		defer cancel()
		must(t, addKey(ctx, healthy, "k"))
		return newKey("late"), nil
	})
	if err == nil || findKey(t.Context(), healthy, "late") == nil {
		t.Errorf("the edit went on without its lock, and gave %v", err)
	}
	must(t, addKey(t.Context(), frozen, "thawed"))
}

func TestBatchWhoseCommitIsNotAcknowledgedCountsOnce(t *testing.T) {
	t.Parallel()
	proxy, _, dsn := proxied(t)
	s := open(t, dsn)
	must(t, addKey(t.Context(), s, "k"))
	flush := func() error {
		scope := store.UsageScope{Writer: "w", Batch: 1, KeyIDs: []string{"k"}}
		return s.EditUsage(t.Context(), scope, func([]store.Totals, []store.Bucket) (store.UsageWrite, error) {
			return store.UsageWrite{Requests: []store.Request{{KeyID: "k"}}}, nil
		})
	}
	proxy.DropNextReply("COMMIT\x00")
	if flush() == nil {
		t.Fatal("the flush succeeded without an acknowledgement")
	}
	for _, when := range []string{"before", "after"} {
		if requests, err := s.Requests(t.Context(), store.RequestFilter{KeyID: "k"}); len(requests) != 1 {
			t.Errorf("%s the retry: got %v, %v; want one request", when, requests, err)
		}
		must(t, flush())
	}
}

func TestFirstCallAfterARestartSucceeds(t *testing.T) {
	testserver.Slow(t)
	t.Parallel()
	pg := testserver.NewPostgres(t, testserver.PostgresOptions{})
	for name, construct := range constructors {
		reader, writer := construct(t, pg.DSN()), construct(t, pg.DSN())
		fillPool(t, reader, name+"r")
		fillPool(t, writer, name+"w")
		cursor := wantReset(t, reader, "")

		must(t, pg.Restart())
		cursor = wantReset(t, reader, cursor)
		must(t, addKey(t.Context(), writer, name))
		wantChanges(t, reader, cursor, name)

		must(t, pg.Kill())
		if findKey(t.Context(), reader, name) == nil {
			t.Error("a read succeeded without a server")
		}
		must(t, pg.Restart())
		must(t, findKey(t.Context(), reader, name))
	}
}

// fillPool leaves several connections idle.
func fillPool(t *testing.T, s *Store, prefix string) {
	t.Helper()
	const n = 5
	var inside sync.WaitGroup
	var edits errgroup.Group
	inside.Add(n)
	for i := range n {
		edits.Go(func() error {
			return s.EditKeys(t.Context(), []string{fmt.Sprint(prefix, i)}, func(store.KeyReader) ([]store.KeyWrite, error) {
				inside.Done()
				inside.Wait()
				return nil, nil
			})
		})
	}
	must(t, edits.Wait())
}

func TestCancelledEditsDoNotSpoilLaterOnes(t *testing.T) {
	t.Parallel()
	for name, construct := range constructors {
		dsn := migrated(t)
		s := construct(t, dsn)
		for i := range 40 {
			ctx, cancel := context.WithTimeout(t.Context(), time.Duration(i)*50*time.Microsecond)
			if err := addKey(ctx, s, fmt.Sprint("hasty", i)); err != nil && !errors.Is(err, context.DeadlineExceeded) {
				t.Fatalf("%s: %v", name, err)
			}
			cancel()
			must(t, addKey(t.Context(), s, fmt.Sprint("patient", i)))
		}
		awaitCount(t, connect(t, dsn), 0, advisoryLocks)
	}
}
