package stripebilling

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/stripe/stripe-go/v85"

	"github.com/apikey/apikey"
)

// userKey is the metadata that says whose a customer or a purchase is.
const userKey = "apikey_user"

// payerTimeout bounds the work on one user, with the wait for its turn.
const payerTimeout = 2 * time.Minute

// payer is one user while this node alone works on them.
type payer struct {
	*Connector
	userID string
	note   *apikey.Note
	memory payerMemory

	// customers are those that Stripe says are the user's now. There is more than one
	// only by accident, as when a restored database had forgotten the first.
	customers []*stripe.Customer
}

// payerMemory is a payer's note.
type payerMemory struct {
	Customers  []string `json:"customers,omitempty"`  // all that have ever been the user's
	Subscribed bool     `json:"subscribed,omitempty"` // the account's tier came from a subscription
	Period     string   `json:"period,omitempty"`     // the last billing period that was applied
	Trials     []string `json:"trials,omitempty"`     // the keys of statements that are not invoiced

	// Purchases have been credited. The account knows that too, until it is deleted.
	Purchases []string `json:"purchases,omitempty"`
}

// asPayer runs work in a user's turn. A customerID that is not empty may be new to it.
func (c *Connector) asPayer(ctx context.Context, userID, customerID string, work func(context.Context, *payer) error) error {
	ctx, cancel := context.WithTimeout(apikey.WithActor(ctx, actor), payerTimeout)
	defer cancel()
	return c.svc.Exclusively(ctx, c.noteName("user/"+userID), func(ctx context.Context, note *apikey.Note) error {
		p := &payer{Connector: c, userID: userID, note: note}
		if err := load(note.Data(), &p.memory); err != nil {
			return err
		}
		if customerID != "" {
			if err := p.remember(&p.memory.Customers, customerID); err != nil {
				return err
			}
		}
		for _, id := range p.memory.Customers {
			customer, err := c.customer(ctx, id)
			if err != nil {
				return err
			}
			if ownerOf(customer) == userID {
				p.customers = append(p.customers, customer)
			}
		}
		return work(ctx, p)
	})
}

func (c *Connector) customer(ctx context.Context, id string) (*stripe.Customer, error) {
	customer, err := c.stripe.V1Customers.Retrieve(ctx, id, nil)
	if err != nil {
		return nil, fmt.Errorf("read the customer %s: %w", id, err)
	}
	return customer, nil
}

// ownerOf returns "" for a customer that is not ours, or has been deleted.
func ownerOf(customer *stripe.Customer) string { return customer.Metadata[userKey] }

// remember adds to one of the memory's lists.
func (p *payer) remember(list *[]string, item string) error {
	if !slices.Contains(*list, item) {
		*list = append(*list, item)
	}
	return save(p.note, &p.memory)
}

// account returns nil for a user who has none.
func (p *payer) account(ctx context.Context) (*apikey.Account, error) {
	account, err := p.svc.GetAccount(ctx, p.userID)
	if errors.Is(err, apikey.ErrNoAccount) {
		return nil, nil
	}
	return account, err
}

// subscriptions returns all that the user has ever had, newest first.
func (p *payer) subscriptions(ctx context.Context) ([]*stripe.Subscription, error) {
	var subs []*stripe.Subscription
	for _, customer := range p.customers {
		found, err := all(ctx, "subscriptions", p.stripe.V1Subscriptions.List(ctx, &stripe.SubscriptionListParams{
			ListParams: largePages(),
			Customer:   &customer.ID,
			Status:     new("all"),
			Expand:     []*string{new("data.latest_invoice"), new("data.default_payment_method")},
		}))
		if err != nil {
			return nil, err
		}
		subs = append(subs, found...)
	}
	slices.SortStableFunc(subs, func(a, b *stripe.Subscription) int { return cmp.Compare(b.Created, a.Created) })
	return subs, nil
}

// billedAs returns the subscription that shows how the user pays, if any does, and
// its customer. The user must have a customer.
func (p *payer) billedAs(subs []*stripe.Subscription) (*stripe.Customer, *stripe.Subscription) {
	i := slices.IndexFunc(subs, isRunning)
	if i < 0 {
		i = slices.IndexFunc(subs, hasBegun)
	}
	for _, customer := range p.customers {
		if i >= 0 && subs[i].Customer.ID == customer.ID {
			return customer, subs[i]
		}
	}
	return p.customers[0], nil
}

func load[T any](note []byte, memory *T) error {
	if len(note) == 0 {
		return nil
	}
	if err := json.Unmarshal(note, memory); err != nil {
		return fmt.Errorf("decode the note: %w", err)
	}
	return nil
}

func save[T any](note *apikey.Note, memory *T) error {
	data, err := json.Marshal(memory)
	if err != nil || bytes.Equal(data, note.Data()) {
		return err
	}
	return note.Save(data)
}
