package stripebilling

import (
	"context"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strconv"
	"strings"

	"github.com/stripe/stripe-go/v85"

	"github.com/apikey/apikey"
)

// The metadata of a Checkout session that sells credit.
const (
	meterKey  = "apikey_meter"
	amountKey = "apikey_amount"
)

// syncCredit adds each purchase that is paid, and takes back what has gone back.
// Stripe's IDs are the references, so nothing is applied twice.
func (p *payer) syncCredit(ctx context.Context) error {
	var failures []error
	for _, customer := range p.customers {
		sessions, err := all(ctx, "Checkout sessions", p.stripe.V1CheckoutSessions.List(ctx, &stripe.CheckoutSessionListParams{
			ListParams: largePages(),
			Customer:   &customer.ID,
			Status:     new("complete"),
			Expand:     []*string{new("data.payment_intent.latest_charge")},
		}))
		if err != nil {
			return err
		}
		for _, session := range slices.Backward(sessions) { // oldest first
			isOurs := session.Metadata[meterKey] != "" && session.Metadata[userKey] == p.userID
			if !isOurs || session.PaymentStatus == stripe.CheckoutSessionPaymentStatusUnpaid {
				continue
			}
			if err := p.syncPurchase(ctx, session); err != nil {
				failures = append(failures, fmt.Errorf("the purchase %s: %w", session.ID, err))
			}
		}
	}
	return errors.Join(failures...)
}

func (p *payer) syncPurchase(ctx context.Context, session *stripe.CheckoutSession) error {
	amount, err := strconv.ParseInt(session.Metadata[amountKey], 10, 64)
	if err != nil || amount <= 0 {
		return fmt.Errorf("its %s is not a positive number", amountKey)
	}
	credit := Credit{Meter: session.Metadata[meterKey], Amount: amount}
	charge := new(stripe.Charge) // there is none if a discount made it free
	if session.PaymentIntent != nil && session.PaymentIntent.LatestCharge != nil {
		charge = session.PaymentIntent.LatestCharge
	}

	if !slices.Contains(p.memory.Purchases, session.ID) {
		if err := p.checkPaidIn(session.Currency, credit); err != nil {
			if charge.Refunded {
				return nil // the operator has put it right
			}
			return err
		}
		if err := p.addPurchase(ctx, session.ID, credit); err != nil {
			return err
		}
	}

	reversals, err := p.reversals(ctx, charge)
	if err != nil {
		return err
	}
	for _, r := range reversals {
		_, err := p.svc.AddCredit(ctx, p.userID, apikey.CreditRequest{
			Meter:     credit.Meter,
			Amount:    -share(credit.Amount, r.amount, charge.Amount),
			Reference: r.id,
			Refunds:   session.ID,
			Reason:    r.reason,
		})
		if err != nil && !errors.Is(err, apikey.ErrNoAccount) { // the credit went with the account
			return err
		}
	}
	return nil
}

// checkPaidIn refuses money that is paid for in another currency.
func (c *Connector) checkPaidIn(currency stripe.Currency, credit Credit) error {
	if paidIn := strings.ToUpper(string(currency)); c.tiers.money[credit.Meter] && paidIn != credit.Meter {
		return fmt.Errorf("its price is in %s, and its credit is in %s", paidIn, credit.Meter)
	}
	return nil
}

func (p *payer) addPurchase(ctx context.Context, id string, credit Credit) error {
	account, err := p.account(ctx)
	if err == nil && account == nil {
		_, err = p.svc.SetAccount(ctx, p.userID, apikey.AccountRequest{Tier: p.cfg.FreeTier})
	}
	if err != nil {
		return err
	}
	req := apikey.CreditRequest{Meter: credit.Meter, Amount: credit.Amount, Reference: id, Reason: "Purchase"}
	if _, err := p.svc.AddCredit(ctx, p.userID, req); err != nil {
		return err
	}
	return p.remember(&p.memory.Purchases, id)
}

// reversal is money that went back to the customer.
type reversal struct {
	id     string
	amount int64
	reason string
}

func (c *Connector) reversals(ctx context.Context, charge *stripe.Charge) ([]reversal, error) {
	var found []reversal
	if charge.AmountRefunded > 0 {
		refunds, err := all(ctx, "refunds", c.stripe.V1Refunds.List(ctx, &stripe.RefundListParams{ListParams: largePages(), Charge: &charge.ID}))
		if err != nil {
			return nil, err
		}
		for _, refund := range slices.Backward(refunds) {
			if refund.Status == stripe.RefundStatusSucceeded {
				found = append(found, reversal{refund.ID, refund.Amount, "Refund"})
			}
		}
	}
	if charge.Disputed {
		disputes, err := all(ctx, "disputes", c.stripe.V1Disputes.List(ctx, &stripe.DisputeListParams{ListParams: largePages(), Charge: &charge.ID}))
		if err != nil {
			return nil, err
		}
		for _, dispute := range slices.Backward(disputes) {
			if dispute.Status == stripe.DisputeStatusLost {
				found = append(found, reversal{dispute.ID, dispute.Amount, "Chargeback"})
			}
		}
	}
	return found, nil
}

// share returns the part of some credit that a part of its price paid for. It rounds
// up, so that the refunds of a whole price leave nothing.
func share(credit, part, price int64) int64 {
	if part >= price {
		return credit
	}
	n := new(big.Int).Mul(big.NewInt(credit), big.NewInt(part))
	n.Add(n, big.NewInt(price-1))
	return n.Quo(n, big.NewInt(price)).Int64()
}
