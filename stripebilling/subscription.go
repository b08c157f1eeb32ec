package stripebilling

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/stripe/stripe-go/v85"

	"github.com/apikey/apikey"
)

// clockTolerance is how far our clock and Stripe's may differ.
const clockTolerance = 2 * time.Minute

// hasBegun reports whether a subscription got past its first payment.
func hasBegun(sub *stripe.Subscription) bool {
	return sub.Status != stripe.SubscriptionStatusIncomplete && sub.Status != stripe.SubscriptionStatusIncompleteExpired
}

// isRunning is also true of a subscription that is unpaid or paused.
func isRunning(sub *stripe.Subscription) bool {
	return hasBegun(sub) && sub.Status != stripe.SubscriptionStatusCanceled
}

func (c *Connector) isServed(sub *stripe.Subscription) bool {
	switch sub.Status {
	case stripe.SubscriptionStatusActive, stripe.SubscriptionStatusTrialing:
		return true
	case stripe.SubscriptionStatusPastDue:
		return c.cfg.ServePastDue
	default:
		return false
	}
}

// planItem returns the item that gives a subscription's tier, or nil if none does.
func (c *Connector) planItem(sub *stripe.Subscription) (plan *stripe.SubscriptionItem, err error) {
	for _, item := range sub.Items.Data {
		tier, known := c.cfg.Plans[item.Price.ID]
		switch {
		case !known:
			return nil, fmt.Errorf("the subscription %s has the price %s, which is not in Plans", sub.ID, item.Price.ID)
		case tier == "":
		case plan != nil && c.cfg.Plans[plan.Price.ID] != tier:
			return nil, fmt.Errorf("the subscription %s has the prices %s and %s, which give different tiers", sub.ID, plan.Price.ID, item.Price.ID)
		default:
			plan = item
		}
	}
	return plan, nil
}

// checkCurrency compares the currency of a price with a tier's, if that has one.
func (c *Connector) checkCurrency(price string, currency stripe.Currency, tier string) error {
	want := c.tiers.currencyOf[tier]
	if got := strings.ToUpper(string(currency)); want != "" && got != want {
		return fmt.Errorf("the price %s is in %s, and the tier %q is in %s", price, got, tier, want)
	}
	return nil
}

// syncTier gives the account the tier of the newest subscription that is served.
func (p *payer) syncTier(ctx context.Context) error {
	subs, err := p.subscriptions(ctx)
	if err != nil {
		return err
	}
	account, err := p.account(ctx)
	if err != nil {
		return err
	}
	// A crash may have come between the start of a trial and the note of it.
	if err := p.noteTrial(account, subs...); err != nil {
		return err
	}
	for _, sub := range subs {
		if !p.isServed(sub) {
			continue
		}
		item, err := p.planItem(sub)
		if err != nil {
			return err
		}
		if item != nil {
			return p.subscribe(ctx, account, sub, item)
		}
	}
	return p.unsubscribe(ctx, account, subs)
}

func (p *payer) subscribe(ctx context.Context, account *apikey.Account, sub *stripe.Subscription, item *stripe.SubscriptionItem) error {
	req := apikey.AccountRequest{Tier: p.cfg.Plans[item.Price.ID], CycleStart: time.Unix(sub.BillingCycleAnchor, 0)}
	if err := p.checkCurrency(item.Price.ID, sub.Currency, req.Tier); err != nil {
		return err
	}
	if sub.Status == stripe.SubscriptionStatusTrialing {
		req.Trial = true
		req.CycleStart = time.Unix(sub.TrialEnd, 0)
	}
	// Later in a period, the price that it began with may be back after an upgrade.
	period := fmt.Sprintf("%s/%d", sub.ID, item.CurrentPeriodStart)
	if period != p.memory.Period && beganPeriod(item, sub.LatestInvoice) {
		req.FromCycleStart = p.changedAtRenewal(account, req.Tier, item.CurrentPeriodStart)
	}
	account, err := p.svc.SetAccount(ctx, p.userID, req)
	if err != nil {
		return err
	}

	p.memory.Subscribed = true
	p.memory.Period = period
	if err := p.noteTrial(account, sub); err != nil {
		return err
	}
	return save(p.note, &p.memory)
}

// noteTrial remembers the open cycle if it is a trial: one that began in a subscription's
// trial, and ends where the account's schedule starts. A paid cycle that a trial only
// prolongs is still invoiced.
func (p *payer) noteTrial(account *apikey.Account, subs ...*stripe.Subscription) error {
	if account == nil || account.Statement == nil || !account.Statement.To.Equal(account.CycleStart) {
		return nil
	}
	from := account.Statement.From
	for _, sub := range subs {
		if from.Add(clockTolerance).Unix() >= sub.TrialStart && from.Unix() < sub.TrialEnd {
			return p.remember(&p.memory.Trials, statementKey(account.Statement))
		}
	}
	return nil
}

// beganPeriod reports whether an item's period was billed at the item's price. Stripe
// does not otherwise say since when an item has had its price.
func beganPeriod(item *stripe.SubscriptionItem, latest *stripe.Invoice) bool {
	if latest == nil || latest.Lines == nil {
		return false
	}
	return slices.ContainsFunc(latest.Lines.Data, func(line *stripe.InvoiceLineItem) bool {
		if line.Period == nil || line.Pricing == nil || line.Pricing.PriceDetails == nil {
			return false
		}
		price := line.Pricing.PriceDetails.Price
		return price != nil && price.ID == item.Price.ID && line.Period.Start == item.CurrentPeriodStart
	})
}

// changedAtRenewal reports whether a tier that is new to the account has held in
// Stripe for all of the open cycle. We always hear of that a little late.
func (p *payer) changedAtRenewal(account *apikey.Account, tier string, since int64) bool {
	if account == nil || account.Statement == nil || account.Tier == tier {
		return false
	}
	open := account.Statement
	clockIsBehind := since == open.To.Unix() && open.To.Sub(p.svc.Now()) < clockTolerance
	return since <= open.From.Unix() || clockIsBehind
}

// unsubscribe leaves alone an account that is closed, or on a tier that is not sold here.
func (p *payer) unsubscribe(ctx context.Context, account *apikey.Account, subs []*stripe.Subscription) error {
	if account == nil || account.Status == apikey.AccountClosed {
		return nil
	}
	onPlan := len(p.customers) > 0 && slices.Contains(slices.Collect(maps.Values(p.cfg.Plans)), account.Tier)
	if !onPlan && !p.memory.Subscribed {
		return nil
	}

	req := apikey.AccountRequest{Tier: p.cfg.FreeTier}
	if ended := lastEnd(subs); ended > 0 {
		req.FromCycleStart = p.changedAtRenewal(account, req.Tier, ended)
	}
	if _, err := p.svc.SetAccount(ctx, p.userID, req); err != nil {
		return err
	}
	p.memory.Subscribed = false
	return save(p.note, &p.memory)
}

// lastEnd returns when the last subscription ended, or 0 if one is still running.
func lastEnd(subs []*stripe.Subscription) (end int64) {
	for _, sub := range subs {
		if isRunning(sub) {
			return 0
		}
		if hasBegun(sub) {
			end = max(end, sub.EndedAt)
		}
	}
	return end
}
