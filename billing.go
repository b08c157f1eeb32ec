package apikey

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/counter"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/store"
)

// Allowance is what an account may use of one meter in one cycle: Included
// first, then its credit, then Overage. Zero is none. Each is at most 10^15, or
// Unlimited.
type Allowance struct {
	Included int64 `json:"included"`
	Overage  int64 `json:"overage"`

	// Test is for the account's test keys, which are never billed.
	Test int64 `json:"test"`
}

// Unlimited is an amount of an [Allowance] that is never used up.
const Unlimited int64 = 1<<63 - 1

// AsTier is an amount in [AccountRequest].Allowances that was not negotiated. It follows
// the account's tier, also when that changes. JavaScript can hold its value exactly.
const AsTier int64 = -1 << 53

// BillingConfig describes statements, alerts about credit, and when units are stored.
type BillingConfig struct {
	// FinalAfter is how long after the end of a cycle [Service.Maintain] makes its
	// statement final. Units that arrive later are billed in the next. Default 15
	// minutes; at most 7 days.
	FinalAfter time.Duration

	// LowCredit is the share of a meter's credit, as it stood after its last
	// entry, at which the credit counts as low. Default 0.2.
	LowCredit float64

	// Durable stores a request's units before its client has the whole answer, and
	// before [Result.Finish] returns, so that no kill can lose them. Requests that end
	// together share one commit. Without it, units are stored within half a second.
	//
	// While the store cannot be written, new requests for a meter that is sold get 503.
	// Those that are running wait at most StoreTimeout, and are then answered with
	// their units still in memory.
	Durable bool
}

const maxFinalAfter = 7 * day

func (c BillingConfig) withDefaults() BillingConfig {
	c.FinalAfter = cmp.Or(c.FinalAfter, 15*time.Minute)
	c.LowCredit = cmp.Or(c.LowCredit, 0.2)
	return c
}

func (m *fieldErrors) checkBilling(c *Config) {
	m.check(c.Billing.FinalAfter > 0 && c.Billing.FinalAfter <= maxFinalAfter, "Billing.FinalAfter", "must be above zero and at most 7 days")
	m.checkShare("Billing.LowCredit", c.Billing.LowCredit)
	sells := slices.ContainsFunc(c.Tiers, func(t Tier) bool { return len(t.Meters) > 0 || len(t.Rates) > 0 })
	if _, hasAccounts := c.Store.(store.Accounts); sells && c.Store != nil {
		m.check(hasAccounts, "Store", "must implement store.Accounts, since a tier has Meters or Rates")
	}
	m.checkCache(c.Cache, c.Tiers)
}

// checkAllowances also lets any further amounts pass.
func (m *fieldErrors) checkAllowances(path string, allowances map[string]Allowance, further ...int64) {
	for _, meter := range slices.Sorted(maps.Keys(allowances)) {
		field := path + "[" + text.Quote(meter) + "]"
		m.check(text.IsName(meter), field, text.NameRule)
		checkAmount := func(name string, n int64) {
			inRange := n >= 0 && n <= billing.MaxAmount
			m.check(inRange || n == Unlimited || slices.Contains(further, n), field+"."+name, "must be from 0 to 10^15, or Unlimited")
		}
		checkAmount("Included", allowances[meter].Included)
		checkAmount("Overage", allowances[meter].Overage)
		checkAmount("Test", allowances[meter].Test)
	}
}

func storedAllowances(allowances map[string]Allowance) map[string]billing.Allowance {
	stored := make(map[string]billing.Allowance, len(allowances))
	for meter, allowance := range allowances {
		stored[meter] = billing.Allowance(allowance)
	}
	return stored
}

func publicAllowances(stored map[string]billing.Allowance) map[string]Allowance {
	allowances := make(map[string]Allowance, len(stored))
	for meter, allowance := range stored {
		allowances[meter] = Allowance(allowance)
	}
	return allowances
}

// needBooks returns an error unless the store keeps accounts.
func (s *Service) needBooks() error {
	if s.books == nil {
		return billing.ErrUnsupported
	}
	return nil
}

// needMeters returns an error unless both back ends can keep accounts.
func (s *Service) needMeters() error {
	if !s.catalog.CanMeter {
		return fmt.Errorf("apikey: %w", limit.ErrNoMeters)
	}
	return s.needBooks()
}

// Balance is what an account has used and has left in its open cycle.
type Balance struct {
	From time.Time `json:"from"`
	To   time.Time `json:"to"` // when it renews

	// Meters has every meter that some tier sells. If there are more than 100, it leaves
	// out those that only have a rate, unless the cycle has stored use or credit of them.
	Meters map[string]MeterBalance `json:"meters"`
}

// MeterBalance is one meter of a [Balance].
type MeterBalance struct {
	Used int64 `json:"used"`
	Held int64 `json:"held"` // by running requests

	// Allowance is what the cycle includes. For test keys it is [Allowance].Test.
	Allowance  int64 `json:"allowance"`
	CreditLeft int64 `json:"creditLeft"`

	// Remaining is what may still be used of the allowance, the credit and the
	// overage together, of which Held is a part. It may be [Unlimited]. With a rate,
	// it is no more than all of the remaining money would buy.
	Remaining int64 `json:"remaining"`
}

// Balance reads the counters of an account's live keys, or of its test keys, and
// spends nothing. Unlike a [Statement], it does not wait for a flush.
func (s *Service) Balance(ctx context.Context, userID string, environment Environment) (*Balance, error) {
	key, err := s.loadAccountLimits(ctx, userID, environment)
	if err != nil {
		return nil, err
	}
	leave, err := s.inFlight.Hold()
	if err != nil {
		return nil, err
	}
	defer leave()
	counters, terms, err := s.limiter.Allowances(ctx, key, s.catalog.Sold, s.Now())
	if err != nil {
		return nil, fault.In("read the balance", err)
	}
	balance := &Balance{From: terms.From, To: terms.To, Meters: map[string]MeterBalance{}}
	for meter, reading := range counters {
		balance.Meters[meter] = balanceOf(terms, meter, environment == Test, reading)
	}
	for meter, b := range balance.Meters {
		curve := &terms.Quote(meter, environment == Test).Curve
		if curve.Rate == nil {
			continue
		}
		if money := balance.Meters[curve.Rate.Currency].Remaining; money != Unlimited {
			b.Remaining = curve.Affords(b.Used, b.Used, money, b.Remaining)
			balance.Meters[meter] = b
		}
	}
	return balance, nil
}

func balanceOf(terms *billing.Terms, meter string, test bool, reading counter.Reading) MeterBalance {
	available, quote := terms.Meter(meter), terms.Quote(meter, test)
	if test {
		available = billing.Available{Included: available.Test}
	}
	used := reading.Used - quote.Surplus.Load()
	b := MeterBalance{
		Used:       used,
		Held:       reading.Held,
		Allowance:  available.Included,
		CreditLeft: available.Credit - available.CreditUsed(used),
		Remaining:  quote.Allowed,
	}
	if b.Remaining != Unlimited {
		b.Remaining = max(0, b.Remaining-used)
	}
	return b
}
