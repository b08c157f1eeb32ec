package tests

import (
	"fmt"
	"net/http"
	"net/netip"
	"testing"
	"time"

	"github.com/apikey/apikey"
)

func TestUnknownKeysAreThrottledByNetwork(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct{ guesser, same, other string }{
		{"203.0.113.1", "::ffff:203.0.113.1", "203.0.113.2"},
		{"2001:db8:0:1::1", "2001:db8:0:1:ffff::2", "2001:db8:0:2::1"},
	} {
		t.Run(tt.guesser, func(t *testing.T) {
			db := watch(t)
			n := newNode(t, withStore(db), withSecurity(func(c *apikey.SecurityConfig) { c.UnknownKeysPerMinute = 6 }))
			from := func(addr, secret string) response { return n.getFrom(netip.MustParseAddr(addr), secret, http.StatusOK) }
			warm, cold := n.key(), n.key()
			from(tt.guesser, warm.Secret).want(t, "")
			for range 6 {
				from(tt.guesser, "not a key").want(t, apikey.ReasonMalformedKey)
				from(tt.guesser, madeUpKey()).want(t, apikey.ReasonUnknownKey)
			}

			lookUps := db.lookUps.Load()
			for _, secret := range []string{madeUpKey(), madeUpKey(), cold.Secret} {
				equal(t, "Retry-After", from(tt.same, secret).want(t, apikey.ReasonRateLimited).Header().Get("Retry-After"), "10")
			}
			equal(t, "look-ups", db.lookUps.Load(), lookUps)
			from(tt.guesser, warm.Secret).want(t, "")
			from(tt.other, madeUpKey()).want(t, apikey.ReasonUnknownKey)

			must(n.UpdateKey(t.Context(), warm.ID, apikey.UpdateRequest{Name: new("Read again")}))
			from(tt.guesser, warm.Secret).want(t, "")

			n.Clock.Advance(10 * time.Second)
			from(tt.guesser, cold.Secret).want(t, "")
			from(tt.guesser, madeUpKey()).want(t, apikey.ReasonUnknownKey)
			from(tt.guesser, madeUpKey()).want(t, apikey.ReasonRateLimited)
		})
	}
}

func TestThrottleAllowsSixtyUnlessItIsOff(t *testing.T) {
	t.Parallel()
	for off, last := range map[bool]apikey.Reason{false: apikey.ReasonRateLimited, true: apikey.ReasonUnknownKey} {
		n := newNode(t, func(c *apikey.Config) { c.Disable.Throttle = off })
		for range 60 {
			n.get(madeUpKey()).want(t, apikey.ReasonUnknownKey)
		}
		n.get(madeUpKey()).want(t, last)
	}
}

func TestCallersWithoutAnAddressDoNotShareAThrottle(t *testing.T) {
	t.Parallel()
	n := newNode(t, withSecurity(func(c *apikey.SecurityConfig) { c.UnknownKeysPerMinute = 1 }))
	for range 3 {
		equal(t, "reason", must(n.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: madeUpKey()})).Reason, apikey.ReasonUnknownKey)
	}
}

func TestARetriedSecretLocksOutNoNeighbour(t *testing.T) {
	t.Parallel()
	n := newNode(t, withSecurity(func(c *apikey.SecurityConfig) { c.UnknownKeysPerMinute = 3 }))
	rotated := n.key()
	must(n.RegenerateKey(t.Context(), rotated.ID, apikey.RegenerateRequest{}))
	for range 10 {
		n.get(rotated.Secret).want(t, apikey.ReasonUnknownKey)
		n.get(n.key().Secret).want(t, "") // which also makes the node forget that the secret is unknown
	}
}

func TestAThrottleDoesNotOutliveAClockThatWasAhead(t *testing.T) {
	t.Parallel()
	n := newNode(t, withSecurity(func(c *apikey.SecurityConfig) { c.UnknownKeysPerMinute = 1 }))
	cold := n.key()
	n.Clock.Advance(24 * time.Hour)
	n.get(madeUpKey()).want(t, apikey.ReasonUnknownKey)
	n.get(cold.Secret).want(t, apikey.ReasonRateLimited)
	n.Clock.Set(noon)
	n.get(cold.Secret).want(t, "")
}

func TestATokenForAnotherSystemCostsNoLookUpForEachRequest(t *testing.T) {
	t.Parallel()
	db := watch(t)
	n := newNode(t, withStore(db), withImports(""))
	key, h := n.key(), apikey.Middleware(n.Service)(okHandler)
	with := func(token string) response {
		return serve(h, withHeaders("Authorization: Bearer "+token, "X-API-Key: "+key.Secret))
	}
	for i := range 100 {
		with(fmt.Sprintf("eyJhbGciOiJIUzI1NiJ9.eyJzdWIiOiI%d.c2lnbmF0dXJl", i)).want(t, "")
	}
	// Two are needed. A busy machine may add a few, by delaying the change feed.
	if lookUps := db.lookUps.Load(); lookUps > 10 {
		t.Errorf("%d look-ups for 100 requests", lookUps)
	}
	with(n.key().Secret).want(t, apikey.ReasonConflictingKeys)
}

func TestSpellingsOfOneImportedSecretAreThrottled(t *testing.T) {
	t.Parallel()
	n := newNode(t, withImports(""), withSecurity(func(c *apikey.SecurityConfig) { c.UnknownKeysPerMinute = 2 }))
	for i := range 5 { // customers behind one address, each with one spelling
		check(t, soleItem(t, n.importRows(legacyRow(i))).Err)
		n.get("1|"+legacySecret(i)).want(t, "")
	}
	n.get("2|"+legacySecret(0)).want(t, "")
	n.get("3|"+legacySecret(0)).want(t, "")
	n.get("4|"+legacySecret(0)).want(t, apikey.ReasonRateLimited)
	n.get("1|"+legacySecret(0)).want(t, "")
}
