package browsertest

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
)

// markup would add an element to any page that failed to escape it.
const markup = `"><b class="injected">x</b>`

// awkwardUser has markup in their ID and in all that belongs to them.
const awkwardUser = markup + "/a_user_id_that_goes_on_and_on_without_anywhere_to_break_it"

// newBillingWorld returns a service that has sold tokens for nearly three months.
// Its busy key is acme's.
func newBillingWorld(t *testing.T) *world {
	w := &world{t: t, rand: rand.New(rand.NewPCG(3, 4))}
	permissions := []apikey.Permission{"text:write"}
	w.Service = apikeytest.New(t, func(cfg *apikey.Config) {
		tier := func(name string, perDay int64, tokens, images apikey.Allowance) apikey.Tier {
			return apikey.Tier{
				Name:        name,
				Permissions: permissions,
				Limits:      apikey.Limits{PerDay: perDay, Burst: 50, Named: map[string]apikey.Quota{"tokens": {PerMinute: 400_000}}},
				Meters:      map[string]apikey.Allowance{"tokens": tokens, "images": images},
			}
		}
		cfg.Tiers = []apikey.Tier{
			tier("starter", 30, apikey.Allowance{Included: 500_000}, apikey.Allowance{Included: 100}),
			tier("team", 500, apikey.Allowance{Included: 5_000_000, Overage: apikey.Unlimited, Test: 50_000}, apikey.Allowance{Included: 2000}),
			tier("scale", 5000, apikey.Allowance{Included: apikey.Unlimited}, apikey.Allowance{Overage: apikey.Unlimited}),
		}
		cfg.Disable.Detection = true
		cfg.Disable.Maintenance = true
		cfg.Alerts.Handler = func(_ context.Context, alert apikey.Alert) error {
			if alert.Kind == apikey.AlertCompromised {
				return &apikey.DeliveryError{Err: errors.New("the webhook answered 410 " + markup), Final: true}
			}
			return nil
		}
	})
	end := time.Date(2030, time.April, 25, 16, 40, 0, 0, time.UTC)
	start := time.Date(2030, time.February, 6, 9, 0, 0, 0, time.UTC)
	w.Clock.Set(start)
	ctx := apikey.WithActor(t.Context(), "operator:grace")

	// A caller makes about so many requests a day, each of about 4,000 tokens.
	type caller struct {
		*apikey.IssuedKey
		perDay float64
	}
	var callers []caller
	add := func(userID, tier, keyName string, perDay float64) *apikey.IssuedKey {
		_, err := w.SetAccount(ctx, userID, apikey.AccountRequest{Tier: tier})
		w.check(err)
		key, err := w.CreateKey(ctx, userID, apikey.CreateRequest{Name: keyName, Environment: apikey.Live, Permissions: permissions})
		w.check(err)
		callers = append(callers, caller{key, perDay})
		return key
	}
	credit := func(userID string, amount int64, reference, reason string) {
		_, err := w.AddCredit(ctx, userID, apikey.CreditRequest{Meter: "tokens", Amount: amount, Reference: reference, Reason: reason})
		w.check(err)
	}
	w.awkward = add(awkwardUser, "starter", markup+" key", 6).ID
	add("globex", "starter", "Website", 8)
	add("initech", "scale", "Report writer", 12)
	add("umbrella", "starter", "Help desk", 5)
	add("hooli", "starter", "Prototype", 1)
	w.busy = add("acme", "team", "Production backend", 33).ID
	add("acme", "team", "Support assistant", 14)
	nightly := add("acme", "team", "Nightly summaries", 7)
	add("acme", "team", "Docs search", 3)
	_, err := w.SetKeyCaps(ctx, nightly.ID, apikey.Caps{Named: map[string]apikey.Quota{"tokens": {PerDay: 100_000}}})
	w.check(err)
	credit(awkwardUser, 1000, markup, markup)

	for now := start; now.Before(end); now = now.Add(time.Hour) {
		left := end.Sub(now)
		pace := (1.1 - left.Hours()/24/150) * (1 + 0.7*math.Sin(float64(now.Hour()-8)*math.Pi/12)) / 24
		if weekday := now.Weekday(); weekday == time.Saturday || weekday == time.Sunday {
			pace *= 0.35
		}
		for i, c := range callers {
			for n := range int(c.perDay*pace + w.rand.Float64()) {
				w.Clock.Set(now.Add(time.Duration(3*i)*time.Minute + time.Duration(n)*20*time.Second))
				w.complete(c.Secret)
			}
		}
		switch now.Format("2 Jan 15") {
		case "6 Mar 12", "6 Apr 12":
			w.check(w.Maintain(ctx))
		case "28 Mar 10":
			credit("acme", 250_000, "order-1017", "")
		case "17 Apr 11":
			credit("acme", 1_000_000, "order-1042", "")
		case "20 Apr 11":
			_, err := w.CloseAccount(ctx, "hooli", apikey.CloseAccountRequest{Reason: markup})
			w.check(err)
		}
	}
	w.Clock.Set(end)
	_, err = w.ReportLeak(ctx, callers[0].Secret, markup)
	w.check(err)
	w.unused = add("newco", "scale", "First key", 0).ID
	w.check(w.Flush(ctx))
	w.check(w.Maintain(ctx))
	return w
}

// complete makes one request for text, and perhaps some images.
func (w *world) complete(secret string) {
	meters := map[string]int64{"tokens": 1000 + w.rand.Int64N(6000)}
	if w.rand.Float64() < 0.3 {
		meters["images"] = 1 + w.rand.Int64N(4)
	}
	result, err := w.ValidateKey(w.t.Context(), apikey.ValidateRequest{Secret: secret, Endpoint: "POST /v1/complete", Meters: meters})
	w.check(err)
	usage := apikey.Usage{Status: 200, Duration: time.Duration(300+w.rand.IntN(900)) * time.Millisecond}
	if w.rand.Float64() < 0.02 {
		usage.Status = 502
	}
	result.Finish(usage)
}
