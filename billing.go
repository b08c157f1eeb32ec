package apikey

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/apikey/apikey/internal/audit"
	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/counter"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/store"
)

// Allowance is what an account may use of one meter in one cycle: Included
// first, then its credit, then Overage. Zero is none. Each is at most 10^15, or
// Unlimited.
type Allowance struct {
	Included int64 `json:"included"`
	Overage  int64 `json:"overage"`

	// Test is for the account's test keys, which are never billed.
	Test int64 `json:"test"`
}

// Unlimited is an amount of an [Allowance] that is never used up.
const Unlimited int64 = 1<<63 - 1

// BillingConfig describes statements, alerts about credit, and when units are stored.
type BillingConfig struct {
	// FinalAfter is how long after the end of a cycle [Service.Maintain] makes its
	// statement final. Units that arrive later are billed in the next. Default 15
	// minutes; at most 7 days.
	FinalAfter time.Duration

	// LowCredit is the share of a meter's credit, as it stood after its last
	// entry, at which the credit counts as low. Default 0.2.
	LowCredit float64

	// Durable stores a request's units before its client has the whole answer, and
	// before [Result.Finish] returns, so that no kill can lose them. Requests that end
	// together share one commit. Without it, units are stored within half a second.
	//
	// While the store cannot be written, new requests for a meter that is sold get 503.
	// Those that are running wait at most StoreTimeout, and are then answered with
	// their units still in memory.
	Durable bool
}

const maxFinalAfter = 7 * day

func (c BillingConfig) withDefaults() BillingConfig {
	c.FinalAfter = cmp.Or(c.FinalAfter, 15*time.Minute)
	c.LowCredit = cmp.Or(c.LowCredit, 0.2)
	return c
}

func (m *fieldErrors) checkBilling(c *Config) {
	m.check(c.Billing.FinalAfter > 0 && c.Billing.FinalAfter <= maxFinalAfter, "Billing.FinalAfter", "must be above zero and at most 7 days")
	m.checkShare("Billing.LowCredit", c.Billing.LowCredit)
	sells := slices.ContainsFunc(c.Tiers, func(t Tier) bool { return len(t.Meters) > 0 })
	if _, hasAccounts := c.Store.(store.Accounts); sells && c.Store != nil {
		m.check(hasAccounts, "Store", "must implement store.Accounts, since a tier has Meters")
	}
	m.checkCache(c.Cache, c.Tiers)
}

func (m *fieldErrors) checkAllowances(path string, allowances map[string]Allowance) {
	for _, meter := range slices.Sorted(maps.Keys(allowances)) {
		field := path + "[" + text.Quote(meter) + "]"
		m.check(text.IsName(meter), field, text.NameRule)
		checkAmount := func(name string, n int64) {
			inRange := n >= 0 && n <= billing.MaxAmount
			m.check(inRange || n == Unlimited, field+"."+name, "must be from 0 to 10^15, or Unlimited")
		}
		checkAmount("Included", allowances[meter].Included)
		checkAmount("Overage", allowances[meter].Overage)
		checkAmount("Test", allowances[meter].Test)
	}
}

func storedAllowances(allowances map[string]Allowance) map[string]billing.Allowance {
	stored := make(map[string]billing.Allowance, len(allowances))
	for meter, allowance := range allowances {
		stored[meter] = billing.Allowance(allowance)
	}
	return stored
}

func publicAllowances(stored map[string]billing.Allowance) map[string]Allowance {
	allowances := make(map[string]Allowance, len(stored))
	for meter, allowance := range stored {
		allowances[meter] = Allowance(allowance)
	}
	return allowances
}

// needBooks returns an error unless the store keeps accounts.
func (s *Service) needBooks() error {
	if s.books == nil {
		return billing.ErrUnsupported
	}
	return nil
}

// needMeters returns an error unless both back ends can keep accounts.
func (s *Service) needMeters() error {
	if !s.catalog.CanMeter {
		return fmt.Errorf("apikey: %w", limit.ErrNoMeters)
	}
	return s.needBooks()
}

// Balance is what an account has used and has left in its open cycle.
type Balance struct {
	From time.Time `json:"from"`
	To   time.Time `json:"to"` // when it renews

	// Meters has every meter that some tier sells.
	Meters map[string]MeterBalance `json:"meters"`
}

// MeterBalance is one meter of a [Balance].
type MeterBalance struct {
	Used int64 `json:"used"`
	Held int64 `json:"held"` // by running requests

	// Allowance is what the cycle includes. For test keys it is [Allowance].Test.
	Allowance  int64 `json:"allowance"`
	CreditLeft int64 `json:"creditLeft"`

	// Remaining is what may still be used of the allowance, the credit and the
	// overage together, of which Held is a part. It may be [Unlimited].
	Remaining int64 `json:"remaining"`
}

// Balance reads the counters of an account's live keys, or of its test keys, and
// spends nothing. Unlike a [Statement], it does not wait for a flush.
func (s *Service) Balance(ctx context.Context, userID string, environment Environment) (*Balance, error) {
	key, err := s.loadAccountLimits(ctx, userID, environment)
	if err != nil {
		return nil, err
	}
	leave, err := s.inFlight.Hold()
	if err != nil {
		return nil, err
	}
	defer leave()
	counters, terms, err := s.limiter.Allowances(ctx, key, s.catalog.Sold, s.Now())
	if err != nil {
		return nil, fault.In("read the balance", err)
	}
	balance := &Balance{From: terms.From, To: terms.To, Meters: map[string]MeterBalance{}}
	for i, meter := range s.catalog.Sold {
		available := terms.Meters[meter]
		if environment == Test {
			available = billing.Available{Included: available.Test}
		}
		balance.Meters[meter] = balanceOf(available, &counters[i])
	}
	return balance, nil
}

func balanceOf(available billing.Available, reading *counter.Reading) MeterBalance {
	used := reading.Used
	b := MeterBalance{
		Used:       used,
		Held:       reading.Held,
		Allowance:  available.Included,
		CreditLeft: available.Credit - limit.CreditUsed(available, used),
		Remaining:  available.Live(),
	}
	if b.Remaining != Unlimited {
		b.Remaining = max(0, b.Remaining-used)
	}
	return b
}

// CreditRequest describes an entry of credit: units of one meter that were bought
// in advance, and last across cycles.
type CreditRequest struct {
	Meter string `json:"meter"`

	// Amount is not zero, and at most 10^15 either way. A negative one takes
	// credit back, up to what is left.
	Amount int64 `json:"amount"`

	// Reference tells the entry from all others of the account, as an order's
	// number does. It has 1 to 255 characters.
	Reference string `json:"reference"`

	// Reason is a note for operators, and is cut to 1,000 bytes.
	Reason string `json:"reason,omitempty"`
}

// CreditEntry is one addition of credit, or one taking back.
type CreditEntry struct {
	Reference string    `json:"reference"`
	Time      time.Time `json:"time"`
	Meter     string    `json:"meter"`

	// Amount is what was asked for, and Applied what the credit changed by. They
	// differ if more was to be taken back than was left.
	Amount  int64 `json:"amount"`
	Applied int64 `json:"applied"`

	// CreditLeft is the meter's credit just after the entry. It is less than was
	// added if the entry covered overage.
	CreditLeft int64 `json:"creditLeft"`

	Actor  string `json:"actor"`
	Reason string `json:"reason,omitempty"`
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
	if errors.Is(err, billing.ErrTooMuchCredit) {
		return invalid("Amount", "would take the meter's credit past 10^15")
	}
	return fault.In("write to the account", err)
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
	m.note("Meter", s.catalog.CheckSold(req.Meter))
	m.check(req.Amount != 0, "Amount", "must not be zero")
	m.check(req.Amount >= -billing.MaxAmount && req.Amount <= billing.MaxAmount, "Amount", "must be at most 10^15, either way")
	m.checkText("Reference", req.Reference, 1, maxReferenceLen)
	if err := cmp.Or(s.needBooks(), m.err()); err != nil {
		return nil, err
	}
	asked := billing.Entry{Reference: req.Reference, Meter: req.Meter, Amount: req.Amount, Actor: audit.Actor(ctx), Reason: text.Reason(req.Reason)}

	var result *CreditResult
	_, err := s.changeAccount(ctx, userID, func(ctx context.Context, e *billing.Edit, entry *audit.Entry) error {
		if e.Account == nil {
			return ErrNoAccount
		}
		before := e.Account.CreditLeft()[req.Meter]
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
		return nil
	})
	if err != nil {
		return nil, err
	}
	return result, nil
}

func creditEntryOf(e *billing.Entry) *CreditEntry {
	return &CreditEntry{
		Reference: e.Reference, Time: e.Time, Meter: e.Meter,
		Amount: e.Amount, Applied: e.Applied, CreditLeft: e.Left, Actor: e.Actor, Reason: e.Reason,
	}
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
