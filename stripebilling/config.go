package stripebilling

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"

	"github.com/stripe/stripe-go/v85"

	"github.com/apikey/apikey"
)

// Config describes a Stripe account, and what is on sale there.
type Config struct {
	// SecretKey is a secret or restricted key of Stripe's API. Required.
	SecretKey string

	// WebhookSecret is the signing secret of the webhook's endpoint. Required.
	WebhookSecret string

	// Plans gives the tier of each recurring price, by the price's ID. Keep a price
	// here for as long as anyone subscribes to it. One that gives no tier, such as an
	// add-on, needs the tier "".
	//
	// These tiers follow Stripe: a customer who is on one without a subscription is
	// moved to FreeTier.
	Plans map[string]string

	// FreeTier is for customers whose subscription gives no tier. Required. It may
	// be a tier that allows nothing.
	FreeTier string

	// Credit gives what each one-time price buys, by the price's ID.
	Credit map[string]Credit

	// TrialDays is the length of the trial that a customer's first subscription has.
	TrialDays int64

	// ServePastDue lets a subscription keep its tier while Stripe retries a payment.
	ServePastDue bool

	// ReturnURL is where customers come back to from Stripe's pages. Required.
	ReturnURL string

	// EditCheckout may add to a Checkout session, such as tax or promotion codes.
	// The connector then sets its customer, mode and line items.
	EditCheckout func(userID string, params *stripe.CheckoutSessionCreateParams)

	// RequestsPerSecond paces the job, which runs on one node at a time. Default 20.
	// Stripe allows an account 25 in a sandbox, and 100 in live mode.
	RequestsPerSecond int

	// Transport reaches Stripe. Default http.DefaultTransport.
	Transport http.RoundTripper

	// Logger hears of every failure. Default slog.Default().
	Logger *slog.Logger
}

// Credit is what one purchase adds. It is recorded in the Checkout session, so a
// later change does not affect purchases that have begun.
type Credit struct {
	Meter  string
	Amount int64
}

var (
	secretKeyForm     = regexp.MustCompile(`^[sr]k_(live|test)_\w+$`)
	webhookSecretForm = regexp.MustCompile(`^whsec_\S+$`)
)

func (c Config) withDefaults() Config {
	c.Plans = maps.Clone(c.Plans)
	c.Credit = maps.Clone(c.Credit)
	c.RequestsPerSecond = cmp.Or(c.RequestsPerSecond, 20)
	c.Logger = cmp.Or(c.Logger, slog.Default())
	if c.Transport == nil {
		c.Transport = http.DefaultTransport
	}
	return c
}

// validate never quotes a key.
func (c *Config) validate(tiers *catalog) error {
	var faults []error
	check := func(ok bool, format string, args ...any) {
		if !ok {
			faults = append(faults, fmt.Errorf("stripebilling: "+format, args...))
		}
	}
	check(secretKeyForm.MatchString(c.SecretKey), "SecretKey must begin with sk_live_, sk_test_, rk_live_ or rk_test_, and have no spaces")
	check(webhookSecretForm.MatchString(c.WebhookSecret), "WebhookSecret must begin with whsec_, and have no spaces")
	check(tiers.has(c.FreeTier), "FreeTier must be a tier of the service, and is %q", c.FreeTier)
	check(c.TrialDays >= 0 && c.TrialDays <= 730, "TrialDays must be from 0 to 730")
	check(c.RequestsPerSecond > 0, "RequestsPerSecond must not be negative")
	returnURL, err := url.Parse(c.ReturnURL)
	check(err == nil && returnURL.IsAbs() && returnURL.Host != "", `ReturnURL must be a URL such as "https://example.com/dashboard/"`)

	for _, price := range slices.Sorted(maps.Keys(c.Plans)) {
		tier := c.Plans[price]
		check(price != "", "Plans has an empty price")
		check(tier == "" || tiers.has(tier), "Plans[%q] is %q, which is no tier of the service", price, tier)
	}
	for _, price := range slices.Sorted(maps.Keys(c.Credit)) {
		credit := c.Credit[price]
		_, isPlan := c.Plans[price]
		check(price != "", "Credit has an empty price")
		check(!isPlan, "the price %q is in both Plans and Credit", price)
		check(tiers.meters[credit.Meter], "Credit[%q].Meter is %q, which no tier sells", price, credit.Meter)
		check(credit.Amount > 0 && credit.Amount <= 1e15, "Credit[%q].Amount must be from 1 to 10^15", price)
	}
	return errors.Join(faults...)
}

// catalog is what the connector needs to know of the service's tiers.
type catalog struct {
	currencyOf map[string]string // by tier; empty for one without rates
	retired    map[string]bool
	meters     map[string]bool
	money      map[string]bool // the meters that are currencies
}

func newCatalog(tiers []apikey.Tier) *catalog {
	c := &catalog{currencyOf: map[string]string{}, retired: map[string]bool{}, meters: map[string]bool{}, money: map[string]bool{}}
	for _, tier := range tiers {
		c.currencyOf[tier.Name] = ""
		c.retired[tier.Name] = tier.Retired
		for meter := range tier.Meters {
			c.meters[meter] = true
		}
		for meter, rate := range tier.Rates {
			c.currencyOf[tier.Name] = rate.Currency
			c.meters[meter] = true
			c.meters[rate.Currency] = true
			c.money[rate.Currency] = true
		}
	}
	return c
}

func (c *catalog) has(tier string) bool {
	_, ok := c.currencyOf[tier]
	return ok
}
