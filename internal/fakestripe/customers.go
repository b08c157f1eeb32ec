package fakestripe

import (
	"maps"
	"net/http"
)

// Customer is a customer.
type Customer struct {
	ID       string
	Metadata map[string]string

	deleted  bool
	declines bool // their card does
}

func (c *Customer) id() string { return c.ID }

func (c *Customer) render() object {
	return object{"id": c.ID, "object": "customer", "metadata": c.Metadata}
}

// card is the ID of the customer's only payment method.
func (c *Customer) card() string { return "pm_of_" + c.ID }

func (s *Stripe) createCustomer(r *http.Request) (object, error) {
	return s.addCustomer(members(r.Form, "metadata")).render(), nil
}

func (s *Stripe) addCustomer(metadata map[string]string) *Customer {
	c := &Customer{ID: s.newID("cus"), Metadata: metadata}
	s.customers = append(s.customers, c)
	s.emit("customer.created", c.render(), nil)
	return c
}

// Stripe, retrieve a customer: of one that was deleted, little more than its ID is left.
func (s *Stripe) getCustomer(r *http.Request) (object, error) {
	c, err := find(s.customers, r.PathValue("id"))
	switch {
	case err != nil:
		return nil, err
	case c.deleted:
		return object{"id": c.ID, "object": "customer", "deleted": true}, nil
	default:
		return c.render(), nil
	}
}

func (s *Stripe) listCustomers(r *http.Request) (object, error) {
	return list(s, r, s.customers, func(c *Customer) bool { return !c.deleted }, (*Customer).render)
}

// customerIn returns the customer that a request to create something names.
func (s *Stripe) customerIn(r *http.Request) (*Customer, error) {
	c, err := find(s.customers, r.Form.Get("customer"))
	if err != nil || c.deleted {
		return nil, invalid("No such customer: %s", r.Form.Get("customer"))
	}
	return c, nil
}

// AddCustomer creates a customer as an operator would, and returns its ID.
func (s *Stripe) AddCustomer(metadata map[string]string) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.addCustomer(maps.Clone(metadata)).ID
}

// SetMetadata replaces one value of a customer's metadata.
func (s *Stripe) SetMetadata(customerID, key, value string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := must(find(s.customers, customerID))
	before := object{key: nil}
	if old, ok := c.Metadata[key]; ok {
		before[key] = old
	}
	changed := map[string]string{}
	maps.Copy(changed, c.Metadata)
	changed[key] = value
	c.Metadata = changed
	s.emit("customer.updated", c.render(), object{"metadata": before})
}

// DeleteCustomer deletes a customer.
//
// Stripe, delete a customer: their subscriptions are canceled at once.
func (s *Stripe) DeleteCustomer(customerID string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := must(find(s.customers, customerID))
	for _, sub := range s.subscriptions {
		if sub.Customer == c.ID && sub.endedAt == 0 {
			s.end(sub, "canceled", s.now())
		}
	}
	c.deleted = true
	s.emit("customer.deleted", c.render(), nil)
}

// Customers returns the IDs of the customers that have a value in their metadata.
func (s *Stripe) Customers(key, value string) (ids []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.customers {
		if !c.deleted && c.Metadata[key] == value {
			ids = append(ids, c.ID)
		}
	}
	return ids
}
