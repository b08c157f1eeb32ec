package fakestripe

import (
	"net/http"
	"time"
)

// Subscription is a subscription with one item.
type Subscription struct {
	ID, Customer string
	Price        string
	Status       string
	Anchor       int64
	PeriodEnd    int64

	created              int64
	periodStart          int64
	trialStart, trialEnd int64
	endedAt              int64
	nextPrice            string // from the next renewal
	endsAtRenewal        bool
	latestInvoice        *Invoice
}

func (sub *Subscription) id() string { return sub.ID }

// Stripe, the subscription object: the period is on its items.
func (s *Stripe) renderSubscription(r *http.Request, sub *Subscription) object {
	item := object{
		"id": "si_of_" + sub.ID, "price": object{"id": sub.Price},
		"current_period_start": sub.periodStart, "current_period_end": sub.PeriodEnd,
	}
	card := object{"id": must(find(s.customers, sub.Customer)).card(), "customer": sub.Customer}
	return object{
		"id": sub.ID, "object": "subscription", "customer": sub.Customer, "status": sub.Status, "created": sub.created,
		"currency": s.cfg.Prices[sub.Price].Currency, "billing_cycle_anchor": sub.Anchor, "ended_at": sub.endedAt,
		"trial_start": sub.trialStart, "trial_end": sub.trialEnd, "collection_method": "charge_automatically",
		"items":                  object{"data": []object{item}},
		"latest_invoice":         expanded(r, "data.latest_invoice", sub.latestInvoice.render()),
		"default_payment_method": expanded(r, "data.default_payment_method", card),
	}
}

// Stripe, list subscriptions: canceled ones are left out unless they are asked for.
func (s *Stripe) listSubscriptions(r *http.Request) (object, error) {
	customer := r.Form.Get("customer")
	withCanceled := r.Form.Get("status") == "all"
	matches := func(sub *Subscription) bool {
		return sub.Customer == customer && (withCanceled || sub.Status != "canceled")
	}
	return list(s, r, s.subscriptions, matches, func(sub *Subscription) object { return s.renderSubscription(r, sub) })
}

func (s *Stripe) changed(sub *Subscription, how string) {
	s.emit("customer.subscription."+how, s.renderSubscription(nil, sub), nil)
}

// Subscribe creates a subscription as an operator would, and returns its ID.
func (s *Stripe) Subscribe(customerID, price string, trialDays int64) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.subscribe(must(find(s.customers, customerID)), price, trialDays).ID
}

func (s *Stripe) subscribe(c *Customer, price string, trialDays int64) *Subscription {
	now := s.now()
	sub := &Subscription{ID: s.newID("sub"), Customer: c.ID, Price: price, Anchor: now, created: now}
	s.subscriptions = append(s.subscriptions, sub)
	if trialDays > 0 {
		// Stripe, billing cycle: a trial moves the anchor to its end.
		sub.Status = "trialing"
		sub.trialStart = now
		sub.trialEnd = now + trialDays*day
		sub.Anchor = sub.trialEnd
		s.beginPeriod(sub, now, sub.trialEnd, 0)
	} else {
		s.renew(sub, now)
	}
	if sub.Status == "past_due" { // Stripe, subscription statuses: the first payment is different.
		sub.Status = "incomplete"
	}
	s.changed(sub, "created")
	return sub
}

// renew bills the period that begins at a boundary.
func (s *Stripe) renew(sub *Subscription, from int64) {
	price := s.cfg.Prices[sub.Price]
	to := sub.Anchor
	for months := price.Months; to <= from; months += price.Months {
		to = addMonths(sub.Anchor, months)
	}
	s.beginPeriod(sub, from, to, price.Amount)
	sub.Status = "active"
	if sub.latestInvoice.Status != "paid" {
		sub.Status = "past_due"
	}
}

func (s *Stripe) beginPeriod(sub *Subscription, from, to, amount int64) {
	sub.periodStart = from
	sub.PeriodEnd = to
	price := s.cfg.Prices[sub.Price]
	c := must(find(s.customers, sub.Customer))
	sub.latestInvoice = s.addInvoice(c, price.Currency)
	sub.latestInvoice.Lines = []Line{{Description: price.Name, Amount: amount, price: sub.Price, from: from, to: to}}
	sub.latestInvoice.card = c.card()
	sub.latestInvoice.autoAdvance = true
	s.finalize(sub.latestInvoice)
}

// Stripe, billing cycle: a month that lacks the anchor's day is billed on its last.
func addMonths(anchor int64, months int) int64 {
	t := time.Unix(anchor, 0).UTC()
	later := t.AddDate(0, months, 0)
	if later.Day() != t.Day() {
		later = later.AddDate(0, 0, -later.Day())
	}
	return later.Unix()
}

func (s *Stripe) end(sub *Subscription, status string, at int64) {
	sub.Status = status
	sub.endedAt = at
	s.changed(sub, "deleted")
}

// Tick does what has fallen due by the clock.
func (s *Stripe) Tick() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, sub := range s.subscriptions {
		for due := true; due && sub.endedAt == 0; {
			due = s.step(sub)
		}
	}
}

// step reports whether something was due.
func (s *Stripe) step(sub *Subscription) bool {
	const (
		firstPayment = 23 * 60 * 60 // Stripe, subscription statuses.
		retries      = 14 * day     // An account chooses this, and what follows.
	)
	switch now := s.now(); {
	case sub.Status == "incomplete" && now >= sub.created+firstPayment:
		s.end(sub, "incomplete_expired", sub.created+firstPayment)
	case sub.Status == "past_due" && now >= sub.periodStart+retries:
		s.end(sub, "canceled", sub.periodStart+retries)
	case now < sub.PeriodEnd:
		return false
	case sub.endsAtRenewal:
		s.end(sub, "canceled", sub.PeriodEnd)
	default:
		if sub.nextPrice != "" {
			s.setPrice(sub, sub.nextPrice, sub.PeriodEnd)
		}
		s.renew(sub, sub.PeriodEnd)
		s.changed(sub, "updated")
	}
	return true
}

// Stripe, change the price: a change of interval moves the billing date to that moment.
func (s *Stripe) setPrice(sub *Subscription, price string, at int64) (moved bool) {
	moved = s.cfg.Prices[price].Months != s.cfg.Prices[sub.Price].Months && sub.Status != "trialing"
	if moved {
		sub.Anchor = at
	}
	sub.Price = price
	sub.nextPrice = ""
	return moved
}

// When is the time at which a change takes effect.
type When bool

// The times.
const (
	Now       When = false
	AtRenewal When = true
)

// ChangePrice changes a subscription's plan.
func (s *Stripe) ChangePrice(subscriptionID, price string, when When) {
	s.mu.Lock()
	defer s.mu.Unlock()
	sub := must(find(s.subscriptions, subscriptionID))
	if when == AtRenewal {
		sub.nextPrice = price
	} else if s.setPrice(sub, price, s.now()) {
		s.renew(sub, s.now())
	}
	s.changed(sub, "updated")
}

// Cancel ends a subscription.
func (s *Stripe) Cancel(subscriptionID string, when When) {
	s.mu.Lock()
	defer s.mu.Unlock()
	sub := must(find(s.subscriptions, subscriptionID))
	if when == Now {
		s.end(sub, "canceled", s.now())
		return
	}
	sub.endsAtRenewal = true
	s.changed(sub, "updated")
}

// EndTrial ends a subscription's trial early, and bills its first period.
func (s *Stripe) EndTrial(subscriptionID string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	sub := must(find(s.subscriptions, subscriptionID))
	sub.trialEnd = s.now()
	sub.Anchor = sub.trialEnd
	s.renew(sub, sub.Anchor)
	s.changed(sub, "updated")
}

// SetDeclines breaks or mends a customer's card. Mending it pays what is overdue.
func (s *Stripe) SetDeclines(customerID string, declines bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	must(find(s.customers, customerID)).declines = declines
	for _, sub := range s.subscriptions {
		overdue := sub.Status == "past_due" || sub.Status == "incomplete"
		if sub.Customer == customerID && overdue && !declines {
			sub.latestInvoice.Status = "paid"
			sub.Status = "active"
			s.changed(sub, "updated")
		}
	}
}

// Subscriptions returns those of a customer that have not ended, oldest first.
func (s *Stripe) Subscriptions(customerID string) (found []Subscription) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, sub := range s.subscriptions {
		if sub.Customer == customerID && sub.endedAt == 0 {
			found = append(found, *sub)
		}
	}
	return found
}
