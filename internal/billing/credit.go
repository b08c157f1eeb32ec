package billing

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/apikey/apikey/store"
)

// CreditKind is the kind of the references that are entries of credit.
const CreditKind = "credit"

// ReportsKeptFor is how long the reference of a queued job is remembered.
const ReportsKeptFor = 400 * 24 * time.Hour

// ErrTooMuchCredit reports an entry that would take a meter's credit past MaxAmount.
var ErrTooMuchCredit = errors.New("the credit would be too large")

// ErrExpired reports a new entry of credit whose expiry has passed.
var ErrExpired = errors.New("the credit has expired")

// Entry is what a reference stands for: an entry of credit, or a job's units.
type Entry struct {
	Version   int       `json:"v"`
	Seq       int64     `json:"-"`
	Reference string    `json:"-"`
	Time      time.Time `json:"time"`
	Meter     string    `json:"meter"`
	Amount    int64     `json:"amount"` // as it was asked for

	// The rest is for credit only.
	Applied int64  `json:"applied,omitempty"`
	Left    int64  `json:"left,omitempty"` // just after the entry
	Expires int64  `json:"expires,omitempty"`
	Refunds string `json:"refunds,omitempty"`
	Actor   string `json:"actor,omitempty"`
	Reason  string `json:"reason,omitempty"`
}

// ConflictError reports a reference that was used before with another amount or meter.
type ConflictError struct {
	Earlier Entry
}

func (c *ConflictError) Error() string {
	return fmt.Sprintf("the reference was used for %d of %q", c.Earlier.Amount, c.Earlier.Meter)
}

// decodeEntry unpacks a stored reference.
func decodeEntry(stored *store.Reference) (*Entry, error) {
	entry := &Entry{Seq: stored.Seq, Reference: stored.Text}
	if err := unmarshal(stored.Data, entry, &entry.Version); err != nil {
		return nil, fmt.Errorf("reference %q: %w", stored.Text, err)
	}
	return entry, nil
}

// entry returns the entry that has a reference, or nil.
func (e *Edit) entry(ctx context.Context, kind, reference string) (*Entry, error) {
	found, err := e.Reader.References(ctx, store.ReferenceFilter{UserID: e.Write.UserID, Kind: kind, Text: reference})
	if err != nil || len(found) == 0 {
		return nil, err
	}
	return decodeEntry(&found[0])
}

// earlier returns the entry that has the same reference, or nil. If the two
// differ, it returns a [*ConflictError].
func (e *Edit) earlier(ctx context.Context, kind string, entry *Entry) (*Entry, error) {
	earlier, err := e.entry(ctx, kind, entry.Reference)
	if earlier == nil {
		return nil, err
	}
	// An expiry may differ: a caller that says "in 14 days" gives another with each retry.
	if earlier.Meter != entry.Meter || earlier.Amount != entry.Amount || earlier.Refunds != entry.Refunds {
		return nil, &ConflictError{Earlier: *earlier}
	}
	return earlier, nil
}

func (e *Edit) remember(kind string, entry *Entry, keepUntil time.Time) {
	entry.Version = version
	entry.Time = e.Now
	e.Write.References = append(e.Write.References, store.Reference{
		UserID: e.Write.UserID, Kind: kind, Text: entry.Reference, KeepUntil: keepUntil, Data: marshal(entry),
	})
}

// AddCredit applies an entry to the account, which must exist, and returns it
// filled in. If its reference is known, it returns the earlier entry instead.
func (e *Edit) AddCredit(ctx context.Context, entry Entry) (result *Entry, repeated bool, err error) {
	earlier, err := e.earlier(ctx, CreditKind, &entry)
	if err != nil || earlier != nil {
		return earlier, true, err
	}
	a := e.Account
	switch {
	case entry.Expires != 0 && entry.Expires <= a.now:
		return nil, false, ErrExpired
	case a.CreditLeft(entry.Meter)+entry.Amount > MaxAmount:
		return nil, false, ErrTooMuchCredit
	case entry.Amount > 0:
		entry.Applied = a.buy(&entry)
	case entry.Refunds == "":
		entry.Applied = -a.takeBack(entry.Meter, -entry.Amount)
	default:
		taken, err := e.refund(ctx, entry.Meter, entry.Refunds, -entry.Amount)
		if err != nil {
			return nil, false, err
		}
		entry.Applied = -taken
	}
	entry.Left = a.CreditLeft(entry.Meter)
	a.Entries++
	a.Funded = put(a.Funded, entry.Meter, entry.Left)
	e.remember(CreditKind, &entry, time.Time{})
	return &entry, false, nil
}

// creditCycle returns the index of the cycle in which credit is added now.
func (a *Account) creditCycle() int {
	if a.Closed() {
		return len(a.Cycles)
	}
	return a.open(a.now)
}

// takeLasting takes back lasting credit, of which at least so much is left.
func (a *Account) takeLasting(meter string, amount int64) {
	if amount == 0 {
		return
	}
	open := a.creditCycle()
	last := max(open, len(a.Cycles)-1)
	// The credit may be in a later cycle, which a node whose clock is ahead has begun.
	a.addCredit(last, meter, -amount)
	for index := last; index > open; index-- {
		a.moveRefund(index, meter)
	}
}

// creditAdded returns the credit that was added in the cycle with an index. In this
// and the next two methods, the index after the last means the time since a closing.
func (a *Account) creditAdded(index int, meter string) int64 {
	if index == len(a.Cycles) {
		return a.CreditWhileClosed[meter]
	}
	if totals := a.Cycles[index].Meters[meter]; totals != nil {
		return totals.CreditAdded
	}
	return 0
}

func (a *Account) addCredit(index int, meter string, n int64) {
	if index == len(a.Cycles) {
		a.CreditWhileClosed = put(a.CreditWhileClosed, meter, a.CreditWhileClosed[meter]+n)
		return
	}
	totals := a.Cycles[index].meter(meter)
	totals.CreditAdded = add(totals.CreditAdded, n)
}

// moveRefund moves what a cycle took back of the credit carried into it to the cycle
// before, unless that is final.
func (a *Account) moveRefund(index int, meter string) {
	if refund := a.creditAdded(index, meter); refund < 0 && index > 0 {
		a.addCredit(index, meter, -refund)
		a.addCredit(index-1, meter, refund)
	}
}

// honourRefunds keeps units that arrive late from using credit which a later cycle
// has taken back. They become overage, and no later purchase has to make up for them.
func (a *Account) honourRefunds() {
	for index := len(a.Cycles); index > 0; index-- {
		meters := maps.Keys(a.CreditWhileClosed)
		if index < len(a.Cycles) {
			meters = maps.Keys(a.Cycles[index].Meters)
		}
		for meter := range meters {
			refund := -a.creditAdded(index, meter)
			if refund > 0 && refund > a.Statements()[index-1].Meters[meter].lastingLeft {
				a.moveRefund(index, meter)
			}
		}
	}
}

// Report is the units that a queued job has used.
type Report struct {
	UserID, KeyID string
	Test          bool
	Meter         string
	Units         int64

	// At is when the work was done, or zero for now.
	At time.Time

	// Cost is what the node counts of the units' price.
	Cost Cost

	// Reference tells the report from all others of the same key and meter.
	Reference string
}

// Report stores a job's reference and, if the user has an account, its units, in
// one transaction. It reports false if the reference is known, and returns a
// [*ConflictError] if that came with another amount.
func (b *Books) Report(ctx context.Context, r Report) (fresh bool, err error) {
	if written, err := b.wasWritten(ctx, r.Reference); written || err != nil {
		return false, err
	}
	kind := "units " + r.KeyID + " " + r.Meter
	entry := &Entry{Reference: r.Reference, Meter: r.Meter, Amount: r.Units}
	scope := store.AccountScope{UserIDs: []string{r.UserID}, LockUsers: true}
	err = b.edit(ctx, scope, func(ctx context.Context, e *Edit) error {
		earlier, err := e.earlier(ctx, kind, entry)
		if err != nil || earlier != nil {
			return err
		}
		fresh = true
		e.remember(kind, entry, e.Now.Add(ReportsKeptFor))
		if e.Account == nil {
			return nil
		}
		return b.addUnits(ctx, e, []tally{{keyID: r.KeyID, test: r.Test, accountID: e.Account.ID, units: b.unitsOf(e, &r)}})
	})
	return fresh && err == nil, err
}

// unitsOf returns a report's units, and their cost if they have one.
func (b *Books) unitsOf(e *Edit, r *Report) []units {
	a := e.Account
	spent := units{at: e.Now.Unix(), revision: a.Revision, edition: b.prices.Edition, name: r.Meter, metered: b.sold[r.Meter], n: r.Units}
	open := a.OpenStatement(e.Now)
	inOpenCycle := open != nil && open.From <= a.now
	if !r.At.IsZero() && r.At.Unix() < spent.at {
		spent.at = r.At.Unix()
		spent.revision = 0
		spent.edition = min(spent.edition, spent.at)
		inOpenCycle = inOpenCycle && open.From <= spent.at
	}
	if inOpenCycle {
		spent.cycle = open.Number
		spent.cycleFrom = open.From
	}
	if r.Cost.Currency == "" {
		return []units{spent}
	}
	return []units{spent, spent.costing(r.Cost)}
}
