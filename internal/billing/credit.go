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

// earlier returns the entry that has the same reference, or nil. If the two
// differ, it returns a [*ConflictError].
func (e *Edit) earlier(ctx context.Context, kind string, entry *Entry) (*Entry, error) {
	found, err := e.Reader.References(ctx, store.ReferenceFilter{UserID: e.Write.UserID, Kind: kind, Text: entry.Reference})
	if err != nil || len(found) == 0 {
		return nil, err
	}
	earlier, err := decodeEntry(&found[0])
	if err != nil {
		return nil, err
	}
	if earlier.Meter != entry.Meter || earlier.Amount != entry.Amount {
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
	left := a.CreditLeft()[entry.Meter]
	if left+entry.Amount > MaxAmount {
		return nil, false, ErrTooMuchCredit
	}
	entry.Applied = max(entry.Amount, -left)
	a.applyCredit(entry.Meter, entry.Applied, a.present(e.Now))
	entry.Left = a.CreditLeft()[entry.Meter]
	a.Entries++
	a.Funded = put(a.Funded, entry.Meter, entry.Left)
	e.remember(CreditKind, &entry, time.Time{})
	return &entry, false, nil
}

// applyCredit adds an amount to the open cycle, or to what waits for the next.
func (a *Account) applyCredit(meter string, amount, now int64) {
	open, last := len(a.Cycles), len(a.Cycles)
	if !a.Closed() {
		open, last = a.open(now), len(a.Cycles)-1
	}
	if amount > 0 {
		a.moveRefund(open, meter) // or it would be netted against this purchase
		a.addCredit(open, meter, amount)
		return
	}
	// The credit may be in a later cycle, which a node whose clock is ahead has begun.
	a.addCredit(last, meter, amount)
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
			if refund > 0 && refund > a.Statements()[index-1].Meters[meter].CreditLeft {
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
		spent := units{at: e.Now.Unix(), name: r.Meter, metered: b.sold[r.Meter], n: r.Units}
		if open := e.Account.OpenStatement(e.Now); open != nil && open.From <= e.Account.present(e.Now) {
			spent.cycle = open.Number
			spent.cycleFrom = open.From
		}
		b.addUnits(e, []tally{{keyID: r.KeyID, test: r.Test, accountID: e.Account.ID, units: []units{spent}}})
		return nil
	})
	return fresh && err == nil, err
}
