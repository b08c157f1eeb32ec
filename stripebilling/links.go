package stripebilling

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"path"
	"slices"
	"strconv"

	"github.com/stripe/stripe-go/v85"
)

// ErrNotOnSale reports a price that is neither in [Config].Credit nor the plan of a
// tier that is still offered.
var ErrNotOnSale = errors.New("the price is not on sale")

// Links returns a handler that redirects the signed-in user to Stripe. A path that
// ends in a price's ID leads to [Connector.CheckoutURL], and one that ends in
// "portal" to [Connector.PortalURL]. Such paths suit admin.WithBillingLinks.
//
// The function user finds the user in the application's own session, and returns ""
// if nobody is signed in. Nothing in the URL can name another.
func (c *Connector) Links(user func(*http.Request) string) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store") // the link is one user's alone
		userID := user(r)
		if userID == "" {
			http.Error(w, "Sign in first.", http.StatusUnauthorized)
			return
		}
		var link string
		var err error
		if last := path.Base(r.URL.Path); last == "portal" {
			link, err = c.PortalURL(r.Context(), userID)
		} else {
			link, err = c.CheckoutURL(r.Context(), userID, last)
		}
		switch {
		case errors.Is(err, ErrNotOnSale):
			http.Error(w, "This is not on sale.", http.StatusNotFound)
		case err != nil:
			c.cfg.Logger.Error("stripebilling: a link could not be made", "user", userID, "error", err)
			http.Error(w, "Payments are not available at the moment. Please try again later.", http.StatusServiceUnavailable)
		default:
			http.Redirect(w, r, link, http.StatusSeeOther)
		}
	})
}

// CheckoutURL returns the page on which a user subscribes to a plan or buys credit.
// A user who already has a plan gets the portal, to change that and not add a second.
func (c *Connector) CheckoutURL(ctx context.Context, userID, price string) (string, error) {
	if credit, ok := c.cfg.Credit[price]; ok {
		return c.link(ctx, userID, func(ctx context.Context, p *payer, subs []*stripe.Subscription) (string, error) {
			return p.sellCredit(ctx, subs, price, credit)
		})
	}
	tier := c.cfg.Plans[price]
	if tier == "" || c.tiers.retired[tier] {
		return "", labelled(ErrNotOnSale)
	}
	return c.link(ctx, userID, func(ctx context.Context, p *payer, subs []*stripe.Subscription) (string, error) {
		if slices.ContainsFunc(subs, c.mayBePlan) {
			return p.openPortal(ctx, subs)
		}
		return p.sellPlan(ctx, subs, price, tier)
	})
}

// PortalURL returns the page on which a user changes or cancels their plan, updates
// their card and reads their invoices.
func (c *Connector) PortalURL(ctx context.Context, userID string) (string, error) {
	return c.link(ctx, userID, func(ctx context.Context, p *payer, subs []*stripe.Subscription) (string, error) {
		return p.openPortal(ctx, subs)
	})
}

// link calls open for a user who has a customer, which it creates if need be.
func (c *Connector) link(ctx context.Context, userID string, open func(context.Context, *payer, []*stripe.Subscription) (string, error)) (url string, err error) {
	err = c.asPayer(ctx, userID, "", func(ctx context.Context, p *payer) error {
		subs, err := p.subscriptions(ctx)
		if err == nil && len(p.customers) == 0 {
			err = p.createCustomer(ctx)
		}
		if err != nil {
			return err
		}
		url, err = open(ctx, p, subs)
		return err
	})
	return url, labelled(err)
}

// createCustomer has no idempotency key of its own. Stripe would repeat a failure under
// one for a day, and a customer whose reply is lost is never used.
func (p *payer) createCustomer(ctx context.Context) error {
	// An ID that no account can have is refused before anything is paid.
	if _, err := p.account(ctx); err != nil {
		return err
	}
	customer, err := p.stripe.V1Customers.Create(ctx, &stripe.CustomerCreateParams{Metadata: map[string]string{userKey: p.userID}})
	if err != nil {
		return fmt.Errorf("create a customer: %w", err)
	}
	p.customers = append(p.customers, customer)
	return p.remember(&p.memory.Customers, customer.ID)
}

func (c *Connector) mayBePlan(sub *stripe.Subscription) bool {
	item, err := c.planItem(sub)
	return isRunning(sub) && (item != nil || err != nil)
}

func (p *payer) openPortal(ctx context.Context, subs []*stripe.Subscription) (string, error) {
	customer, _ := p.billedAs(subs)
	params := &stripe.BillingPortalSessionCreateParams{Customer: &customer.ID, ReturnURL: &p.cfg.ReturnURL}
	session, err := p.stripe.V1BillingPortalSessions.Create(ctx, params)
	if err != nil {
		return "", fmt.Errorf("open the portal: %w", err)
	}
	return session.URL, nil
}

func (p *payer) sellPlan(ctx context.Context, subs []*stripe.Subscription, price, tier string) (string, error) {
	params := p.checkoutParams(subs, stripe.CheckoutSessionModeSubscription, price)
	if p.cfg.TrialDays > 0 && !slices.ContainsFunc(subs, hasBegun) {
		params.SubscriptionData = cmp.Or(params.SubscriptionData, new(stripe.CheckoutSessionCreateSubscriptionDataParams))
		params.SubscriptionData.TrialPeriodDays = new(p.cfg.TrialDays)
	}
	session, err := p.stripe.V1CheckoutSessions.Create(ctx, params)
	if err != nil {
		return "", fmt.Errorf("begin a checkout of %s: %w", price, err)
	}
	if err := p.checkCurrency(price, session.Currency, tier); err != nil {
		return "", err
	}
	return session.URL, nil
}

func (p *payer) sellCredit(ctx context.Context, subs []*stripe.Subscription, price string, credit Credit) (string, error) {
	account, err := p.account(ctx)
	if err != nil {
		return "", err
	}
	params := p.checkoutParams(subs, stripe.CheckoutSessionModePayment, price)
	params.AddMetadata(userKey, p.userID)
	params.AddMetadata(meterKey, credit.Meter)
	params.AddMetadata(amountKey, strconv.FormatInt(credit.Amount, 10))
	session, err := p.stripe.V1CheckoutSessions.Create(ctx, params)
	if err != nil {
		return "", fmt.Errorf("begin a checkout of %s: %w", price, err)
	}

	if err := p.checkPaidIn(session.Currency, credit); err != nil {
		return "", fmt.Errorf("%s: %w", price, err)
	}
	if account != nil && p.tiers.money[credit.Meter] { // or the user could not spend it
		if err := p.checkCurrency(price, session.Currency, account.Tier); err != nil {
			return "", err
		}
	}
	return session.URL, nil
}

func (p *payer) checkoutParams(subs []*stripe.Subscription, mode stripe.CheckoutSessionMode, price string) *stripe.CheckoutSessionCreateParams {
	params := &stripe.CheckoutSessionCreateParams{
		Mode:       new(string(mode)), // for EditCheckout to read
		SuccessURL: new(p.cfg.ReturnURL),
		CancelURL:  new(p.cfg.ReturnURL),
	}
	if p.cfg.EditCheckout != nil {
		p.cfg.EditCheckout(p.userID, params)
	}
	customer, _ := p.billedAs(subs)
	params.Customer = &customer.ID
	params.Mode = new(string(mode))
	params.LineItems = []*stripe.CheckoutSessionCreateLineItemParams{{Price: &price, Quantity: new(int64(1))}}
	return params
}
