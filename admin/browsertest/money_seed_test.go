package browsertest

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/cache/pgcache"
	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store/postgres"
)

var chat = []apikey.Permission{"chat:write"}

// sellModels prices three models, and so many meters in all.
func sellModels(meters int) func(*apikey.Config) {
	perMillion := func(amount int64) apikey.Rate { return apikey.Rate{Currency: "USD", Amount: amount, Per: 1_000_000} }
	rates := map[string]apikey.Rate{
		"large/input": perMillion(2.50 * apikey.Money), "large/output": perMillion(10 * apikey.Money),
		"small/input": perMillion(0.15 * apikey.Money), "small/output": perMillion(0.60 * apikey.Money),
		"images": {Currency: "USD", Amount: 0.04 * apikey.Money},
	}
	for i := len(rates); i < meters; i++ {
		rates[fmt.Sprintf("partner/model-%04d/input", i)] = perMillion(int64(i) * 1000)
	}
	return func(cfg *apikey.Config) {
		limits := apikey.Limits{PerMinute: 600, PerDay: 50_000}
		cfg.Tiers = []apikey.Tier{
			{Name: "prepaid", Title: "Pay as you go", Permissions: chat, Limits: limits, Rates: rates},
			{Name: "team_2029", Title: "Team (2029)", Retired: true, Permissions: chat, Limits: limits},
			{
				Name: "team_2030", Title: "Team", Permissions: chat, Limits: limits, Rates: rates, Price: apikey.Price{Amount: 4900, Currency: "USD"},
				Meters: map[string]apikey.Allowance{"USD": {Included: 50 * apikey.Money, Overage: 2000 * apikey.Money, Test: apikey.Money}},
			},
		}
		cfg.Logger = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError})) // or it lists every rate
		cfg.Disable.Detection = true
		cfg.Disable.Maintenance = true
	}
}

func newMoneyWorld(t *testing.T, meters int) *world {
	return &world{t: t, rand: rand.New(rand.NewPCG(5, 6)), Service: apikeytest.New(t, sellModels(meters))}
}

// newFleet returns two nodes that share PostgreSQL, and nothing else but the clock.
func newFleet(t *testing.T) *world {
	w := &world{t: t}
	dsn := testserver.NewPostgres(t, testserver.PostgresOptions{}).DSN()
	node := func(cfg *apikey.Config) {
		store, err := postgres.Open(t.Context(), dsn)
		w.check(err)
		t.Cleanup(func() { w.check(store.Close()) })
		cfg.Store = store
		cfg.Cache = pgcache.New(store, pgcache.WithDeadline(10*time.Second))
		cfg.StoreTimeout = 30 * time.Second
		if w.Service != nil {
			cfg.Clock = w.Clock
		}
	}
	w.Service = apikeytest.New(t, sellModels(0), node)
	w.second = apikeytest.New(t, sellModels(0), node)
	return w
}

func (w *world) nodes() []*apikeytest.Service {
	if w.second == nil {
		return []*apikeytest.Service{w.Service}
	}
	return []*apikeytest.Service{w.Service, w.second}
}

func (w *world) customer(userID, tier, keyName string) *apikey.IssuedKey {
	_, err := w.SetAccount(w.t.Context(), userID, apikey.AccountRequest{Tier: tier})
	w.check(err)
	key, err := w.CreateKey(w.t.Context(), userID, apikey.CreateRequest{Name: keyName, Environment: apikey.Live, Permissions: chat})
	w.check(err)
	return key
}

func (w *world) pay(userID, reference string, amount int64, expiresAt time.Time) {
	_, err := w.AddCredit(w.t.Context(), userID, apikey.CreditRequest{Meter: "USD", Amount: amount, Reference: reference, ExpiresAt: expiresAt})
	w.check(err)
}

func (w *world) call(node *apikeytest.Service, key *apikey.IssuedKey, meters map[string]int64) apikey.Reason {
	result, err := node.ValidateKey(w.t.Context(), apikey.ValidateRequest{Secret: key.Secret, Endpoint: "POST /v1/chat/completions", Meters: meters})
	w.check(err)
	result.Finish(apikey.Usage{Status: 200, Duration: 800 * time.Millisecond})
	return result.Reason
}

// newMarket has 300 customers and 5,000 rates. Acme has spent for seven weeks, and
// globex has run out.
func newMarket(t *testing.T) *world {
	w := newMoneyWorld(t, 5000)
	start := time.Date(2030, time.March, 6, 9, 0, 0, 0, time.UTC)
	w.Clock.Set(start)
	var keys []*apikey.IssuedKey
	for _, name := range []string{"Production backend", "Support assistant", "Nightly summaries", "Docs search"} {
		keys = append(keys, w.customer("acme", "team_2030", name))
	}
	w.busy = keys[0].ID
	for days := range 51 {
		w.Clock.Set(start.AddDate(0, 0, days).Add(3 * time.Hour))
		pace := 500_000 + 9000*int64(days)
		if weekday := w.Now().Weekday(); weekday == time.Saturday || weekday == time.Sunday {
			pace /= 3
		}
		for i, key := range keys {
			tokens := (pace + w.rand.Int64N(pace)) / int64(1+i*i)
			w.call(w.Service, key, map[string]int64{
				"large/input": tokens, "large/output": tokens / 7, "small/input": 5 * tokens, "small/output": tokens, "images": tokens / 60_000,
			})
		}
		switch days {
		case 31:
			w.check(w.Maintain(t.Context()))
		case 40:
			w.pay("acme", "order-1042", 100*apikey.Money, time.Time{})
		}
	}
	w.pay("acme", "conference-2030", 200*apikey.Money, w.Now().AddDate(0, 2, 0).Truncate(day))
	_, err := w.SetAccountCaps(t.Context(), "acme", apikey.Caps{Named: map[string]apikey.Quota{"USD": {PerMonth: 600 * apikey.Money}}})
	w.check(err)

	globex := w.customer("globex", "prepaid", "Website")
	w.unused = globex.ID
	w.pay("globex", markup, 5*apikey.Money, w.Now().Add(3*day))
	for i := 5; i < 45; i++ {
		w.call(w.Service, globex, map[string]int64{fmt.Sprintf("partner/model-%04d/input", i*100): 49_000})
	}
	w.Clock.Advance(time.Minute)
	w.call(w.Service, globex, map[string]int64{"large/input": 2000, "large/output": 64_000})
	for i := range 298 {
		key := w.customer(fmt.Sprintf("customer-%03d", i), "team_2030", "Backend")
		w.call(w.Service, key, map[string]int64{"large/output": w.rand.Int64N(12_000_000)})
	}
	w.check(w.Flush(t.Context()))
	w.check(w.Maintain(t.Context()))
	return w
}
