package pages

import (
	"cmp"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/access"
)

// creditPage lists an account's credit: what expires when, and its entries.
type creditPage struct {
	*accountPage
	Expiring   part[apikey.ExpiringCredit]
	Entries    []apikey.CreditEntry
	NextCursor string
}

func showCredit(p *accountPage) error {
	entries, err := p.Session.Credit(p.ctx, p.UserID, apikey.CreditQuery{Cursor: p.Query.Get("cursor"), Limit: pageSize})
	if err != nil {
		return err
	}
	return p.render("credit", p.heading(), &creditPage{p, partOfList(p.view, "expiring", p.Account.Expiring), entries.Items, entries.NextCursor})
}

// Past reports whether a time has been reached.
func (v *view) Past(t time.Time) bool { return !t.After(v.Session.Now()) }

// CreditMeters lists the meters that the form for credit offers.
func (p *accountPage) CreditMeters() (units []unit) {
	for _, meter := range moneyFirst(p.Account, slices.AppendSeq(p.sellableMeters(), maps.Keys(p.Account.Credit))) {
		units = append(units, p.Unit(meter))
	}
	return units
}

// AmountField is the input for an amount of credit, of any of those meters.
func (p *accountPage) AmountField() field {
	input := p.Form.NumberField(p.Unit(p.Account.Currency), "amount", "Amount", "")
	input.Hint = "In units of the meter."
	if p.Account.Currency != "" {
		input.Hint = "Money is typed as it is written, such as 12.50. Any other meter is in whole units."
	}
	return input
}

func creditTask(p *accountPage) (*task, error) {
	t := p.task("credit", "Add or take back credit", "Change credit")
	t.defaults = url.Values{"direction": {"add"}}
	switch meters := p.CreditMeters(); {
	case len(meters) == 0:
		t.blocked = "No meter is sold to this account."
	case len(meters) == 1, meters[0].Money:
		t.defaults.Set("meter", meters[0].Name)
	}
	t.do = func(f *form) (string, error) {
		req := apikey.CreditRequest{Meter: cmp.Or(f.trimmed("otherMeter"), f.Get("meter")), ExpiresAt: f.expiry()}
		if req.Meter == "" {
			f.invalid.Add("meter", "must be one of the choices")
		}
		req.Amount = f.amount(p.Unit(req.Meter), "amount")
		if f.Get("direction") == "take" {
			req.Amount = -req.Amount
		}
		return p.changeCredit(f, req)
	}
	return t, nil
}

// lately is how long the same thing, asked for again, is more likely a mistake.
const lately = time.Hour

var errFormUsed = access.Refuse(http.StatusConflict, "reference_conflict",
	"This form has already been used for another amount, so nothing was changed. Submit it again to make a second entry.")

// changeCredit makes an entry, whose reference is the form's. So it is made once even if
// the node stops before the form is noted as done.
func (p *accountPage) changeCredit(f *form, req apikey.CreditRequest) (notice string, err error) {
	req.Reference = f.Get(referenceInput)
	req.Reason = f.Get("reason")
	u := p.Unit(req.Meter)
	recent, err := p.Session.Credit(p.ctx, p.UserID, apikey.CreditQuery{Limit: pageSize})
	if err != nil {
		return "", err
	}
	var warnings []string
	for _, e := range recent.Items {
		same := e.Meter == req.Meter && e.Amount == req.Amount && e.Refunds == req.Refunds
		if same && e.Reference != req.Reference && p.Session.Now().Sub(e.Time) < lately {
			warnings = append(warnings, "An entry of "+u.Phrase(e.Amount)+" was made already, at "+moment(e.Time)+". This would be another.")
			break
		}
	}
	left := p.Account.Credit[req.Meter]
	if req.Amount < 0 && -req.Amount > left {
		warnings = append(warnings, "The credit that is left is "+u.Phrase(left)+", and no more can be taken back now.")
	}
	if err := f.confirm(warnings...); err != nil {
		return "", err
	}

	result, err := p.Session.AddCredit(p.ctx, p.UserID, req)
	if _, used := errors.AsType[*apikey.ReferenceConflictError](err); used {
		f.Set(referenceInput, newReference())
		return "", errFormUsed
	}
	if err != nil {
		return "", err // The reference stays, since the entry may have been made in spite of a fault.
	}
	return p.creditNotice(result), nil
}

func (p *accountPage) creditNotice(result *apikey.CreditResult) string {
	owed := p.Open() && p.Account.Statement.Meters[result.Meter].Overage > 0
	switch {
	case result.Repeated:
		return "repeat"
	case result.Amount > 0 && owed && result.CreditLeft < p.Account.Credit[result.Meter]+result.Amount:
		return "credit-overage"
	case result.Amount > 0:
		return "credit"
	case result.Applied == 0:
		return "taken-none"
	case result.Applied != result.Amount:
		return "taken-less"
	default:
		return "taken"
	}
}

// refundPage is the form that takes back one purchase.
type refundPage struct {
	*accountPage
	Purchase apikey.CreditEntry
	Refunded int64 // what earlier refunds have asked for
}

func refundTask(a *accountPage) (*task, error) {
	p := &refundPage{accountPage: a}
	if err := p.findPurchase(a.Query.Get("purchase")); err != nil {
		return nil, err
	}
	u := p.Unit(p.Purchase.Meter)
	rest := p.Purchase.Amount - p.Refunded
	t := p.task("refund", "Refund a purchase", "Take back credit")
	t.page = p
	t.Back.URL = p.URL("account/credit")
	t.state = url.Values{"refunded": {u.Exact(p.Refunded)}}
	t.defaults = url.Values{"amount": {u.Exact(rest)}}
	if rest <= 0 {
		t.blocked = "This purchase has been refunded in full."
	}
	t.do = func(f *form) (string, error) {
		amount := f.amount(u, "amount")
		if amount > rest {
			f.invalid.Add("amount", "must be at most "+u.Exact(rest))
		}
		return p.changeCredit(f, apikey.CreditRequest{Meter: u.Name, Amount: -amount, Refunds: p.Purchase.Reference})
	}
	return t, nil
}

// findPurchase reads back to the entry with a reference, and sums its refunds on the way.
func (p *refundPage) findPurchase(reference string) error {
	for q := (apikey.CreditQuery{Limit: 1000}); ; {
		entries, err := p.Session.Credit(p.ctx, p.UserID, q)
		if err != nil {
			return err
		}
		for _, e := range entries.Items {
			if e.Reference == reference && e.Amount > 0 {
				p.Purchase = e
				return nil
			}
			if e.Refunds == reference {
				p.Refunded -= e.Amount
			}
		}
		if entries.NextCursor == "" {
			return access.ErrNotFound
		}
		q.Cursor = entries.NextCursor
	}
}
