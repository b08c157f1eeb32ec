package tests

import (
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/apikey/apikey"
)

// addressRisks is a Reputation that knows only the addresses in it.
type addressRisks map[netip.Addr]float64

func (r addressRisks) Risk(addr netip.Addr) float64 { return r[addr] }

func withRisks(risks addressRisks) setting {
	return func(c *apikey.Config) { c.Security.Reputation = risks }
}

func stopOnTrafficAlone(c *apikey.Config) { c.Security.StopOnTrafficAlone = true }

// backfill sends 50 requests a second from abroad for 80 seconds, half of which
// get 404, while the owner's server goes on.
func (h *heist) backfill() {
	for range 8 {
		h.send(ownerAddr, h.key.Secret, http.StatusOK)
		for range 250 {
			h.send(thiefAddr, h.key.Secret, http.StatusOK)
			h.send(thiefAddr, h.key.Secret, http.StatusNotFound)
			h.Clock.Advance(40 * time.Millisecond)
		}
		h.flushAll()
	}
}

// evidence returns the kinds of indicator in all reports about the key.
func (h *heist) evidence() string {
	var kinds []string
	for _, entry := range h.audited(apikey.AuditSuspicious) {
		for _, in := range entry.Indicators {
			kinds = append(kinds, string(in.Kind))
		}
	}
	slices.Sort(kinds)
	return sortedWords(slices.Compact(kinds))
}

func (h *heist) allow(ranges ...string) {
	must(h.UpdateKey(h.tb.Context(), h.key.ID, apikey.UpdateRequest{AllowedIPs: &ranges}))
	for _, n := range h.nodes {
		eventually(h.tb, "a node has the allow-list", func() bool {
			result := must(n.ValidateKey(h.tb.Context(), apikey.ValidateRequest{Secret: h.key.Secret, ClientIP: ownerAddr}))
			result.Finish(apikey.Usage{})
			return len(result.Key.AllowedIPs) == len(ranges)
		})
	}
}

func TestBackfillFromANewCountry(t *testing.T) {
	t.Parallel()
	const active, compromised = apikey.StatusActive, apikey.StatusCompromised
	alertOnly := func(c *apikey.Config) { c.Security.AlertOnly = true }
	lowThreshold := func(c *apikey.Config) { c.Security.RiskThreshold = 0.25 }
	for name, tt := range map[string]struct {
		risks    addressRisks
		settings []setting
		want     apikey.Status
	}{
		"by default":                     {want: active},
		"with a low threshold":           {settings: []setting{lowThreshold}, want: active},
		"from a mildly rated range":      {risks: addressRisks{thiefAddr: 0.4}, want: active},
		"when the usual range is listed": {risks: addressRisks{ownerAddr: 1}, want: active},
		"from a listed address":          {risks: addressRisks{thiefAddr: 0.5}, want: compromised},
		"with StopOnTrafficAlone":        {settings: []setting{stopOnTrafficAlone}, want: compromised},
		"with AlertOnly as well":         {settings: []setting{stopOnTrafficAlone, alertOnly}, want: active},
	} {
		t.Run(name, func(t *testing.T) {
			risks := addressRisks{}
			h := newHeist(t, 4, append(tt.settings, withRisks(risks))...)
			for addr, risk := range tt.risks {
				risks[addr] = risk
			}
			h.backfill()
			equal(t, "status", h.status(), tt.want)
			if h.alerts() == "" {
				t.Error("no alert was raised")
			}
			if tt.want == active {
				h.getFrom(ownerAddr, h.key.Secret, http.StatusOK).want(t, "")
			}
		})
	}
}

func TestAllowListedAddressIsNotUnusual(t *testing.T) {
	t.Parallel()
	for name, tt := range map[string]struct {
		allowed string
		want    string
	}{
		"the address":         {"203.0.113.66", ""},
		"its range":           {"203.0.0.0/16", ""},
		"its neighbour alone": {"203.0.113.67", "key.suspicious"},
		"the whole internet":  {"0.0.0.0/0", "key.suspicious"},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHeist(t, 4, withRisks(nil))
			h.allow(ownerAddr.String(), tt.allowed)
			h.send(thiefAddr, h.key.Secret, http.StatusOK)
			h.flushAll()
			equal(t, "alerts", h.alerts(), tt.want)
		})
	}

	t.Run("even in a backfill", func(t *testing.T) {
		h := newHeist(t, 4, withRisks(nil), stopOnTrafficAlone)
		h.allow(ownerAddr.String(), thiefAddr.String())
		h.backfill()
		equal(t, "alerts", h.alerts(), "")
	})

	t.Run("in usage that names only the key's ID", func(t *testing.T) {
		h := newHeist(t, 4, withRisks(nil))
		h.allow(ownerAddr.String(), thiefAddr.String())
		h.flushAll()
		track := func(addr netip.Addr) string {
			check(t, h.TrackUsage(t.Context(), h.key.ID, apikey.Usage{ClientIP: addr}))
			h.flushAll()
			return h.alerts()
		}
		equal(t, "alerts for the listed address", track(thiefAddr), "")
		equal(t, "alerts for the usual address", track(ownerAddr), "")
		equal(t, "alerts for another", track(netip.MustParseAddr("198.51.100.7")), "key.suspicious")
	})

	t.Run("and stays usual when the list is removed", func(t *testing.T) {
		h := newHeist(t, 4, withRisks(nil))
		for _, ranges := range [][]string{{ownerAddr.String(), thiefAddr.String()}, {}} {
			h.allow(ranges...)
			h.send(thiefAddr, h.key.Secret, http.StatusOK)
			h.flushAll()
		}
		equal(t, "alerts", h.alerts(), "")
	})

	t.Run("once it is added after an alert", func(t *testing.T) {
		h := newHeist(t, 4, withRisks(nil))
		h.send(thiefAddr, h.key.Secret, http.StatusOK)
		h.flushAll()
		equal(t, "alerts before", h.alerts(), "key.suspicious")

		h.allow(ownerAddr.String(), thiefAddr.String())
		h.flushAll()
		h.Clock.Advance(24 * time.Hour)
		h.send(ownerAddr, h.key.Secret, http.StatusOK)
		h.send(thiefAddr, h.key.Secret, http.StatusOK)
		h.flushAll()
		equal(t, "alerts on the next day", h.alerts(), "")
	})
}

func TestRequestsOverOurLimitsAreNotServedTraffic(t *testing.T) {
	t.Parallel()
	// overrun sends 200 requests at once, of which the limit admits few.
	overrun := func(h *heist, addr netip.Addr) {
		for range 200 {
			h.send(addr, h.key.Secret, http.StatusOK)
		}
		h.flushAll()
	}
	tenAnHour := withLimits(apikey.Limits{PerHour: 10})

	t.Run("they are no flood, but show a new source", func(t *testing.T) {
		h := newHeist(t, 4, tenAnHour, stopOnTrafficAlone)
		overrun(h, ownerAddr)
		for range 9 {
			h.send(ownerAddr, h.key.Secret, http.StatusOK)
			overrun(h, thiefAddr)
			h.Clock.Advance(10 * time.Second)
		}
		equal(t, "status", h.status(), apikey.StatusActive)
		equal(t, "evidence", h.evidence(), "ip_reputation unusual_location")
	})

	t.Run("they are no history", func(t *testing.T) {
		h := newHeist(t, 1, tenAnHour, func(c *apikey.Config) { c.Disable.UsageAlerts = true })
		overrun(h, ownerAddr)
		h.Clock.Advance(72 * time.Hour)
		overrun(h, thiefAddr)
		equal(t, "alerts for a key with 82 served requests", h.alerts(), "")
	})
}

func TestTheftJustAfterAPollIsAlerted(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct {
		period, delay time.Duration
		located       bool
	}{
		{30 * time.Minute, 2 * time.Minute, true},
		{30 * time.Minute, 2 * time.Minute, false},
		{30 * time.Minute, time.Second, true},
		{30 * time.Minute, 9 * time.Minute, true},
		{8 * time.Minute, 10 * time.Second, true},
	} {
		t.Run(fmt.Sprintf("%+v", tt), func(t *testing.T) {
			h := newHeist(t, 4, withRisks(nil), func(c *apikey.Config) { c.Disable.Geolocation = !tt.located })
			for range 12 {
				h.Clock.Advance(tt.period)
				h.send(ownerAddr, h.key.Secret, http.StatusOK)
				h.flushAll()
			}
			equal(t, "alerts for the polls", h.alerts(), "")

			h.Clock.Advance(tt.delay)
			for range 5 {
				for range 100 {
					h.send(thiefAddr, h.key.Secret, http.StatusOK)
					h.Clock.Advance(100 * time.Millisecond)
				}
				h.flushAll()
			}
			equal(t, "alerts within a minute", h.alerts(), "key.suspicious")
		})
	}
}

func TestBusyServerThatMovesRaisesNoAlert(t *testing.T) {
	t.Parallel()
	h := newHeist(t, 4, withRisks(nil))
	for _, addr := range []netip.Addr{ownerAddr, thiefAddr} {
		for range 70 {
			for range 3 {
				h.send(addr, h.key.Secret, http.StatusOK)
				h.Clock.Advance(20 * time.Second)
			}
			h.flushAll()
		}
	}
	equal(t, "alerts", h.alerts(), "")
}
