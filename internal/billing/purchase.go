package billing

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/apikey/apikey/store"
)

// This file keeps purchases of credit apart.
//
// Credit that never expires is lasting. It is one sum in the cycles' totals, however
// many purchases made it. The oldest is used first, so what is left of the sum belongs
// to the newest. Only a purchase that expires, or that a refund names, is listed.

// maxLateness is for how long the terms of a time are kept for its late units, in seconds.
const maxLateness = int64(ReportsKeptFor / time.Second)

// ErrNotAPurchase reports a refund that names something else than a purchase on its meter.
var ErrNotAPurchase = errors.New("the reference is not that of a purchase on this meter")

// Purchase is an addition of credit that expires, or that a refund has named.
type Purchase struct {
	Reference string `json:"reference"`
	Meter     string `json:"meter"`
	Amount    int64  `json:"amount,omitempty"` // zero until it arrives, if a refund came first

	// Refunded is what refunds have asked of it, and Taken what has been taken back.
	Refunded int64 `json:"refunded,omitempty"`
	Taken    int64 `json:"taken,omitempty"`

	// Later is the sum of the later lasting purchases, if this one is lasting.
	Later int64 `json:"later,omitempty"`

	// The rest is set if it expires.
	Expires int64 `json:"expires,omitempty"`
	Cycle   int64 `json:"cycle,omitempty"` // in which it was added
	Grant
	Warned bool `json:"warned,omitempty"` // of its expiry

	// Final is how it stands after the last final statement.
	Final LotTotals `json:"final,omitzero"`
}

// Grant is a point at which credit was added.
type Grant struct {
	Revision int64 `json:"revision,omitempty"`
	Before   int64 `json:"before,omitempty"` // the lasting credit that its cycle had added by then
}

// LotTotals is what statements have shown of a purchase that expires.
type LotTotals struct {
	Shown   int64 `json:"shown,omitempty"` // as added, less what was taken back
	Spent   int64 `json:"spent,omitempty"`
	Carried int64 `json:"carried,omitempty"` // on to the next
}

// size is what is there to be used of the purchase.
func (p *Purchase) size() int64 { return p.Amount - p.Taken }

// lot is a purchase that expires, while statements are worked out.
type lot struct {
	*Purchase
	shown, spent, carried int64
}

func (l *lot) left() int64 { return max(0, l.size()-l.spent) }

// lots returns the purchases that expire, oldest first, as the final statements left them.
func (a *Account) lots() []lot {
	var lots []lot
	for _, p := range a.Purchases {
		if p.Expires != 0 {
			lots = append(lots, lot{Purchase: p, shown: p.Final.Shown, spent: p.Final.Spent, carried: p.Final.Carried})
		}
	}
	return lots
}

func (a *Account) hasExpiring(meter string) bool {
	return slices.ContainsFunc(a.Purchases, func(p *Purchase) bool { return p.Expires != 0 && p.Meter == meter })
}

// nextExpiry returns the first time after at when credit expires that was granted by a
// revision, or Unlimited.
func (a *Account) nextExpiry(at, revision int64) int64 {
	next := Unlimited
	for _, p := range a.Purchases {
		if p.Expires > at && p.Revision <= revision {
			next = min(next, p.Expires)
		}
	}
	return next
}

// Expiring is what is left of a purchase that has yet to expire.
type Expiring struct {
	*Purchase
	Left int64
}

// credit returns what is left, given all units stored so far: of lasting credit by meter,
// and of each purchase that has yet to expire, in the order of use.
func (a *Account) credit() (lasting map[string]int64, expiring []Expiring) {
	statements, lots := a.reckon(len(a.Cycles))
	if len(statements) > 0 {
		lasting = statements[len(statements)-1].lastingLeft()
	} else {
		lasting = addAll(nil, a.Final.CreditLeft)
	}
	for meter, added := range a.CreditWhileClosed {
		lasting = put(lasting, meter, max(0, add(lasting[meter], added)))
	}
	for i := range lots {
		if l := &lots[i]; l.Expires > a.now && l.left() > 0 {
			expiring = append(expiring, Expiring{Purchase: l.Purchase, Left: l.left()})
		}
	}
	slices.SortStableFunc(expiring, func(x, y Expiring) int { return cmp.Compare(x.Expires, y.Expires) })
	return lasting, expiring
}

// Credit returns the account's credit by meter, and the part of it that expires.
func (a *Account) Credit() (left map[string]int64, expiring []Expiring) {
	_, expiring = a.credit()
	return a.creditAt(a.now), expiring
}

// creditAt returns the credit by meter that would be left at a later time, if none were used.
func (a *Account) creditAt(t int64) map[string]int64 {
	left, expiring := a.credit()
	for _, e := range expiring {
		if e.Expires > t {
			left = put(left, e.Meter, add(left[e.Meter], e.Left))
		}
	}
	return left
}

// CreditLeft returns the account's credit of one meter.
func (a *Account) CreditLeft(meter string) int64 { return a.creditAt(a.now)[meter] }

// listed returns nil if the account does not list the purchase.
func (a *Account) listed(meter, reference string) *Purchase {
	for _, p := range a.Purchases {
		if p.Meter == meter && p.Reference == reference {
			return p
		}
	}
	return nil
}

// buy adds a purchase, less what refunds have asked of it already, and returns that sum.
func (a *Account) buy(entry *Entry) (applied int64) {
	p := &Purchase{Reference: entry.Reference, Meter: entry.Meter, Amount: entry.Amount, Expires: entry.Expires}
	if early := a.listed(p.Meter, p.Reference); early != nil {
		p.Refunded = early.Refunded
		p.Taken = min(p.Refunded, p.Amount)
		a.Purchases = slices.DeleteFunc(a.Purchases, func(other *Purchase) bool { return other == early })
	}

	open := a.creditCycle()
	a.moveRefund(open, p.Meter) // or it would be netted against this purchase
	cycle := a.Final.Number + int64(open) + 1
	isRated := a.offer().class(p.Meter) == rated && !a.Closed()
	var grant Grant
	if p.Expires != 0 || isRated {
		grant = Grant{Revision: a.revise(a.now, cycle, nil), Before: a.creditAdded(open, p.Meter)}
	}
	if p.Expires != 0 {
		p.Cycle = cycle
		p.Grant = grant
	} else {
		if isRated {
			a.Cycles[open].meter(p.Meter).noteGrant(grant)
		}
		a.addCredit(open, p.Meter, p.size())
		for _, earlier := range a.Purchases {
			if earlier.isLasting(p.Meter) {
				earlier.Later = add(earlier.Later, p.Amount)
			}
		}
	}
	if p.Expires != 0 || p.Refunded > 0 {
		a.Purchases = append(a.Purchases, p)
	}
	return p.size()
}

func (p *Purchase) isLasting(meter string) bool {
	return p.Meter == meter && p.Expires == 0 && p.Amount > 0
}

// noteGrant keeps one grant for each revision, the one that bounds earlier use the most.
func (t *Totals) noteGrant(grant Grant) {
	if n := len(t.Grants); n > 0 && t.Grants[n-1].Revision == grant.Revision {
		t.Grants[n-1].Before = min(t.Grants[n-1].Before, grant.Before)
		return
	}
	t.Grants = append(t.Grants, grant)
}

// takeBack takes up to amount of a meter's credit in the order of use, and returns
// how much that was.
func (a *Account) takeBack(meter string, amount int64) (taken int64) {
	lasting, expiring := a.credit()
	for _, e := range expiring {
		if e.Meter == meter {
			part := min(e.Left, amount-taken)
			e.Taken += part
			e.Refunded += part
			taken += part
		}
	}
	part := min(lasting[meter], amount-taken)
	a.takeLasting(meter, part)
	return taken + part
}

// refund takes up to amount from one purchase, and returns how much that was. The rest
// stays owed.
func (e *Edit) refund(ctx context.Context, meter, reference string, amount int64) (taken int64, err error) {
	a := e.Account
	p := a.listed(meter, reference)
	if p == nil {
		if p, err = e.findPurchase(ctx, meter, reference); p == nil {
			return 0, err
		}
		a.Purchases = append(a.Purchases, p)
	}
	before := p.Taken
	p.Refunded = add(p.Refunded, amount)
	a.collectRefunds()
	return p.Taken - before, nil
}

// findPurchase makes a Purchase from the account's entries. If the reference is unknown,
// that is one that has yet to arrive. It returns nil for one that expired long ago.
func (e *Edit) findPurchase(ctx context.Context, meter, reference string) (*Purchase, error) {
	p := &Purchase{Reference: reference, Meter: meter}
	entry, err := e.entry(ctx, CreditKind, reference)
	switch {
	case err != nil:
		return nil, err
	case entry == nil:
		return p, nil
	case entry.Meter != meter || entry.Amount < 0:
		return nil, ErrNotAPurchase
	case entry.Expires != 0:
		return nil, nil
	}
	p.Amount = entry.Amount

	const page = 1000
	filter := store.ReferenceFilter{UserID: e.Write.UserID, Kind: CreditKind, Limit: page}
	for {
		found, err := e.Reader.References(ctx, filter)
		if err != nil {
			return nil, err
		}
		entries, err := decodeAll(found, decodeEntry)
		if err != nil || len(entries) == 0 {
			return p, err
		}
		for _, later := range entries {
			if later.Seq <= entry.Seq {
				return p, nil
			}
			if later.Meter == meter && later.Amount > 0 && later.Expires == 0 {
				p.Later = add(p.Later, later.Amount)
			}
			filter.Before = later.Seq
		}
	}
}

// newerThan returns how much lasting credit was bought after a purchase, and not refunded.
func (a *Account) newerThan(p *Purchase) int64 {
	newer := p.Later
	for _, other := range a.Purchases {
		if other.isLasting(p.Meter) && other.Later < p.Later {
			newer -= other.Taken
		}
	}
	return newer
}

// collectRefunds takes what refunds still ask for, as far as it is left of their purchases.
func (a *Account) collectRefunds() {
	for _, p := range a.Purchases {
		owed := min(p.Refunded, p.Amount) - p.Taken
		if owed <= 0 {
			continue
		}
		lasting, expiring := a.credit()
		if p.Expires == 0 {
			part := min(owed, max(0, lasting[p.Meter]-a.newerThan(p)))
			a.takeLasting(p.Meter, part)
			p.Taken += part
		} else if i := slices.IndexFunc(expiring, func(e Expiring) bool { return e.Purchase == p }); i >= 0 {
			p.Taken += min(owed, expiring[i].Left)
		}
	}
}

// forgetPurchases drops those that final statements have used up, and those that
// expired too long ago for any unit to be that late.
func (a *Account) forgetPurchases() {
	bought := addAll(addAll(nil, a.Final.CreditLeft), a.CreditWhileClosed) // and not used for good
	for i := range a.Cycles {
		for meter, totals := range a.Cycles[i].Meters {
			bought = put(bought, meter, add(bought[meter], totals.CreditAdded))
		}
	}
	var kept []*Purchase
	for _, p := range a.Purchases {
		var done bool
		switch {
		case p.Expires != 0:
			usedUp := p.Cycle <= a.Final.Number && p.Final.Shown == p.size() && p.Final.Spent >= p.size()
			done = usedUp || p.Expires < a.Final.To-maxLateness
		case p.Amount > 0:
			// Older purchases need to know what was taken of this one for as long as they last.
			done = bought[p.Meter] <= a.newerThan(p)
		}
		if !done {
			kept = append(kept, p)
		}
	}
	a.Purchases = kept
}
