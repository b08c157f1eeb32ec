package apikey

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/apikey/apikey/internal/audit"
	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/store"
)

// CreditRequest describes an entry of credit: units of one meter, or money, that were
// bought in advance or given, and last across cycles.
//
// The credit that expires soonest is used first, and among equals the oldest. New credit
// first pays the open cycle's overage, unless the meter has a rate: those units stay charged.
type CreditRequest struct {
	Meter string `json:"meter"`

	// Amount is not zero, and at most 10^15 either way. A negative one takes
	// credit back, up to what is left.
	Amount int64 `json:"amount"`

	// Reference tells the entry from all others of the account, as an order's
	// number does. It has 1 to 255 characters.
	Reference string `json:"reference"`

	// ExpiresAt is when what is left of a positive Amount expires, to the second. Zero is
	// never. The credit pays for use before then, even if that is reported later.
	ExpiresAt time.Time `json:"expiresAt,omitzero"`

	// Refunds makes a negative Amount take from one purchase alone: the entry that has
	// this reference. If that has yet to be made, the refund applies when it is. What has
	// been used of the purchase is taken too if it is ever freed, as by an upgrade.
	Refunds string `json:"refunds,omitempty"`

	// Reason is a note for operators, and is cut to 1,000 bytes.
	Reason string `json:"reason,omitempty"`
}

// CreditEntry is one addition of credit, or one taking back.
type CreditEntry struct {
	Reference string    `json:"reference"`
	Time      time.Time `json:"time"`
	Meter     string    `json:"meter"`

	// Amount is what was asked for, and Applied what the credit changed by. They
	// differ if more was to be taken back than was left, or a refund came first.
	Amount  int64 `json:"amount"`
	Applied int64 `json:"applied"`

	// CreditLeft is the meter's credit just after the entry. It is less than was
	// added if the entry covered overage.
	CreditLeft int64 `json:"creditLeft"`

	ExpiresAt time.Time `json:"expiresAt,omitzero"`
	Refunds   string    `json:"refunds,omitempty"`

	Actor  string `json:"actor"`
	Reason string `json:"reason,omitempty"`
}

// ExpiringCredit is what is left of an entry of credit that has yet to expire.
type ExpiringCredit struct {
	Reference string    `json:"reference"`
	Meter     string    `json:"meter"`
	Left      int64     `json:"left"`
	ExpiresAt time.Time `json:"expiresAt"`
}

// CreditResult is the outcome of [Service.AddCredit].
type CreditResult struct {
	CreditEntry

	// Repeated says that the entry was made by an earlier call, and that this
	// one changed nothing.
	Repeated bool `json:"repeated"`
}

// ReferenceConflictError reports a reference that was used before, with the meter and
// amount given here, and has now come with others.
type ReferenceConflictError struct {
	Reference string
	Meter     string
	Amount    int64
}

func (e *ReferenceConflictError) Error() string {
	return fmt.Sprintf("apikey: Reference: %s was already used for %d of %q; use a new reference for another amount or meter",
		text.Quote(e.Reference), e.Amount, e.Meter)
}

// billingErr gives an error of package billing its public type, if it has one.
func billingErr(err error) error {
	if conflict, ok := errors.AsType[*billing.ConflictError](err); ok {
		return &ReferenceConflictError{Reference: conflict.Earlier.Reference, Meter: conflict.Earlier.Meter, Amount: conflict.Earlier.Amount}
	}
	switch {
	case errors.Is(err, billing.ErrTooMuchCredit):
		return invalid("Amount", "would take the meter's credit past 10^15")
	case errors.Is(err, billing.ErrExpired):
		return invalid("ExpiresAt", "must be in the future")
	case errors.Is(err, billing.ErrNotAPurchase):
		return invalid("Refunds", "must name an entry that added credit to this meter")
	default:
		return fault.In("write to the account", err)
	}
}

const maxReferenceLen = 255

// AddCredit adds credit to an account, open or closed, or takes some back. A
// reference that the account has seen changes nothing, even when calls race on
// several nodes; with another amount or meter it gives a [*ReferenceConflictError]. The
// credit holds on this node when the call returns, and on all others within a
// second.
func (s *Service) AddCredit(ctx context.Context, userID string, req CreditRequest) (*CreditResult, error) {
	var m fieldErrors
	m.checkUserID(userID)
	m.checkSoldOrMoney(s.catalog, "Meter", req.Meter)
	asked := req.entry(&m)
	asked.Actor = audit.Actor(ctx)
	if err := cmp.Or(s.needBooks(), m.err()); err != nil {
		return nil, err
	}

	var result *CreditResult
	_, err := s.changeAccount(ctx, userID, func(ctx context.Context, e *billing.Edit, entry *audit.Entry) error {
		if e.Account == nil {
			return ErrNoAccount
		}
		if err := s.checkSoldTo(e.Account, "Meter", req.Meter); err != nil {
			return err
		}
		before := e.Account.CreditLeft(req.Meter)
		added, repeated, err := e.AddCredit(ctx, asked)
		if err != nil {
			return billingErr(err)
		}
		result = &CreditResult{CreditEntry: *creditEntryOf(added), Repeated: repeated}
		if repeated {
			return nil
		}
		entry.Kind = audit.CreditAdded
		entry.Reason = added.Reason
		entry.Changes = []audit.Change{
			{Field: "reference", To: added.Reference},
			{Field: "meter", To: added.Meter},
			{Field: "applied", To: fmt.Sprint(added.Applied)},
			{Field: "creditLeft", From: fmt.Sprint(before), To: fmt.Sprint(added.Left)},
		}
		if added.Expires != 0 {
			entry.Changes = append(entry.Changes, audit.Change{Field: "expiresAt", To: result.ExpiresAt.Format(time.RFC3339)})
		}
		if added.Refunds != "" {
			entry.Changes = append(entry.Changes, audit.Change{Field: "refunds", To: added.Refunds})
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return result, nil
}

// entry checks the request. Whether its expiry has passed is left to the books, since
// that is no fault in a repeat.
func (req *CreditRequest) entry(m *fieldErrors) billing.Entry {
	entry := billing.Entry{Reference: req.Reference, Meter: req.Meter, Amount: req.Amount, Refunds: req.Refunds, Reason: text.Reason(req.Reason)}
	m.check(req.Amount != 0, "Amount", "must not be zero")
	m.check(req.Amount >= -billing.MaxAmount && req.Amount <= billing.MaxAmount, "Amount", "must be at most 10^15, either way")
	m.checkText("Reference", req.Reference, 1, maxReferenceLen)
	if !req.ExpiresAt.IsZero() {
		entry.Expires = req.ExpiresAt.Unix()
		m.check(req.Amount >= 0, "ExpiresAt", "can be set only with a positive Amount")
		m.check(entry.Expires > 0, "ExpiresAt", "must be in the future")
		m.check(req.ExpiresAt.UTC().Year() <= maxYear, "ExpiresAt", "is too far away; leave it zero for credit that never expires")
	}
	if req.Refunds != "" {
		m.checkText("Refunds", req.Refunds, 1, maxReferenceLen)
		m.check(req.Amount <= 0, "Refunds", "can be set only with a negative Amount")
		m.check(req.Refunds != req.Reference, "Refunds", "must differ from Reference, which names the refund itself")
	}
	return entry
}

func creditEntryOf(e *billing.Entry) *CreditEntry {
	entry := &CreditEntry{
		Reference: e.Reference, Time: e.Time, Meter: e.Meter, Refunds: e.Refunds,
		Amount: e.Amount, Applied: e.Applied, CreditLeft: e.Left, Actor: e.Actor, Reason: e.Reason,
	}
	if e.Expires != 0 {
		entry.ExpiresAt = billing.Time(e.Expires)
	}
	return entry
}

// CreditQuery selects a page of an account's entries of credit.
type CreditQuery struct {
	Cursor string
	Limit  int // default 50, at most 1,000
}

// CreditEntries returns a page of an account's entries of credit, newest first, or
// ErrNoAccount.
func (s *Service) CreditEntries(ctx context.Context, userID string, q CreditQuery) (*Page[CreditEntry], error) {
	var m fieldErrors
	limit := m.pageLimit(q.Limit)
	filter := store.ReferenceFilter{UserID: userID, Kind: billing.CreditKind, Limit: limit + 1}
	m.readCursor(q.Cursor, &filter.Before)
	if err := m.err(); err != nil {
		return nil, err
	}
	if _, err := s.readAccount(ctx, userID, s.Now()); err != nil {
		return nil, err
	}
	found, err := s.books.Entries(ctx, filter)
	if err != nil {
		return nil, fault.In("read entries of credit", err)
	}
	return paginate(found, limit,
		func(e *billing.Entry) (*CreditEntry, error) { return creditEntryOf(e), nil },
		func(e *billing.Entry) string { return cursor(e.Seq) })
}
