package tests

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/store"
)

// watchedStore lets a test count, fail or hold back the look-ups of secrets.
type watchedStore struct {
	apikey.Store
	lookUps atomic.Int64
	reads   atomic.Int64 // of keys, by any filter
	down    atomic.Bool
	after   atomic.Pointer[func(context.Context) error] // runs once the record is read
}

var errDown = errors.New("db-7.internal is down")

func watch(t *testing.T) *watchedStore { return &watchedStore{Store: openSQLite(t, ":memory:")} }

func (s *watchedStore) Keys(ctx context.Context, filter store.KeyFilter) ([]store.Key, error) {
	if s.down.Load() {
		return nil, errDown
	}
	s.reads.Add(1)
	keys, err := s.Store.Keys(ctx, filter)
	if len(filter.Hashes) > 0 {
		s.lookUps.Add(1)
		if after := s.after.Load(); after != nil && err == nil {
			err = (*after)(ctx)
		}
	}
	return keys, err
}

func (s *watchedStore) Changes(ctx context.Context, cursor string) (store.Changes, error) {
	if s.down.Load() {
		return store.Changes{}, errDown
	}
	return s.Store.Changes(ctx, cursor)
}

func madeUpKey() string { return secret.New("ak", "live", 32) }

func TestEachSecretHasItsOwnIdentity(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	for _, key := range []*apikey.IssuedKey{n.key(), n.key()} {
		result := must(n.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: key.Secret + "\n", DryRun: true}))
		equal(t, "ID", result.Key.ID, key.ID)
	}
	n.get(madeUpKey()).want(t, apikey.ReasonUnknownKey)
}

func TestMalformedKeysCostNoLookUp(t *testing.T) {
	t.Parallel()
	db := watch(t)
	n := newNode(t, withStore(db))
	good := n.key().Secret
	for _, bad := range []string{"x", good[:len(good)-1], good + "0", strings.ToUpper(good), good + strings.Repeat("0", 1<<20), "ak_live_\x00\xff"} {
		n.get(bad).want(t, apikey.ReasonMalformedKey)
	}
	equal(t, "look-ups", db.lookUps.Load(), 0)
}

func TestAFloodOfMadeUpKeysLeavesRealOnesInMemory(t *testing.T) {
	t.Parallel()
	db := watch(t)
	n := newNode(t, withStore(db), func(c *apikey.Config) { c.KeyTableSize, c.Disable.Throttle = 10, true })
	key := n.key()
	n.get(key.Secret).want(t, "")

	var running, most atomic.Int64
	db.after.Store(new(func(context.Context) error {
		defer running.Add(-1)
		most.Store(max(most.Load(), running.Add(1)))
		return nil
	}))
	var group sync.WaitGroup
	for range 50 {
		group.Go(func() {
			for range 10 {
				equal(t, "status", n.get(madeUpKey()).Code, http.StatusUnauthorized)
			}
		})
	}
	group.Wait()
	equal(t, "few look-ups at once", most.Load() <= 6, true)
	equal(t, "keys in memory", n.Health().KeysInMemory, 1)

	for range 30 {
		n.get(n.key().Secret).want(t, "")
	}
	equal(t, "keys in memory", n.Health().KeysInMemory, 10)
}

func TestARevocationDuringALookUpIsNotLost(t *testing.T) {
	t.Parallel()
	db := watch(t)
	n := newNode(t, withStore(db))
	key := n.key()
	db.after.Store(new(func(ctx context.Context) error {
		db.after.Store(nil)
		return n.RevokeKey(ctx, key.ID, "")
	}))
	n.get(key.Secret)
	n.get(key.Secret).want(t, apikey.ReasonKeyRevoked)
}

func TestAnOutageIsNeverABadKey(t *testing.T) {
	t.Parallel()
	db := watch(t)
	n := newNode(t, withStore(db))
	key := n.key()
	db.down.Store(true)
	res := n.get(key.Secret).want(t, apikey.ReasonUnavailable)
	equal(t, "Retry-After", res.Header().Get("Retry-After"), "1")
	equal(t, "error text sent", strings.Contains(res.Body.String(), "db-7"), false)
	result, err := n.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: key.Secret})
	equal(t, "cause", errors.Is(err, errDown), true)
	result.Finish(apikey.Usage{})

	db.down.Store(false)
	n.get(key.Secret).want(t, "")
}

func TestAStoreThatHangsIsGivenUpOn(t *testing.T) {
	t.Parallel()
	db := watch(t)
	n := newNode(t, withStore(db), func(c *apikey.Config) { c.StoreTimeout = 300 * time.Millisecond })
	db.after.Store(new(func(ctx context.Context) error {
		deadline, _ := ctx.Deadline()
		equal(t, "within StoreTimeout", time.Until(deadline) <= 300*time.Millisecond, true)
		<-ctx.Done()
		return ctx.Err()
	}))
	n.get(madeUpKey()).want(t, apikey.ReasonUnavailable)
}

func TestWarmKeysOutliveTheStoreForStaleIfError(t *testing.T) {
	t.Parallel()
	db := watch(t)
	key := newNode(t, withStore(db)).key()
	patient := newNode(t, withStore(db))
	strict := patient.peer(func(c *apikey.Config) { c.StaleIfError = time.Second })
	patient.get(key.Secret).want(t, "")
	strict.get(key.Secret).want(t, "")
	db.down.Store(true)
	defer db.down.Store(false)
	eventually(t, "the feed is old", func() bool { return min(patient.Health().FeedAge, strict.Health().FeedAge) > 2*time.Second })
	patient.get(key.Secret).want(t, "")
	strict.get(key.Secret).want(t, apikey.ReasonUnavailable)
	equal(t, "degraded", patient.Health().Degraded[0].Part, "store")
}

func TestChecksRunInOrderAndOnlyTheLastCharges(t *testing.T) {
	t.Parallel()
	var active atomic.Bool
	n := newNode(t, withLimits(apikey.Limits{PerHour: 1}), func(c *apikey.Config) {
		c.Users = apikey.UsersFunc(func(context.Context, string) (apikey.User, error) { return apikey.User{Active: active.Load()}, nil })
	})
	ctx, key := t.Context(), n.key(func(r *apikey.CreateRequest) { r.AllowedIPs = []string{"192.0.2.0/24"} })
	check(t, n.SuspendKey(ctx, key.ID, ""))
	var req apikey.ValidateRequest
	req.Environment, req.Require, req.Cost = apikey.Test, []apikey.Permission{"database:read"}, 2
	for _, step := range []struct {
		reason apikey.Reason
		mend   func()
	}{
		{apikey.ReasonMissingKey, func() { req.Secret = key.Secret }},
		{apikey.ReasonKeySuspended, func() { check(t, n.ResumeKey(ctx, key.ID)) }},
		{apikey.ReasonWrongEnvironment, func() { req.Environment = apikey.Live }},
		{apikey.ReasonIPNotAllowed, func() { req.ClientIP = netip.MustParseAddr("192.0.3.1") }},
		{apikey.ReasonIPNotAllowed, func() { req.ClientIP = netip.MustParseAddr("::ffff:192.0.2.1") }},
		{apikey.ReasonUserInactive, func() { active.Store(true); check(t, n.InvalidateUser(ctx, "user-1")) }},
		{apikey.ReasonPermissionDenied, func() { req.RequireAny, req.Require = []apikey.Permission{"database:read", "search:read"}, nil }},
		{apikey.ReasonRateLimited, func() { req.Cost = 0 }},
		{"", func() {}},
		{apikey.ReasonRateLimited, func() {}},
	} {
		result := must(n.ValidateKey(ctx, req))
		result.Finish(apikey.Usage{})
		equal(t, "reason", result.Reason, step.reason)
		equal(t, "allowed", result.Allowed, step.reason == "")
		step.mend()
	}
}

func TestUsersAreAskedOnceInAWhile(t *testing.T) {
	t.Parallel()
	var asked atomic.Int64
	var down atomic.Bool
	n := newNode(t, func(c *apikey.Config) {
		c.Users = apikey.UsersFunc(func(context.Context, string) (apikey.User, error) {
			if down.Load() {
				return apikey.User{}, errDown
			}
			return apikey.User{Active: true, Attributes: map[string]string{"asked": fmt.Sprint(asked.Add(1))}}, nil
		})
	})
	key := n.key()
	user := func(n *node) *apikey.User {
		return must(n.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: key.Secret, DryRun: true})).User
	}
	down.Store(true)
	n.get(key.Secret).want(t, apikey.ReasonUnavailable)
	down.Store(false)
	equal(t, "ID", user(n).ID, "user-1")
	eventually(t, "an answer is kept", func() bool { first := user(n); return first.Attributes["asked"] == user(n).Attributes["asked"] })

	hasty := n.peer(func(c *apikey.Config) { c.UserCacheTTL = time.Nanosecond })
	first := user(hasty)
	equal(t, "kept", first.Attributes["asked"] == user(hasty).Attributes["asked"], false)
}

func TestValidateKeyDoesWhatMiddlewareDoes(t *testing.T) {
	t.Parallel()
	n := newNode(t, withLimits(apikey.Limits{PerHour: 10, Concurrent: 1}))
	ctx, key := t.Context(), n.key()
	req := apikey.ValidateRequest{Secret: key.Secret, Endpoint: "jobs.resize", Cost: 3}
	first := must(n.ValidateKey(ctx, req))
	got, _ := apikey.FromContext(apikey.NewContext(ctx, first))
	equal(t, "key", got.ID, key.ID)
	first.Key.Permissions[0], first.Permissions[0] = "changed", "changed"

	second, header := must(n.ValidateKey(ctx, req)), http.Header{}
	second.WriteHeaders(header)
	equal(t, "refusal", second.Problem().Limit+" "+header.Get("Retry-After"), "concurrent 1")

	n.Clock.Advance(time.Second)
	first.Finish(apikey.Usage{Status: -5, ResponseBytes: 7})
	first.Finish(apikey.Usage{})
	req.DryRun, req.Require = true, []apikey.Permission{"search:read"}
	equal(t, "remaining", must(n.ValidateKey(ctx, req)).RateLimit.Limits[0].Remaining, 7)
	req.Cost = 8
	equal(t, "dry refusal", must(n.ValidateKey(ctx, req)).RateLimit.Exceeded, "hour")

	stats := n.stats(key.ID)
	equal(t, "traffic", stats.Traffic, apikey.Traffic{TotalRequests: 1, SuccessfulRequests: 1, RefusedRequests: 1, ResponseBytes: 7, MeanResponseTime: time.Second})
	equal(t, "endpoint", stats.Endpoints[0].Endpoint, "jobs.resize")

	_, err := n.ValidateKey(ctx, apikey.ValidateRequest{Cost: -1, NamedLimits: []string{"x"}, Environment: "x", Require: []apikey.Permission{"a b"}})
	wantFields(t, err, "Cost", "NamedLimits", "Environment", "Require")
}

func TestObserversHearOfEachRequestOnce(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	var seen []string
	stop := n.Observe(func(o apikey.Observation) { seen = append(seen, fmt.Sprintf("%s/%s/%d", o.Reason, o.Tier, o.Status)) })
	key := n.key()
	serve(apikey.Middleware(n.Service)(apikey.Middleware(n.Service)(okHandler)), request(key.Secret))
	n.get("")
	stop()
	n.get("")
	equal(t, "observations", fmt.Sprint(seen), "[/pro/200 missing_key//401]")
}
