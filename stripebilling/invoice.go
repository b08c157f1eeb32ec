package stripebilling

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/stripe/stripe-go/v85"

	"github.com/apikey/apikey"
)

// The metadata of an invoice.
const (
	billKey  = "apikey_statement"
	totalKey = "apikey_total" // of the lines that the connector added
)

// statementKey has the cycle's start, because a restored database can give a
// statement's ID to another cycle.
func statementKey(st *apikey.Statement) string { return fmt.Sprintf("%s/%d", st.ID, st.From.Unix()) }

// invoice makes sure that what a final statement owes is on an invoice. Each has an
// invoice of its own, since a subscription's next one may be a year away, or never come.
func (c *Connector) invoice(ctx context.Context, userID, statementID string) error {
	st, err := c.svc.GetStatement(ctx, userID, statementID)
	if errors.Is(err, apikey.ErrNoAccount) || errors.Is(err, apikey.ErrNoStatement) {
		c.cfg.Logger.Warn("stripebilling: a statement was deleted before it was invoiced", "user", userID, "statement", statementID)
		return nil
	}
	if err != nil {
		return err
	}
	return c.asPayer(ctx, userID, "", func(ctx context.Context, p *payer) error {
		switch {
		case slices.Contains(p.memory.Trials, statementKey(st)):
			return nil
		case len(p.customers) == 0:
			return errNoCustomer
		}
		var failures []error
		for _, b := range billsOf(st) {
			failures = append(failures, p.issue(ctx, &b))
		}
		return errors.Join(failures...)
	})
}

// issue goes on from wherever an earlier attempt stopped. A draft does not advance
// by itself, so nobody is asked to pay one that is half made.
func (p *payer) issue(ctx context.Context, b *bill) error {
	invoice, err := p.findInvoice(ctx, b)
	if err == nil && invoice == nil {
		invoice, err = p.createDraft(ctx, b)
	}
	if err != nil || invoice.Status != stripe.InvoiceStatusDraft {
		return err
	}

	id := invoice.ID
	if invoice.Lines == nil || len(invoice.Lines.Data) == 0 {
		if invoice, err = p.addLines(ctx, id, b); err != nil {
			return fmt.Errorf("add lines to the invoice %s: %w", id, err)
		}
	}
	if strconv.FormatInt(invoice.Subtotal, 10) != invoice.Metadata[totalKey] {
		return fmt.Errorf("the draft %s has other lines than its statement; finalize it or delete it", id)
	}
	if _, err := p.stripe.V1Invoices.FinalizeInvoice(ctx, id, &stripe.InvoiceFinalizeInvoiceParams{AutoAdvance: new(true)}); err != nil {
		return fmt.Errorf("finalize the invoice %s: %w", id, err)
	}
	return nil
}

// findInvoice prefers one that is not a draft. It lists invoices, because Stripe's
// search can be an hour behind.
func (p *payer) findInvoice(ctx context.Context, b *bill) (draft *stripe.Invoice, err error) {
	for _, customer := range p.customers {
		invoices, err := all(ctx, "invoices", p.stripe.V1Invoices.List(ctx, &stripe.InvoiceListParams{
			ListParams:   largePages(),
			Customer:     &customer.ID,
			CreatedRange: &stripe.RangeQueryParams{GreaterThanOrEqual: min(b.from.Unix(), p.svc.Now().Unix()) - int64(day/time.Second)},
		}))
		if err != nil {
			return nil, err
		}
		for _, invoice := range invoices {
			switch {
			case invoice.Metadata[billKey] != b.key:
			case invoice.Status != stripe.InvoiceStatusDraft:
				return invoice, nil
			default:
				draft = invoice
			}
		}
	}
	return draft, nil
}

func (p *payer) createDraft(ctx context.Context, b *bill) (*stripe.Invoice, error) {
	subs, err := p.subscriptions(ctx)
	if err != nil {
		return nil, err
	}
	customer, sub := p.billedAs(subs)
	params := &stripe.InvoiceCreateParams{
		Customer:                    &customer.ID,
		Currency:                    new(strings.ToLower(b.currency)),
		Description:                 &b.description,
		Metadata:                    map[string]string{billKey: b.key},
		AutoAdvance:                 new(false),
		PendingInvoiceItemsBehavior: new("exclude"),
	}
	if sub != nil {
		collectLike(sub, customer, params)
	}
	params.SetIdempotencyKey("apikey/draft/" + b.key)
	invoice, err := p.stripe.V1Invoices.Create(ctx, params)
	if err != nil {
		return nil, fmt.Errorf("create an invoice: %w", err)
	}
	return invoice, nil
}

// collectLike has an invoice paid and taxed as a subscription's own are.
func collectLike(sub *stripe.Subscription, customer *stripe.Customer, params *stripe.InvoiceCreateParams) {
	if sub.CollectionMethod == stripe.SubscriptionCollectionMethodSendInvoice {
		params.CollectionMethod = new(string(sub.CollectionMethod))
		params.DaysUntilDue = &sub.DaysUntilDue
	}
	if sub.AutomaticTax != nil && sub.AutomaticTax.Enabled {
		params.AutomaticTax = &stripe.InvoiceCreateAutomaticTaxParams{Enabled: new(true)}
	}
	for _, rate := range sub.DefaultTaxRates {
		params.DefaultTaxRates = append(params.DefaultTaxRates, &rate.ID)
	}

	// Checkout saves a card as the subscription's default, and not as the customer's.
	method := sub.DefaultPaymentMethod
	isAttached := method != nil && method.Customer != nil
	hasOwnDefault := customer.InvoiceSettings != nil && customer.InvoiceSettings.DefaultPaymentMethod != nil
	if isAttached && (isRunning(sub) || !hasOwnDefault) {
		params.DefaultPaymentMethod = &method.ID
	}
}

func (p *payer) addLines(ctx context.Context, invoiceID string, b *bill) (*stripe.Invoice, error) {
	params := &stripe.InvoiceAddLinesParams{InvoiceMetadata: map[string]string{billKey: b.key, totalKey: strconv.FormatInt(b.total, 10)}}
	period := &stripe.InvoiceAddLinesLinePeriodParams{Start: new(b.from.Unix()), End: new(b.to.Unix())}
	for _, l := range b.lines {
		params.Lines = append(params.Lines, &stripe.InvoiceAddLinesLineParams{Description: &l.description, Amount: &l.amount, Period: period})
	}
	params.SetIdempotencyKey("apikey/lines/" + invoiceID)
	return p.stripe.V1Invoices.AddLines(ctx, invoiceID, params)
}
