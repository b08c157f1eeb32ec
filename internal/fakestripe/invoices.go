package fakestripe

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
)

// Invoice is an invoice, in its currency's smallest unit.
type Invoice struct {
	ID, Customer string
	Currency     string
	Description  string
	Status       string
	Metadata     map[string]string
	Lines        []Line

	created     int64
	autoAdvance bool
	card        string
}

// Line is a line of an invoice.
type Line struct {
	Description string
	Amount      int64

	price    string
	from, to int64
}

func (in *Invoice) id() string { return in.ID }

// Total returns the sum of the lines.
func (in *Invoice) Total() (total int64) {
	for _, line := range in.Lines {
		total += line.Amount
	}
	return total
}

// Stripe, retrieve an invoice's line items: the invoice itself has only the first few.
func (in *Invoice) render() object {
	lines := []object{}
	for _, line := range in.Lines[:min(len(in.Lines), 10)] {
		rendered := object{"description": line.Description, "amount": line.Amount, "period": object{"start": line.from, "end": line.to}}
		if line.price != "" {
			rendered["pricing"] = object{"price_details": object{"price": line.price}}
		}
		lines = append(lines, rendered)
	}
	return object{
		"id": in.ID, "object": "invoice", "customer": in.Customer, "status": in.Status, "metadata": in.Metadata,
		"subtotal": in.Total(), "lines": object{"data": lines, "has_more": len(lines) < len(in.Lines)},
	}
}

func (s *Stripe) listInvoices(r *http.Request) (object, error) {
	customer := r.Form.Get("customer")
	inRange := createdIn(r.Form)
	return list(s, r, s.invoices, func(in *Invoice) bool { return in.Customer == customer && inRange(in.created) }, (*Invoice).render)
}

func (s *Stripe) addInvoice(c *Customer, currency string) *Invoice {
	in := &Invoice{ID: s.newID("in"), Customer: c.ID, Currency: currency, Status: "draft", Metadata: map[string]string{}, created: s.now()}
	s.invoices = append(s.invoices, in)
	return in
}

// Stripe, create an invoice: it is a draft, with auto_advance off unless that is set. Its
// payment method must belong to its customer.
func (s *Stripe) createInvoice(r *http.Request) (object, error) {
	c, err := s.customerIn(r)
	if err != nil {
		return nil, err
	}
	card := r.Form.Get("default_payment_method")
	if card != "" && card != c.card() {
		return nil, invalid("The payment method %s is not the customer's.", card)
	}
	in := s.addInvoice(c, r.Form.Get("currency"))
	in.Description = r.Form.Get("description")
	in.Metadata = members(r.Form, "metadata")
	in.autoAdvance = r.Form.Get("auto_advance") == "true"
	in.card = card
	return in.render(), nil
}

func (s *Stripe) draftIn(r *http.Request) (*Invoice, error) {
	in, err := find(s.invoices, r.PathValue("id"))
	if err == nil && in.Status != "draft" {
		return nil, invalid("The invoice %s is no longer a draft.", in.ID)
	}
	return in, err
}

// Stripe, bulk add invoice line items: only to a draft. An invoice has at most 250.
func (s *Stripe) addLines(r *http.Request) (object, error) {
	in, err := s.draftIn(r)
	if err != nil {
		return nil, err
	}
	lines := slices.Clone(in.Lines)
	for i := 0; r.Form.Has(fmt.Sprintf("lines[%d][amount]", i)); i++ {
		name := fmt.Sprintf("lines[%d]", i)
		lines = append(lines, Line{
			Description: r.Form.Get(name + "[description]"),
			Amount:      number(r.Form, name+"[amount]", 0),
			from:        number(r.Form, name+"[period][start]", 0),
			to:          number(r.Form, name+"[period][end]", 0),
		})
	}
	if len(lines) > 250 {
		return nil, invalid("An invoice may have at most 250 lines.")
	}
	in.Lines = lines
	maps.Copy(in.Metadata, members(r.Form, "invoice_metadata"))
	return in.render(), nil
}

func (s *Stripe) finalizeInvoice(r *http.Request) (object, error) {
	in, err := s.draftIn(r)
	if err != nil {
		return nil, err
	}
	if r.Form.Has("auto_advance") {
		in.autoAdvance = r.Form.Get("auto_advance") == "true"
	}
	s.finalize(in)
	return in.render(), nil
}

// Stripe, create an invoice: it is collected only with auto_advance, from its own payment
// method or else the customer's default, which Checkout does not set.
//
// Stripe, the invoice object: a total under the minimum charge is left for the next invoice.
func (s *Stripe) finalize(in *Invoice) {
	const minimumCharge = 50
	collected := in.autoAdvance && in.card != "" && !must(find(s.customers, in.Customer)).declines
	in.Status = "open"
	if collected || in.Total() < minimumCharge {
		in.Status = "paid"
	}
	s.emit("invoice.finalized", in.render(), nil)
}

// Invoices returns a customer's invoices, oldest first.
func (s *Stripe) Invoices(customerID string) (found []Invoice) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, in := range s.invoices {
		if in.Customer == customerID {
			copied := *in
			copied.Metadata = maps.Clone(in.Metadata)
			found = append(found, copied)
		}
	}
	return found
}

// AddLine adds a line to a draft, as an operator would.
func (s *Stripe) AddLine(invoiceID string, line Line) {
	s.mu.Lock()
	defer s.mu.Unlock()
	in := must(find(s.invoices, invoiceID))
	in.Lines = append(slices.Clone(in.Lines), line)
}

// DeleteDraft deletes a draft, as an operator would.
func (s *Stripe) DeleteDraft(invoiceID string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.invoices = slices.DeleteFunc(s.invoices, func(in *Invoice) bool { return in.ID == invoiceID })
}
