package admin_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/store"
	"github.com/apikey/apikey/store/sqlite"
)

var errBackEnd = errors.New("dial db.internal:5432: password refused")

// hookedStore calls before ahead of some of its methods, which fail if it does.
type hookedStore struct {
	apikey.Store
	store.AlertQueue
	store.KeySearcher
	accountStore
	before atomic.Pointer[func(method string) error]
}

// accountStore lets hookedStore embed the interface and have a method of its name.
type accountStore = store.Accounts

func (s *hookedStore) install(t *testing.T) func(*apikey.Config) {
	return func(cfg *apikey.Config) {
		db, err := sqlite.Open(t.Context(), ":memory:")
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = db.Close() })
		s.Store = db
		s.AlertQueue = db
		s.KeySearcher = db
		s.accountStore = db
		cfg.Store = s
		cfg.Usage.FlushInterval = time.Minute
		cfg.Disable.Maintenance = true
	}
}

func (s *hookedStore) set(before func(method string) error) { s.before.Store(&before) }

func (s *hookedStore) fail(methods ...string) {
	s.set(func(method string) error {
		if slices.Contains(methods, method) {
			return errBackEnd
		}
		return nil
	})
}

func (s *hookedStore) enter(method string) error {
	if before := s.before.Load(); before != nil {
		return (*before)(method)
	}
	return nil
}

func (s *hookedStore) Keys(ctx context.Context, filter store.KeyFilter) ([]store.Key, error) {
	if err := s.enter("Keys"); err != nil {
		return nil, err
	}
	return s.Store.Keys(ctx, filter)
}

func (s *hookedStore) EditKeys(ctx context.Context, userIDs []string, edit func(store.KeyReader) ([]store.KeyWrite, error)) error {
	if err := s.enter("EditKeys"); err != nil {
		return err
	}
	return s.Store.EditKeys(ctx, userIDs, edit)
}

func (s *hookedStore) Audit(ctx context.Context, filter store.AuditFilter) ([]store.AuditEntry, error) {
	if err := s.enter("Audit"); err != nil {
		return nil, err
	}
	return s.Store.Audit(ctx, filter)
}

func (s *hookedStore) Buckets(ctx context.Context, filter store.BucketFilter) ([]store.Bucket, error) {
	if err := s.enter("Buckets"); err != nil {
		return nil, err
	}
	return s.Store.Buckets(ctx, filter)
}

func (s *hookedStore) EditUsage(ctx context.Context, scope store.UsageScope, edit func([]store.Totals, []store.Bucket) (store.UsageWrite, error)) error {
	if err := s.enter("EditUsage"); err != nil {
		return err
	}
	return s.Store.EditUsage(ctx, scope, edit)
}

func (s *hookedStore) UndeliveredAlerts(ctx context.Context, filter store.AlertFilter) ([]store.UndeliveredAlert, error) {
	if err := s.enter("Alerts"); err != nil {
		return nil, err
	}
	return s.AlertQueue.UndeliveredAlerts(ctx, filter)
}

func (s *hookedStore) ResetAlert(ctx context.Context, id string) (bool, error) {
	if err := s.enter("Alerts"); err != nil {
		return false, err
	}
	return s.AlertQueue.ResetAlert(ctx, id)
}

func (s *hookedStore) Accounts(ctx context.Context, filter store.AccountFilter) ([]store.Account, error) {
	if err := s.enter("Accounts"); err != nil {
		return nil, err
	}
	return s.accountStore.Accounts(ctx, filter)
}

func (s *hookedStore) EditAccounts(ctx context.Context, scope store.AccountScope, edit func(store.AccountEditReader, []store.Account) ([]store.AccountWrite, error)) error {
	if err := s.enter("Accounts"); err != nil {
		return err
	}
	return s.accountStore.EditAccounts(ctx, scope, edit)
}

func TestABackEndsErrorGoesOnlyToTheLog(t *testing.T) {
	var db hookedStore
	var log bytes.Buffer
	f := newFixture(t, db.install(t), tokenTiers)
	key, c := f.issue("ada"), f.as(operator, admin.WithLogger(slog.New(slog.NewTextHandler(&log, nil))))
	db.fail("Keys", "EditKeys", "Audit", "Buckets", "Alerts", "Accounts")
	for _, pattern := range allRoutes() {
		if r := c.attempt(pattern, &key.Key).lacks("db.internal", "password"); strings.Contains(pattern, "{id}") {
			r.want(503)
		}
	}
	if !strings.Contains(log.String(), errBackEnd.Error()) {
		t.Errorf("the log has %q", &log)
	}
}

func TestAnAuthorizersErrorAdmitsNobodyAndIsNotShown(t *testing.T) {
	f := newFixture(t)
	key := f.guarded()
	h, err := admin.New(f.Service.Service, func(*http.Request) (admin.Caller, error) {
		return operator, errors.Join(errBackEnd, apikey.ErrNotFound)
	}, admin.WithLogger(slog.New(slog.DiscardHandler)))
	f.check(err)
	for _, pattern := range allRoutes() {
		client{t, h}.attempt(pattern, key).want(503).lacks("db.internal")
	}
	f.wantUntouched()
}

func TestAUserGainsNothingWhileTheAuditLogCannotBeRead(t *testing.T) {
	var db hookedStore
	f := newFixture(t, db.install(t))
	key := f.issue("ada", func(r *apikey.CreateRequest) { r.ExpiresAt = f.Now().Add(time.Hour) })
	db.fail("Audit")
	f.as(ada).api("POST /keys", newKey("free", searchRead)).refuses(503)
	f.as(admin.User("ada")).api("PATCH /keys/"+key.ID, `{"expiresAt": null}`).refuses(503)
}

func TestAKeyCanBeRevokedWhileUsageIsBroken(t *testing.T) {
	var db hookedStore
	f := newFixture(t, db.install(t))
	key, c := f.guarded(), f.as(ada)
	db.fail("EditUsage", "Buckets")
	defer db.fail() // so that Close can write
	c.get("/").want(200, key.Name, "Usage is not available")
	c.get("/"+key.ID).want(200, "Usage is not available", key.ID+"/revoke")
	c.post("/"+key.ID+"/revoke", nil).want(303)
}

func TestAnExportThatFailsMidwayIsCutOff(t *testing.T) {
	var db hookedStore
	f := newFixture(t, db.install(t))
	for range 100 {
		f.use(f.issue("ada").Secret, apikey.Usage{})
	}
	f.flush()
	w := httptest.NewRecorder()
	db.set(func(method string) error {
		if method == "Buckets" && w.Body.Len() > 0 {
			return errBackEnd
		}
		return nil
	})
	defer func() {
		if err, _ := recover().(error); !errors.Is(err, http.ErrAbortHandler) {
			t.Errorf("the response ended as if it were whole, after %d bytes", w.Body.Len())
		}
	}()
	f.as(operator).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/api/v1/export?format=jsonl", nil))
}

// inBubble runs a test on the fake time of package synctest.
func inBubble(t *testing.T, test func(*fixture, *hookedStore)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		var db hookedStore
		test(&fixture{apikeytest.New(t, db.install(t)), t}, &db)
	})
}

func TestReadersShareAFewFlushesAndEachSeesItsOwnRequest(t *testing.T) {
	inBubble(t, func(f *fixture, db *hookedStore) {
		const readers, rounds = 10, 12
		var flushes atomic.Int64
		db.set(func(method string) error {
			if method == "EditUsage" {
				flushes.Add(1)
			}
			return nil
		})
		c, began := f.as(ada), time.Now()
		var wg sync.WaitGroup
		for range readers {
			key := f.issue("ada")
			wg.Go(func() {
				for i := range rounds {
					f.use(key.Secret, apikey.Usage{})
					c.get("/api/v1/keys/"+key.ID).want(200, fmt.Sprintf(`"totalRequests":%d,`, i+1))
				}
			})
		}
		wg.Wait()
		if took := time.Since(began); float64(flushes.Load()) > 8+4*took.Seconds() {
			f.t.Errorf("%d flushes in %s", flushes.Load(), took)
		}
	})
}

func TestPagesAndReportsShowARequestThatWasJustMade(t *testing.T) {
	inBubble(t, func(f *fixture, _ *hookedStore) {
		key, c := f.issue("ada"), f.as(ada)
		f.use(key.Secret, apikey.Usage{}) // so that no count is that of her keys
		for i, page := range []struct{ path, count string }{
			{"/", `"figure">%d<`},
			{"/" + key.ID, `"figure">%d<`},
			{"/" + key.ID + "/requests", "/route-%d"},
			{"/api/v1/keys/" + key.ID + "/analytics", "/route-%d"},
			{"/api/v1/export", "free,%d,"},
		} {
			f.use(key.Secret, apikey.Usage{Endpoint: fmt.Sprint("/route-", i+2)})
			c.get(page.path).want(200, fmt.Sprintf(page.count, i+2))
		}
	})
}

func TestAPageDoesNotWaitForAFlushThatHangs(t *testing.T) {
	inBubble(t, func(f *fixture, db *hookedStore) {
		key, c, release := f.guarded(), f.as(ada), make(chan struct{})
		defer close(release)
		db.set(func(method string) error {
			if method == "EditUsage" {
				<-release
			}
			return nil
		})
		c.get("/"+key.ID).want(200, key.Name)
		c.get("/").want(200, key.Name)
	})
}

func TestAUsersUpdateCannotBringBackWhatAnOperatorIsTakingAway(t *testing.T) {
	inBubble(t, func(f *fixture, db *hookedStore) {
		key := f.issue("ada", func(r *apikey.CreateRequest) { r.Permissions = []apikey.Permission{"search:read", "analytics:read"} })
		h, err := admin.New(f.Service.Service, func(r *http.Request) (admin.Caller, error) {
			return map[string]admin.Caller{"ada": ada, "grace": operator}[r.Header.Get("From")], nil
		})
		f.check(err)
		patch := func(from, permissions string) {
			client{f.t, h}.send("PATCH /api/v1/keys/"+key.ID, `{"permissions": `+permissions+`}`, "From", from, "Content-Type", "application/json").want(200)
		}

		// Hers has been judged, and stops just before it is written.
		var stopped atomic.Bool
		release := make(chan struct{})
		db.set(func(method string) error {
			if method == "EditKeys" && !stopped.Swap(true) {
				<-release
			}
			return nil
		})
		var wg sync.WaitGroup
		wg.Go(func() { patch("ada", `["analytics:read"]`) })
		synctest.Wait()
		wg.Go(func() { patch("grace", `["search:read"]`) })
		synctest.Wait()
		close(release)
		wg.Wait()
		if got := f.stored(key.ID).Permissions; !slices.Equal(got, []apikey.Permission{"search:read"}) {
			f.t.Errorf("the key has %q", got)
		}
	})
}
