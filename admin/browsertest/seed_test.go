package browsertest

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
)

const day = 24 * time.Hour

// world is a service whose users have made-up keys and traffic.
type world struct {
	*apikeytest.Service
	t    *testing.T
	rand *rand.Rand

	second *apikeytest.Service // another node, or nil

	busy, unused, suspended, compromised, revoked, awkward string // IDs
}

func newWorld(t *testing.T) *world {
	w := &world{t: t, rand: rand.New(rand.NewPCG(1, 2))}
	w.Service = apikeytest.New(t, func(cfg *apikey.Config) {
		cfg.Tiers = apikey.DefaultTiers()
		cfg.Tiers[0].Limits.PerHour, cfg.Tiers[0].Limits.PerDay, cfg.Tiers[0].Limits.PerMonth = 100, 1000, 10_000
		cfg.Tiers[1].Limits.PerHour, cfg.Tiers[1].Limits.PerDay, cfg.Tiers[1].Limits.PerMonth = 250, 4000, 60_000
		cfg.Tiers[1].Limits.Named = map[string]apikey.Quota{"ai": {PerHour: 50}}
		cfg.Roles = map[string][]apikey.Permission{"reader": {"search:read", "database:read"}, "analyst": {"analytics:read", "analytics:write"}}
		cfg.Disable.Detection = true
	})
	end := time.Date(2030, time.April, 25, 16, 40, 0, 0, time.UTC)
	now := end.Truncate(time.Hour).Add(-60 * day)
	w.Clock.Set(now)
	ada, grace := apikey.WithActor(t.Context(), "user:ada"), apikey.WithActor(t.Context(), "operator:grace")
	create := func(user, name, tier string, env apikey.Environment) *apikey.IssuedKey {
		key, err := w.CreateKey(apikey.WithActor(t.Context(), "user:"+user), user, apikey.CreateRequest{
			Name: name, Tier: tier, Environment: env, Permissions: []apikey.Permission{"search:read", "database:read", "analytics:read"},
		})
		w.check(err)
		return key
	}
	w.revoked = create("ada", "Old prototype", "free", apikey.Test).ID
	w.awkward = create("ada", "<script>alert(1)</script> with_a_name_that_goes_on_and_on_without_anywhere_to_break_it_at_all", "free", apikey.Test).ID
	w.compromised = create("ada", "Partner integration", "pro", apikey.Live).ID
	others := []*apikey.IssuedKey{
		create("linus", "Storefront", "enterprise", apikey.Live), create("margaret", "Mobile app", "pro", apikey.Live),
		create("linus", "Nightly crawler", "free", apikey.Live), create("ada", "CI pipeline", "free", apikey.Test),
	}
	busy := create("ada", "Production backend", "pro", apikey.Live)
	w.busy, w.suspended = busy.ID, others[2].ID

	for ; now.Before(end); now = now.Add(time.Hour) {
		left := end.Truncate(time.Hour).Sub(now)
		pace := (95 - left.Hours()/24) * (1 + 0.6*math.Sin(float64(now.Hour()-9)*math.Pi/12))
		if weekday := now.Weekday(); weekday == time.Saturday || weekday == time.Sunday {
			pace *= 0.6
		}
		incident := left/day == 9
		if left/day == 4 && now.Hour() == 14 {
			pace = 420
		}
		w.traffic(busy.Secret, now, pace, incident)
		for i, key := range others {
			if left < 2*day {
				w.traffic(key.Secret, now, pace/float64(2+3*i), false)
			}
		}
		switch left {
		case 21 * day:
			_, err := w.UpdateKey(ada, busy.ID, apikey.UpdateRequest{
				Description: new("Serves search on the main site."), ExpiresAt: new(end.Add(200 * day).Truncate(day)),
			})
			w.check(err)
		case 12 * day:
			var err error
			busy, err = w.RegenerateKey(ada, busy.ID, apikey.RegenerateRequest{Grace: time.Hour})
			w.check(err)
			w.check(w.RevokeKey(ada, w.revoked, "No longer needed"))
		case 3 * day:
			_, err := w.UpdateKey(grace, busy.ID, apikey.UpdateRequest{AllowedIPs: &[]string{"203.0.113.0/24", "2001:db8::/32"}})
			w.check(err)
		}
		if now.Hour() == 14 {
			w.check(w.Flush(t.Context()))
		}
	}
	w.Clock.Set(end)
	w.check(w.SuspendKey(grace, w.suspended, "Ignores Retry-After. Asked to fix it."))
	_, err := w.DetectCompromise(t.Context(), w.compromised, []apikey.Indicator{
		{Kind: apikey.UnusualLocation, Severity: 1, Detail: "Used from a country never seen before"},
		{Kind: apikey.FailedRequests, Severity: 1}, {Kind: apikey.IPReputation, Severity: 1},
	})
	w.check(err)
	w.unused = create("ada", "Staging", "free", apikey.Test).ID
	return w
}

func (w *world) check(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatal(err)
	}
}

// traffic makes about pace requests in the first 40 minutes of an hour.
func (w *world) traffic(secret string, hour time.Time, pace float64, incident bool) {
	endpoints := []string{"GET /v1/search", "GET /v1/documents/{id}", "GET /v1/suggest", "POST /v1/answers", "GET /v1/indexes", "POST /v1/documents"}
	countries := []string{"US", "DE", "GB", "JP", "BR", "FR"}
	skewed := func() int { return int(w.rand.ExpFloat64()*1.7) % len(endpoints) }

	n := int(pace * (0.8 + 0.4*w.rand.Float64()))
	for i := range n {
		w.Clock.Set(hour.Add(40 * time.Minute * time.Duration(i) / time.Duration(n)))
		route, place := skewed(), skewed()
		req := apikey.ValidateRequest{
			Secret: secret, Endpoint: endpoints[route], ClientIP: netip.AddrFrom4([4]byte{203, 0, 113, byte(10 + 7*place)}),
			Require: []apikey.Permission{[]apikey.Permission{"search:read", "database:read"}[route%2]},
		}
		usage := apikey.Usage{Country: countries[place], ResponseBytes: 400 + w.rand.Int64N(9000)}
		millis, failing := (28+9*float64(route)+4*math.Sin(float64(hour.YearDay())))*math.Exp(0.5*w.rand.NormFloat64()), 0.003
		if route == 3 {
			req.NamedLimits, failing = []string{"ai"}, 0.06
		}
		if incident {
			millis, failing = millis*1.7, failing*4
		}
		if usage.Duration = time.Duration(millis * float64(time.Millisecond)); w.rand.Float64() < failing {
			usage.Status = []int{404, 422, 422, 502}[w.rand.IntN(4)]
		}
		result, err := w.ValidateKey(w.t.Context(), req)
		w.check(err)
		result.Finish(usage)
	}
}
