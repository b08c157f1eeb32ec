// Package payments holds recipes that connect billing to any payment
// system. Copy it, and implement [System] with your payment system's client.
//
// Every function here can be repeated, run out of order, and run again after the
// database was restored. Each asks the payment system what is true now.
package payments

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/apikey/apikey"
)

// System is what the recipes need of a payment system.
type System interface {
	// Subscription returns the newest of a user's subscriptions that have not
	// ended, or the zero value if there is none.
	Subscription(ctx context.Context, userID string) (Subscription, error)

	// Order returns an order for credit that has been paid.
	Order(ctx context.Context, id string) (Order, error)

	// Charged reports whether the user has a charge with this key, however old.
	// Search your invoice items for it: idempotency keys are soon forgotten.
	Charged(ctx context.Context, userID, key string) (bool, error)

	// Charge adds an invoice item. It stores the key with the item, and also sends
	// it as the idempotency key.
	Charge(ctx context.Context, c Charge) error
}

// Subscription is a customer's plan. Its times are in UTC, so that it can be compared.
type Subscription struct {
	Tier      string
	TierSince time.Time

	// Anchor is the time from which billing periods are counted. In a trial it is
	// the trial's end.
	Anchor      time.Time
	Trial       bool
	PeriodStart time.Time
}

// Order is a purchase of credit.
type Order struct {
	UserID, Meter string
	Units         int64
	Refunds       map[string]int64 // units, by the refund's ID
}

// Charge is one meter's overage in one statement. The units of a money meter, such as
// USD, are millionths.
type Charge struct {
	Key, UserID, Meter string
	Units              int64
}

// Progress is what [Bill] keeps between runs. The zero value starts from the beginning.
type Progress struct {
	Cursor string
	Owed   []Charge // those that have failed so far
}

// SyncAccount makes a user's account follow their subscription.
func SyncAccount(ctx context.Context, svc *apikey.Service, pay System, userID string) error {
	// Reading again after each change corrects a handler that raced with this one.
	var applied *Subscription
	for {
		sub, err := pay.Subscription(ctx, userID)
		if err != nil || (applied != nil && sub == *applied) {
			return err
		}
		if sub.Tier == "" {
			_, err = svc.CloseAccount(ctx, userID, apikey.CloseAccountRequest{})
		} else {
			sinceRenewal := sub.TierSince.Equal(sub.PeriodStart) && !svc.Now().Before(sub.PeriodStart)
			_, err = svc.SetAccount(ctx, userID, apikey.AccountRequest{
				Tier: sub.Tier, CycleStart: sub.Anchor, Trial: sub.Trial, FromCycleStart: sinceRenewal,
			})
		}
		if err != nil && !errors.Is(err, apikey.ErrNoAccount) {
			return err
		}
		applied = &sub
	}
}

// SyncOrder adds an order's credit, and takes back what was refunded.
func SyncOrder(ctx context.Context, svc *apikey.Service, pay System, orderID string) error {
	order, err := pay.Order(ctx, orderID)
	if err != nil {
		return err
	}
	purchase := apikey.CreditRequest{Meter: order.Meter, Amount: order.Units, Reference: orderID}
	if _, err := svc.AddCredit(ctx, order.UserID, purchase); err != nil {
		return err
	}
	for refundID, units := range order.Refunds {
		refund := apikey.CreditRequest{Meter: order.Meter, Amount: -units, Reference: refundID, Refunds: orderID}
		_, failure := svc.AddCredit(ctx, order.UserID, refund)
		err = errors.Join(err, failure)
	}
	return err
}

// Bill charges for the overage of each final statement once. Save p afterwards,
// even after an error.
func Bill(ctx context.Context, svc *apikey.Service, pay System, p *Progress) error {
	for more := true; more; {
		batch, err := svc.FinalStatements(ctx, apikey.StatementQuery{Cursor: p.Cursor})
		if err != nil {
			return err
		}
		for _, st := range batch.Statements {
			p.Owed = append(p.Owed, chargesOf(&st)...)
		}
		p.Cursor = batch.Cursor
		more = batch.More
	}

	var stillOwed []Charge
	var failures error
	for _, c := range p.Owed {
		charged, err := pay.Charged(ctx, c.UserID, c.Key)
		if err == nil && !charged {
			err = pay.Charge(ctx, c)
		}
		if err != nil { // One customer's failure holds up no other.
			stillOwed = append(stillOwed, c)
			failures = errors.Join(failures, fmt.Errorf("charge %s: %w", c.UserID, err))
		}
	}
	p.Owed = stillOwed
	return failures
}

// chargesOf leaves out the units that a rate has turned into money, or the customer
// would pay for them twice.
func chargesOf(st *apikey.Statement) (charges []Charge) {
	priced := make(map[string]int64)
	for _, c := range st.Charges {
		priced[c.Meter] += c.Units
	}
	for meter, line := range st.Meters {
		if owed := line.Overage - priced[meter]; owed > 0 {
			key := fmt.Sprintf("%s/%d/%s", st.ID, st.From.Unix(), meter)
			charges = append(charges, Charge{Key: key, UserID: st.UserID, Meter: meter, Units: owed})
		}
	}
	return charges
}
