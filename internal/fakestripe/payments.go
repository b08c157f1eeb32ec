package fakestripe

import (
	"net/http"
	"path"
	"strings"
)

// session is a Checkout session. If it sells a one-time price, it is also the payment
// and its charge, whose IDs have the same number.
type session struct {
	ID        string
	customer  *Customer
	price     string
	trialDays int64
	metadata  map[string]string
	returnURL string

	complete bool
	paid     bool
	refunded int64
	disputed bool
}

func (c *session) id() string { return c.ID }

func (c *session) chargeID() string { return strings.Replace(c.ID, "cs_", "ch_", 1) }

// reversal is a refund or a dispute.
type reversal struct {
	ID, kind, status string
	of               *session
	amount           int64
}

func (v *reversal) id() string { return v.ID }

func (v *reversal) render() object {
	return object{"id": v.ID, "object": v.kind, "status": v.status, "amount": v.amount, "charge": v.of.chargeID()}
}

func (s *Stripe) renderCharge(c *session) object {
	amount := s.cfg.Prices[c.price].Amount
	return object{
		"id": c.chargeID(), "object": "charge", "customer": c.customer.ID, "amount": amount,
		"amount_refunded": c.refunded, "refunded": c.refunded == amount, "disputed": c.disputed,
	}
}

func (s *Stripe) renderSession(r *http.Request, c *session) object {
	price := s.cfg.Prices[c.price]
	rendered := object{
		"id": c.ID, "object": "checkout.session", "customer": c.customer.ID, "currency": price.Currency,
		"metadata": c.metadata, "url": s.cfg.PagesURL + "/checkout/" + c.ID, "payment_status": "unpaid",
	}
	if c.paid {
		rendered["payment_status"] = "paid"
	}
	if c.complete && price.Months == 0 {
		charge := expanded(r, "data.payment_intent.latest_charge", s.renderCharge(c))
		rendered["payment_intent"] = expanded(r, "data.payment_intent", object{"id": "pi_of_" + c.ID, "latest_charge": charge})
	}
	return rendered
}

func (s *Stripe) createSession(r *http.Request) (object, error) {
	customer, err := s.customerIn(r)
	if err != nil {
		return nil, err
	}
	c := &session{
		ID:        s.newID("cs"),
		customer:  customer,
		price:     r.Form.Get("line_items[0][price]"),
		trialDays: number(r.Form, "subscription_data[trial_period_days]", 0),
		metadata:  members(r.Form, "metadata"),
		returnURL: r.Form.Get("success_url"),
	}
	price, ok := s.cfg.Prices[c.price]
	if !ok {
		return nil, invalid("No such price: %s", c.price)
	}
	// Stripe, create a Checkout session: a recurring price needs the mode "subscription".
	if (price.Months > 0) != (r.Form.Get("mode") == "subscription") {
		return nil, invalid("The price %s does not suit the mode.", c.price)
	}
	s.sessions = append(s.sessions, c)
	return s.renderSession(r, c), nil
}

func (s *Stripe) listSessions(r *http.Request) (object, error) {
	customer := r.Form.Get("customer")
	onlyComplete := r.Form.Get("status") == "complete"
	matches := func(c *session) bool { return c.customer.ID == customer && (c.complete || !onlyComplete) }
	return list(s, r, s.sessions, matches, func(c *session) object { return s.renderSession(r, c) })
}

func (s *Stripe) getCharge(r *http.Request) (object, error) {
	c, err := find(s.sessions, strings.Replace(r.PathValue("id"), "ch_", "cs_", 1))
	if err != nil {
		return nil, err
	}
	return s.renderCharge(c), nil
}

func (s *Stripe) listReversals(kind string) func(*http.Request) (object, error) {
	return func(r *http.Request) (object, error) {
		matches := func(v *reversal) bool { return v.kind == kind && v.of.chargeID() == r.Form.Get("charge") }
		return list(s, r, s.reversals, matches, (*reversal).render)
	}
}

// sessionAt takes a session's URL.
func (s *Stripe) sessionAt(url string) *session { return must(find(s.sessions, path.Base(url))) }

// Pay completes the Checkout session at a URL with a card.
func (s *Stripe) Pay(url string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.completeSession(s.sessionAt(url), true)
}

// PayByDebit completes the Checkout session at a URL, and returns a function that makes
// the money arrive.
//
// Stripe, fulfill orders: with a delayed method, a completed session is still unpaid.
func (s *Stripe) PayByDebit(url string) (arrive func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.sessionAt(url)
	s.completeSession(c, false)
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		c.paid = true
		s.emit("checkout.session.async_payment_succeeded", s.renderSession(nil, c), nil)
	}
}

func (s *Stripe) completeSession(c *session, paid bool) {
	if c.complete {
		return
	}
	c.complete = true
	c.paid = paid
	if s.cfg.Prices[c.price].Months > 0 {
		s.subscribe(c.customer, c.price, c.trialDays)
	}
	s.emit("checkout.session.completed", s.renderSession(nil, c), nil)
}

// Refund begins to give back some of what was paid at a URL, and returns a function that
// says how that ended.
//
// Stripe, refunds: one can be pending for days, and then fail.
func (s *Stripe) Refund(url string, amount int64) (end func(succeeded bool)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	refund := s.reverse(url, "refund", "pending", amount)
	refund.of.refunded += amount
	s.emit("charge.refunded", s.renderCharge(refund.of), nil)
	return func(succeeded bool) {
		s.mu.Lock()
		defer s.mu.Unlock()
		refund.status = "succeeded"
		if !succeeded {
			refund.status = "failed"
			refund.of.refunded -= amount
		}
		s.emit("refund.updated", refund.render(), nil)
	}
}

// Dispute opens a dispute of some of what was paid at a URL, and returns a function that
// closes it.
func (s *Stripe) Dispute(url string, amount int64) (end func(lost bool)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	dispute := s.reverse(url, "dispute", "needs_response", amount)
	dispute.of.disputed = true
	s.emit("charge.dispute.created", dispute.render(), nil)
	return func(lost bool) {
		s.mu.Lock()
		defer s.mu.Unlock()
		dispute.status = "won"
		if lost {
			dispute.status = "lost"
		}
		s.emit("charge.dispute.closed", dispute.render(), nil)
	}
}

func (s *Stripe) reverse(url, kind, status string, amount int64) *reversal {
	v := &reversal{ID: s.newID("rev"), kind: kind, status: status, of: s.sessionAt(url), amount: amount}
	s.reversals = append(s.reversals, v)
	return v
}
