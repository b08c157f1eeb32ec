package tests

import (
	"context"
	"net/http"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/store"
)

var ownerAddr, thiefAddr = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("203.0.113.66")

// thiefAtlas knows where the thief lives, and that the address is a bad one.
type thiefAtlas struct{}

func (thiefAtlas) Locate(addr netip.Addr) (country, region string) {
	return map[netip.Addr]string{ownerAddr: "US", thiefAddr: "RO"}[addr], ""
}

func (thiefAtlas) Risk(addr netip.Addr) float64 { return map[netip.Addr]float64{thiefAddr: 1}[addr] }

// getFrom is get from an address, to a handler that answers with status.
func (n *node) getFrom(addr netip.Addr, secret string, status int) response {
	r := request(secret)
	r.RemoteAddr = netip.AddrPortFrom(addr, 4000).String()
	answer := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status) })
	return serve(apikey.Middleware(n.Service)(answer), r)
}

// heist is a key that three nodes serve in turn.
type heist struct {
	*node
	nodes []*node
	key   *apikey.IssuedKey
	inbox alertInbox
	sent  int
}

// newHeist returns a key that its owner has used 72 times a day for some days.
func newHeist(t *testing.T, days int, settings ...setting) *heist {
	h := new(heist)
	h.node = newNode(t, append([]setting{withLimits(apikey.Limits{}), h.inbox.receives, func(c *apikey.Config) {
		c.Usage.Geolocator, c.Security.Reputation = thiefAtlas{}, thiefAtlas{}
	}}, settings...)...)
	h.nodes, h.key = []*node{h.node, h.peer(), h.peer()}, h.node.key()
	for range days {
		for range 72 {
			h.send(ownerAddr, h.key.Secret, http.StatusOK)
			h.Clock.Advance(20 * time.Minute)
		}
		h.flushAll()
	}
	return h
}

func (h *heist) send(addr netip.Addr, secret string, status int) {
	h.sent++
	h.nodes[h.sent%len(h.nodes)].getFrom(addr, secret, status)
}

func (h *heist) flushAll() {
	for _, n := range h.nodes {
		check(h.tb, n.Flush(h.tb.Context()))
	}
}

// flood sends 240 requests a minute from an address, half of which fail, while
// the owner goes on.
func (h *heist) flood(addr netip.Addr, secret string, length time.Duration) {
	for range length / (10 * time.Second) {
		h.send(ownerAddr, h.key.Secret, http.StatusOK)
		for range 20 {
			h.send(addr, secret, http.StatusOK)
			h.send(addr, secret, http.StatusNotFound)
		}
		h.flushAll()
		h.Clock.Advance(10 * time.Second)
	}
}

func (h *heist) steal() { h.flood(thiefAddr, h.key.Secret, 90*time.Second) }

func (h *heist) status() apikey.Status { return must(h.GetKey(h.tb.Context(), h.key.ID)).Status }

func (h *heist) alerts() string {
	var kinds []string
	for _, alert := range h.inbox.take(h.nodes...) {
		kinds = append(kinds, string(alert.Kind))
	}
	return sortedWords(kinds)
}

func TestTakeoverIsStoppedOnEveryNodeAndExplained(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store setting) {
		h := newHeist(t, 4, store)
		equal(t, "alerts for the owner's traffic", h.alerts(), "")
		h.steal()
		equal(t, "alerts", h.alerts(), "key.compromised key.suspicious")
		for _, n := range h.nodes {
			eventually(t, "a node refuses the key", func() bool { return n.get(h.key.Secret).problem.Reason == string(apikey.ReasonKeyCompromised) })
		}

		entry := soleItem(t, h.audited(apikey.AuditCompromised))
		if entry.Actor != apikey.SystemActor || entry.Score < 0.7 || !strings.HasPrefix(entry.Reason, "risk score 0.") {
			t.Errorf("entry = %+v, want the system's verdict with its score", entry)
		}
		evidence := map[apikey.IndicatorKind]string{}
		for _, in := range entry.Indicators {
			evidence[in.Kind] = in.Detail
		}
		for kind, want := range map[apikey.IndicatorKind]string{
			apikey.UnusualLocation: "RO, a country new to this key, while its usual sources went on",
			apikey.HighFrequency:   "requests a minute",
			apikey.FailedRequests:  "% failed, against a usual 0%",
			apikey.IPReputation:    "a reputation of 1.0",
		} {
			if !strings.Contains(evidence[kind], want) {
				t.Errorf("%s is explained by %q, want %q in it", kind, evidence[kind], want)
			}
		}
	})
}

func TestDetectionSettings(t *testing.T) {
	t.Parallel()
	const active, compromised = apikey.StatusActive, apikey.StatusCompromised
	const both = "key.compromised key.suspicious"
	for name, tt := range map[string]struct {
		days   int
		change setting
		status apikey.Status
		alerts string
	}{
		"too few days":           {2, func(c *apikey.Config) { c.Security.MinRequests = 100 }, active, ""},
		"a lower MinHistory":     {2, func(c *apikey.Config) { c.Security.MinRequests, c.Security.MinHistory = 100, time.Hour }, compromised, both},
		"a higher MinRequests":   {4, func(c *apikey.Config) { c.Security.MinRequests = 1000 }, active, ""},
		"AlertOnly":              {4, func(c *apikey.Config) { c.Security.AlertOnly = true }, active, "key.suspicious key.suspicious"},
		"a higher RiskThreshold": {4, func(c *apikey.Config) { c.Security.RiskThreshold = 0.99 }, active, "key.suspicious"},
		"a higher AlertScore":    {4, func(c *apikey.Config) { c.Security.AlertScore = 0.9 }, compromised, "key.compromised"},
		"no Reputation":          {4, func(c *apikey.Config) { c.Security.Reputation = nil }, active, "key.suspicious"},
		"Disable.Detection":      {4, func(c *apikey.Config) { c.Disable.Detection = true }, active, ""},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHeist(t, tt.days, tt.change)
			h.steal()
			equal(t, "status", h.status(), tt.status)
			equal(t, "alerts", h.alerts(), tt.alerts)
		})
	}
}

func TestOwnersOwnFloodRaisesNothing(t *testing.T) {
	t.Parallel()
	h := newHeist(t, 4)
	h.flood(ownerAddr, h.key.Secret, 90*time.Second)
	equal(t, "alerts", h.alerts(), "")
}

func TestOnlyAHolderOfTheSecretCanRaiseAScore(t *testing.T) {
	t.Parallel()
	h := newHeist(t, 4)
	retired := h.key.Secret
	h.key = must(h.RegenerateKey(t.Context(), h.key.ID, apikey.RegenerateRequest{Grace: time.Hour}))
	h.Clock.Advance(time.Hour)
	for _, n := range h.nodes {
		eventually(t, "a node drops the old secret", func() bool { return n.get(retired).Code == http.StatusUnauthorized })
	}
	for _, guess := range []string{retired, h.key.Secret[:len(h.key.Secret)-1], h.key.ID, madeUpKey()} {
		h.flood(thiefAddr, guess, 90*time.Second)
	}
	equal(t, "alerts", h.alerts(), "")
	equal(t, "failed attempts", must(h.GetKey(t.Context(), h.key.ID)).FailedAttempts, 0)
	h.steal()
	equal(t, "status once the secret is known", h.status(), apikey.StatusCompromised)
}

func TestRegeneratingClearsTheEvidence(t *testing.T) {
	t.Parallel()
	h := newHeist(t, 4)
	h.flood(thiefAddr, h.key.Secret, 70*time.Second)
	equal(t, "alerts", h.alerts(), "key.compromised key.suspicious")
	h.key = must(h.RegenerateKey(t.Context(), h.key.ID, apikey.RegenerateRequest{}))

	// Usage that names only the ID cannot say which secret it was made with.
	check(t, h.TrackUsage(t.Context(), h.key.ID, apikey.Usage{ClientIP: ownerAddr}))
	h.flushAll()
	for _, n := range h.nodes {
		n.get(h.key.Secret).want(t, "")
	}
	h.flushAll()
	equal(t, "alerts after regenerating", h.alerts(), "")

	h.steal()
	equal(t, "alerts for a second theft", h.alerts(), "key.compromised key.suspicious")
}

// frozenKeysStore refuses to change keys while it is frozen.
type frozenKeysStore struct {
	apikey.Store
	frozen atomic.Bool
}

func (s *frozenKeysStore) EditKeys(ctx context.Context, users []string, edit func(store.KeyReader) ([]store.KeyWrite, error)) error {
	if s.frozen.Load() {
		return errDown
	}
	return s.Store.EditKeys(ctx, users, edit)
}

func TestVerdictWaitsForTheStore(t *testing.T) {
	t.Parallel()
	db := &frozenKeysStore{Store: openSQLite(t, ":memory:")}
	h := newHeist(t, 4, withStore(db))
	db.frozen.Store(true)
	h.steal()

	h.Clock.Advance(24 * time.Hour) // The thief has calmed down, and is only suspicious.
	for range h.nodes {
		h.send(thiefAddr, h.key.Secret, http.StatusOK)
	}
	h.flushAll()
	equal(t, "status", h.status(), apikey.StatusActive)

	db.frozen.Store(false)
	h.flushAll()
	equal(t, "status", h.status(), apikey.StatusCompromised)
}
