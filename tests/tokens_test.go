package tests

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store"
	"github.com/apikey/apikey/store/sqlite"
)

// withTokenKeys gives a node one signing key for each byte.
func withTokenKeys(fills ...byte) setting {
	return func(c *apikey.Config) {
		c.Security.TokenKeys = nil
		for _, fill := range fills {
			c.Security.TokenKeys = append(c.Security.TokenKeys, bytes.Repeat([]byte{fill}, 32))
		}
	}
}

func tokenNode(t *testing.T, settings ...setting) *node {
	return newNode(t, append([]setting{withTokenKeys(1), withLimits(apikey.Limits{})}, settings...)...)
}

func (n *node) token(keyID string, req apikey.TokenRequest) string {
	n.tb.Helper()
	token, err := n.MintToken(n.tb.Context(), keyID, req)
	check(n.tb, err)
	return token.Secret
}

func granting(permissions ...apikey.Permission) func(*apikey.CreateRequest) {
	return func(req *apikey.CreateRequest) { req.Permissions = permissions }
}

func TestATokenIsItsKeyOnEveryNode(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store setting) {
		n := tokenNode(t, store, withLimits(apikey.Limits{PerHour: 3}))
		key := n.key()
		minted := must(n.MintToken(t.Context(), key.ID, apikey.TokenRequest{}))
		equal(t, "the default expiry", minted.ExpiresAt, noon.Add(10*time.Minute))
		equal(t, "printed", strings.Contains(fmt.Sprintf("%v %+v %#v", minted, *minted, minted), minted.Secret), false)
		equal(t, "audit entries", len(must(n.AuditLog(t.Context(), apikey.AuditQuery{})).Items), 1)

		peer := n.peer()
		n.get(key.Secret).want(t, "")
		peer.get(minted.Secret).want(t, "")
		result := must(n.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: minted.Secret}))
		equal(t, "the key", result.Key.ID, key.ID)
		result.Finish(apikey.Usage{})
		n.get(minted.Secret).want(t, apikey.ReasonRateLimited)
		n.get(key.Secret).want(t, apikey.ReasonRateLimited)
		check(t, peer.Flush(t.Context()))
		equal(t, "requests", n.stats(key.ID).TotalRequests, 3)
	})
}

func TestATokenDrawsOnItsKeysAccountAndCaps(t *testing.T) {
	t.Parallel()
	n := tokenNode(t, withTokensSold(apikey.Limits{}, apikey.Allowance{Included: 100}))
	must(n.SetAccount(t.Context(), "user-1", apikey.AccountRequest{Tier: "pro"}))
	key := n.key()
	must(n.SetKeyCaps(t.Context(), key.ID, apikey.Caps{PerHour: 2}))
	token := n.token(key.ID, apikey.TokenRequest{})
	n.spendTokens(token, 30).want(t, "")
	n.spendTokens(key.Secret, 5).want(t, "")
	n.spendTokens(token, 1).want(t, apikey.ReasonRateLimited)
	equal(t, "billed", n.billedTokens(), 35)
}

func TestAnEstimatorSeesTheTokenAsAHandlerDoes(t *testing.T) {
	t.Parallel()
	n := tokenNode(t, withTokensSold(apikey.Limits{}, apikey.Allowance{Included: 100}))
	must(n.SetAccount(t.Context(), "user-1", apikey.AccountRequest{Tier: "pro"}))
	token := n.token(n.key().ID, apikey.TokenRequest{Label: "ada", Permissions: []apikey.Permission{}})
	var seen string
	n.get(token, apikey.MeterFunc("tokens", func(r *http.Request) int64 {
		id, _ := apikey.IdentityFromContext(r.Context())
		key, _ := apikey.FromContext(r.Context())
		seen = fmt.Sprint(id.Label, key.Permissions)
		return 1
	})).want(t, "")
	equal(t, "the label and the permissions", seen, "ada[]")
}

// keyReads counts the reads of keys.
type keyReads struct {
	*sqlite.Store
	count atomic.Int64
}

func (s *keyReads) Keys(ctx context.Context, filter store.KeyFilter) ([]store.Key, error) {
	s.count.Add(1)
	return s.Store.Keys(ctx, filter)
}

func TestABadTokenGets401AndCostsNoRead(t *testing.T) {
	t.Parallel()
	reads := &keyReads{Store: openSQLite(t, ":memory:")}
	n := tokenNode(t, withStore(reads), func(c *apikey.Config) { c.Disable.Examination = true })
	key := n.key()
	token := n.token(key.ID, apikey.TokenRequest{TTL: time.Minute})
	rotated := n.peer(withTokenKeys(2, 1))
	rotated.get(token).want(t, "")
	newer := rotated.token(key.ID, apikey.TokenRequest{})
	retired, elsewhere, without := n.peer(withTokenKeys(2)), n.peer(func(c *apikey.Config) { c.Prefix = "staging" }), n.peer(withTokenKeys())
	retired.get(newer).want(t, "")

	before := reads.count.Load()
	for i := range len(token) {
		equal(t, "altered", n.get(token[:i]+string(token[i]^1)+token[i+1:]).Code, http.StatusUnauthorized)
		equal(t, "cut short", n.get(token[:i]).Code, http.StatusUnauthorized)
	}
	n.get(token+strings.Repeat("A", 1<<20)).want(t, apikey.ReasonInvalidToken)
	retired.get(token).want(t, apikey.ReasonInvalidToken)
	elsewhere.get(token).want(t, apikey.ReasonMalformedKey)
	without.get(token).want(t, apikey.ReasonMalformedKey)
	n.Clock.Advance(time.Minute)
	n.get(token).want(t, apikey.ReasonTokenExpired)
	equal(t, "reads", reads.count.Load(), before)

	tokenNode(t, withTokenKeys(2)).get(newer).want(t, apikey.ReasonUnknownKey) // the same signing key, and another database
	test := n.token(n.key(asTestKey).ID, apikey.TokenRequest{})
	equal(t, "another environment", n.get(test, apikey.RequireEnvironment(apikey.Live)).Code, http.StatusUnauthorized)
}

func TestATokenOnlyNarrowsItsKey(t *testing.T) {
	t.Parallel()
	n := tokenNode(t)
	key := n.key(granting("search:*", "database:read"))
	whole := n.token(key.ID, apikey.TokenRequest{})
	narrow := n.token(key.ID, apikey.TokenRequest{Permissions: []apikey.Permission{"search:read"}})
	none := n.token(key.ID, apikey.TokenRequest{Permissions: []apikey.Permission{}})
	permissionsOf := func(token string) (list string) {
		serve(apikey.Middleware(n.Service)(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			result, _ := apikey.ResultFromContext(r.Context())
			shown, _ := apikey.FromContext(r.Context())
			list = fmt.Sprint(result.Permissions)
			equal(t, "the key as shown", fmt.Sprint(shown.Permissions), list)
			equal(t, "Can", result.Can("database:read"), strings.Contains(list, "database:read"))
		})), request(token)).want(t, "")
		return list
	}
	equal(t, "whole", permissionsOf(whole), "[database:read search:*]")
	equal(t, "narrow", permissionsOf(narrow), "[search:read]")
	equal(t, "none", permissionsOf(none), "[]")
	n.get(narrow, apikey.Require("database:read")).want(t, apikey.ReasonPermissionDenied)
	inner := apikey.Middleware(n.Service, apikey.Require("database:read"))(okHandler)
	serve(apikey.Middleware(n.Service)(inner), request(narrow)).want(t, apikey.ReasonPermissionDenied)

	must(n.UpdateKey(t.Context(), key.ID, apikey.UpdateRequest{Permissions: &[]apikey.Permission{"search:basic", "database:*"}}))
	equal(t, "whole, after a gain and a loss", permissionsOf(whole), "[database:read search:basic]")
	n.get(whole, apikey.Require("database:write")).want(t, apikey.ReasonPermissionDenied)
	n.get(narrow, apikey.RequireAny("search:read", "search:basic")).want(t, apikey.ReasonPermissionDenied)

	bound := n.token(key.ID, apikey.TokenRequest{ClientIP: netip.MustParseAddr("::ffff:192.0.2.1")})
	n.getFrom(ownerAddr, bound, http.StatusOK).want(t, "")
	n.getFrom(thiefAddr, bound, http.StatusOK).want(t, apikey.ReasonIPNotAllowed)
	must(n.UpdateKey(t.Context(), key.ID, apikey.UpdateRequest{AllowedIPs: &[]string{thiefAddr.String()}}))
	n.getFrom(ownerAddr, bound, http.StatusOK).want(t, apikey.ReasonIPNotAllowed)

	r := request(narrow)
	r.Header.Set("X-API-Key", key.Secret)
	serve(apikey.Middleware(n.Service)(okHandler), r).want(t, apikey.ReasonConflictingKeys)
}

func TestMintingNamesItsMistakes(t *testing.T) {
	t.Parallel()
	n := tokenNode(t)
	key := n.key(granting("search:*"))
	mint := func(req apikey.TokenRequest) error { return errOf(n.MintToken(t.Context(), key.ID, req)) }
	wantFields(t, mint(apikey.TokenRequest{TTL: 24*time.Hour + 1, Permissions: []apikey.Permission{"*"}, Label: key.Secret}), "TTL", "Permissions", "Label")
	var many []apikey.Permission
	for i := range 300 {
		many = append(many, apikey.Permission(fmt.Sprint("search:index-", i)))
	}
	wantFields(t, mint(apikey.TokenRequest{Permissions: many}), "Permissions")
	equal(t, "no such key", errOf(n.MintToken(t.Context(), "key_1", apikey.TokenRequest{})), apikey.ErrNotFound)
	equal(t, "no signing key", errors.Is(errOf(n.peer(withTokenKeys()).MintToken(t.Context(), key.ID, apikey.TokenRequest{})), errors.ErrUnsupported), true)

	serve(apikey.Middleware(n.Service)(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		wantFields(t, errOf(n.MintToken(r.Context(), key.ID, apikey.TokenRequest{})), "ctx")
	})), request(n.token(key.ID, apikey.TokenRequest{}))).want(t, "")
	check(t, n.SuspendKey(t.Context(), key.ID, ""))
	equal(t, "status", wantError[*apikey.StateError](t, mint(apikey.TokenRequest{})).Status, apikey.StatusSuspended)

	cfg := n.cfg
	cfg.Security.TokenKeys = [][]byte{make([]byte, 31)}
	wantFields(t, errOf(apikey.New(t.Context(), cfg)), "Security.TokenKeys[0]")
}

func TestATokenAndItsStreamStopWithTheKeyOnAnotherNode(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	for name, c := range map[string]struct {
		stop func(n *node, key *apikey.IssuedKey) error
		want apikey.Reason
	}{
		"revoked":   {func(n *node, k *apikey.IssuedKey) error { return n.RevokeKey(ctx, k.ID, "") }, apikey.ReasonKeyRevoked},
		"suspended": {func(n *node, k *apikey.IssuedKey) error { return n.SuspendKey(ctx, k.ID, "") }, apikey.ReasonKeySuspended},
		"leaked":    {func(n *node, k *apikey.IssuedKey) error { return errOf(n.ReportLeak(ctx, k.Secret, "")) }, apikey.ReasonKeyCompromised},
		"deleted":   {func(n *node, k *apikey.IssuedKey) error { return errOf(n.DeleteUserKeys(ctx, k.UserID)) }, apikey.ReasonUnknownKey},
		"rotated": {func(n *node, k *apikey.IssuedKey) error {
			return errOf(n.RegenerateKey(ctx, k.ID, apikey.RegenerateRequest{}))
		}, apikey.ReasonUnknownKey},
		"its key expired": {func(n *node, _ *apikey.IssuedKey) error { n.Clock.Advance(time.Minute); return nil }, apikey.ReasonKeyExpired},
		"it expired":      {func(n *node, _ *apikey.IssuedKey) error { n.Clock.Advance(time.Hour); return nil }, apikey.ReasonTokenExpired},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := tokenNode(t)
			key := n.key(func(req *apikey.CreateRequest) { req.ExpiresAt = noon.Add(time.Minute) })
			token, peer, causes := n.token(key.ID, apikey.TokenRequest{}), n.peer(), make(chan error, 1)
			url, _ := listen(t, apikey.Middleware(peer.Service)(eventStream(causes)))
			openStream(t, url, token)
			check(t, c.stop(n, key))
			wantStopped(t, causes, c.want)
			peer.get(token).want(t, c.want)
		})
	}
}

func TestARouteCanKeepAStreamOpenPastItsToken(t *testing.T) {
	t.Parallel()
	n, causes := tokenNode(t), make(chan error, 1)
	url, _ := listen(t, apikey.Middleware(n.Service, apikey.KeepStreamsOpen())(eventStream(causes)))
	openStream(t, url, n.token(n.key().ID, apikey.TokenRequest{}))
	n.Clock.Advance(time.Hour)
	awaitStreamChecks(t, n)
	equal(t, "streams ended", len(causes), 0)
}

func (n *node) postForToken(secret, body string) (response, apikey.Token) {
	r := httptest.NewRequestWithContext(n.tb.Context(), http.MethodPost, "/tokens", strings.NewReader(body))
	r.Header.Set("X-API-Key", secret)
	res := serve(apikey.TokenHandler(n.Service), r)
	var token apikey.Token
	check(n.tb, json.Unmarshal(res.Body.Bytes(), &token))
	return res, token
}

func TestRotationEndsATokenWithItsOwnSecret(t *testing.T) {
	t.Parallel()
	n := tokenNode(t)
	key, long := n.key(), apikey.TokenRequest{TTL: 24 * time.Hour}
	rotate := func() { must(n.RegenerateKey(t.Context(), key.ID, apikey.RegenerateRequest{Grace: time.Hour})) }
	first := n.token(key.ID, long)
	rotate()
	second := n.token(key.ID, long)
	_, byOldSecret := n.postForToken(key.Secret, `{"ttlSeconds": 86400}`)
	n.Clock.Advance(30 * time.Minute)
	rotate()
	third := n.token(key.ID, long)
	statuses := func() string {
		return fmt.Sprint(n.get(first).Code, n.get(byOldSecret.Secret).Code, n.get(second).Code, n.get(third).Code)
	}
	equal(t, "in both grace periods", statuses(), "200 200 200 200")
	n.Clock.Advance(30 * time.Minute)
	equal(t, "after the first", statuses(), "401 401 200 200")
	rotate() // which forgets the first secret
	equal(t, "after a third rotation", statuses(), "401 401 200 200")
	n.Clock.Advance(30 * time.Minute)
	equal(t, "after the second", statuses(), "401 401 401 200")
}

func TestAKeysHolderMintsOverHTTP(t *testing.T) {
	t.Parallel()
	n := tokenNode(t)
	key := n.key(granting("search:*"))
	res, token := n.postForToken(key.Secret, `{"ttlSeconds": 60, "permissions": ["search:read"], "clientIp": "192.0.2.1", "label": "ada"}`)
	equal(t, "caching", res.want(t, "").Header().Get("Cache-Control"), "no-store")
	equal(t, "the token", fmt.Sprintf("%v %v %v %v", token.ExpiresAt.Sub(noon), token.Permissions, token.ClientIP, token.Label), "1m0s [search:read] 192.0.2.1 ada")
	n.get(token.Secret, apikey.Require("search:read")).want(t, "")

	for _, c := range []struct {
		secret, body, want string
		status             int
	}{
		{key.Secret, "", `"secret":"ak_tok1_`, 200},
		{"", "", "missing_key", 401},
		{token.Secret, "", "key_required", 403},
		{key.Secret, `{"permission": ["search:read"]}`, "unknown field", 400},
		{key.Secret, `{"ttlSeconds": 18446744074}`, "ttlSeconds", 400},
		{key.Secret, `{"ttlSeconds": -1}`, `"field":"ttlSeconds"`, 422},
		{key.Secret, `{"permissions": ["database:read"]}`, `"field":"permissions"`, 422},
	} {
		if res, _ := n.postForToken(c.secret, c.body); res.Code != c.status || !strings.Contains(res.Body.String(), c.want) {
			t.Errorf("%s: got %d %s", c.body, res.Code, res.Body)
		}
	}
	equal(t, "a GET", serve(apikey.TokenHandler(n.Service), request(key.Secret)).Code, http.StatusMethodNotAllowed)
}

func TestHandlersAndTheLogSeeALabelButNoToken(t *testing.T) {
	t.Parallel()
	n := tokenNode(t)
	key := n.key()
	token := n.token(key.ID, apikey.TokenRequest{Label: `ada "the first"`})
	r := request(token)
	r.URL.Path = "/files/" + token
	r.Header.Set("User-Agent", token)
	var kept context.Context
	labelIn := func(ctx context.Context) string {
		id, _ := apikey.IdentityFromContext(ctx)
		return id.Label
	}
	metadata := apikey.UsageMetadata(func(*http.Request) map[string]any { return map[string]any{"seen": token} })
	serve(apikey.Middleware(n.Service, metadata)(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		kept = r.Context()
		equal(t, "the label", labelIn(kept), `ada "the first"`)
	})), r).want(t, "")
	equal(t, "the label after the request", labelIn(kept), `ada "the first"`)

	check(t, n.Flush(t.Context()))
	logged := soleItem(t, must(n.RequestLog(t.Context(), key.ID, apikey.RequestQuery{})).Items)
	equal(t, "the record", fmt.Sprintln(logged.Endpoint, logged.UserAgent, logged.Metadata),
		`GET /files/ak_tok1_[redacted] ak_tok1_[redacted] map[seen:ak_tok1_[redacted] tokenLabel:ada "the first"]`+"\n")
}

func TestATokensTrafficRaisesNoAlertAndHidesNoTheft(t *testing.T) {
	t.Parallel()
	h := newHeist(t, 4, withTokenKeys(1))
	h.flood(thiefAddr, h.token(h.key.ID, apikey.TokenRequest{}), 90*time.Second)
	equal(t, "alerts for a token", h.alerts(), "")
	h.steal()
	equal(t, "alerts for the secret", h.alerts(), "key.compromised key.suspicious")
}

func TestManyTokensEvictNoKey(t *testing.T) {
	t.Parallel()
	reads := &keyReads{Store: openSQLite(t, ":memory:")}
	n := tokenNode(t, withStore(reads), func(c *apikey.Config) { c.KeyTableSize = 100 })
	bystander, key := n.key(), n.key()
	n.get(bystander.Secret).want(t, "")
	guarded := apikey.Middleware(n.Service)(okHandler)
	w, r := headersOnly{}, request("")
	for i := range testserver.Size(1000, 100_000) {
		_, token := n.postForToken(key.Secret, fmt.Sprintf(`{"label": "%d"}`, i))
		r.Header.Set("X-API-Key", token.Secret)
		guarded.ServeHTTP(w, r)
	}
	equal(t, "places in the key table", n.Health().KeysInMemory, 3) // two secrets, and one for all the tokens
	equal(t, "requests", n.stats(key.ID).TotalRequests, 2*int64(testserver.Size(1000, 100_000)))
}

func TestASubprotocolCarriesASecretThatNoHandlerSees(t *testing.T) {
	t.Parallel()
	n := tokenNode(t)
	key := n.key()
	var offered string
	h := apikey.Middleware(n.Service)(apikey.Middleware(n.Service, apikey.Require("search:read"))(
		http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { offered = r.Header.Get("Sec-WebSocket-Protocol") })))
	offer := func(protocols string) response {
		r := request("")
		r.Header.Set("Sec-WebSocket-Protocol", protocols)
		return serve(h, r)
	}
	for _, secret := range []string{key.Secret, n.token(key.ID, apikey.TokenRequest{})} {
		for _, prefix := range []string{"", "openai-insecure-api-key."} {
			offer("realtime, "+prefix+secret+", openai-beta.realtime-v1").want(t, "")
			equal(t, "what the handler is offered", offered, "realtime, openai-beta.realtime-v1")
		}
	}
	offer("realtime").want(t, apikey.ReasonMissingKey)
	offer(key.Secret+", "+n.key().Secret).want(t, apikey.ReasonConflictingKeys)
	equal(t, "requests", n.stats(key.ID).TotalRequests, 4)
}

func TestAKeyIDAdmitsACallerWhomTheHostKnows(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	key := n.key()
	validate := func(req apikey.ValidateRequest) *apikey.Result {
		result := must(n.ValidateKey(t.Context(), req))
		t.Cleanup(func() { result.Finish(apikey.Usage{}) })
		return result
	}
	running := validate(apikey.ValidateRequest{KeyID: key.ID})
	stream := running.Stream(t.Context())
	must(n.RegenerateKey(t.Context(), key.ID, apikey.RegenerateRequest{}))
	equal(t, "after a rotation", validate(apikey.ValidateRequest{KeyID: key.ID}).Allowed, true)
	equal(t, "lacking", validate(apikey.ValidateRequest{KeyID: key.ID, Require: []apikey.Permission{"database:read"}}).Reason, apikey.ReasonPermissionDenied)
	equal(t, "unknown", validate(apikey.ValidateRequest{KeyID: "key_" + strings.Repeat("a", 26)}).Reason, apikey.ReasonUnknownKey)
	wantFields(t, errOf(n.ValidateKey(t.Context(), apikey.ValidateRequest{KeyID: key.ID, Secret: key.Secret})), "KeyID")
	for _, guess := range []string{key.ID, "\x000 " + key.ID} { // the second is the key table's name for it
		equal(t, "as a secret", validate(apikey.ValidateRequest{Secret: guess}).Reason, apikey.ReasonMalformedKey)
	}

	check(t, n.RevokeKey(t.Context(), key.ID, ""))
	awaitValue(t, "the stream's end", stream.Done())
	equal(t, "why", wantError[*apikey.StoppedError](t, context.Cause(stream)).Reason, apikey.ReasonKeyRevoked)
}
