package apikey

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/apikey/apikey/internal/audit"
	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/catalog"
	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/price"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/store"
)

// Account puts all of a user's keys on one tier, whose limits and allowances
// they share. It is a copy, so changing it changes nothing in the service.
type Account struct {
	UserID string        `json:"userId"`
	Tier   string        `json:"tier"`
	Status AccountStatus `json:"status"`

	// CycleStart is the time from which the monthly schedule runs, both ways.
	CycleStart time.Time `json:"cycleStart"`

	// Overrides, Allowances and Rates are where the account differs from its tier.
	Overrides  Overrides            `json:"overrides"`
	Allowances map[string]Allowance `json:"allowances"`
	Rates      map[string]Rate      `json:"rates,omitempty"`

	// Caps is the customer's own limits on the whole account.
	Caps Caps `json:"caps,omitzero"`

	// Currency names the money meter of its rates. It is empty if it has none.
	Currency string `json:"currency,omitempty"`

	// Meters is the tier's allowances, with the account's own in their place.
	Meters map[string]Allowance `json:"meters"`

	// Credit is what is left of each meter's credit, as of the last flush.
	Credit map[string]int64 `json:"credit"`

	// Expiring is the part of Credit that expires, the soonest first.
	Expiring []ExpiringCredit `json:"expiring,omitempty"`

	// Statement is that of the open cycle, as of the last flush. Its To is when
	// the account renews. It is nil if the account is closed.
	Statement *Statement `json:"statement,omitempty"`

	CreatedAt time.Time `json:"createdAt"`
	UpdatedAt time.Time `json:"updatedAt"`
	ClosedAt  time.Time `json:"closedAt,omitzero"`
}

// AccountStatus is the state of an account.
type AccountStatus string

// The statuses of an account.
const (
	AccountOpen   AccountStatus = billing.Open
	AccountClosed AccountStatus = billing.Closed // until SetAccount opens it again
)

// ErrNoAccount reports that a user has no account.
var ErrNoAccount = errors.New("apikey: the user has no account")

// AccountRequest describes an account. A field left at its zero value changes
// nothing, so a payment system's event need not know of a negotiated deal.
type AccountRequest struct {
	// Tier is required for a new account.
	Tier string `json:"tier,omitempty"`

	// CycleStart is a time at which the account renews, past or future, and by
	// default the time at which it is made.
	//
	// An existing account keeps its schedule if this is one of its boundaries, or
	// a time at which one of its cycles began. Any other time ends the open cycle
	// now, and starts one with a whole allowance. So do not pass the present time
	// with every event, nor each period's start: pass the subscription's anchor.
	CycleStart time.Time `json:"cycleStart,omitzero"`

	// Trial says that CycleStart is the end of a trial. All the time until then is
	// one cycle with one allowance, however long, and stays one if a later request
	// moves its end. Once CycleStart has passed, Trial changes nothing.
	Trial bool `json:"trial,omitempty"`

	// DryRun returns the account as the request would leave it, and changes nothing.
	// Its Statement shows what the change would cost.
	DryRun bool `json:"-"`

	// FromCycleStart makes the request hold from the start of the open cycle, so
	// that an earlier, higher allowance does not count in it, and all that it has
	// used is priced anew. It is for a downgrade at renewal, which is reported just
	// after the renewal.
	//
	// In case this node's clock is behind, it means the next cycle if that begins
	// within two minutes, at CycleStart, or no later than EventTime.
	FromCycleStart bool `json:"fromCycleStart,omitempty"`

	// EventTime is when the change happened in the payment system, at most a day
	// ahead. The request changes nothing if one with a later EventTime has been
	// applied, or a closing with the same.
	EventTime time.Time `json:"eventTime,omitzero"`

	// Overrides replaces the tier's limits, and Allowances and Rates its allowances
	// and rates by meter. Each is replaced whole, and a pointer to the zero value clears
	// it. All outlast a change of tier, but for Overrides on leaving a Custom one.
	// Within an allowance, [AsTier] leaves one amount to the tier.
	Overrides  *Overrides            `json:"overrides,omitempty"`
	Allowances *map[string]Allowance `json:"allowances,omitempty"`
	Rates      *map[string]Rate      `json:"rates,omitempty"`
}

// SetAccount creates a user's account, changes it, or opens it again, and puts
// all of the user's keys on its tier. Repeating a call changes nothing. It holds
// on this node when it returns, and on all others within a second.
//
// Like all methods for accounts, credit and statements, it needs a Store that
// implements [store.Accounts], and otherwise wraps [errors.ErrUnsupported].
func (s *Service) SetAccount(ctx context.Context, userID string, req AccountRequest) (*Account, error) {
	settings, err := req.settings(s.checker(), userID, s.Now())
	if err := cmp.Or(err, s.needMeters()); err != nil {
		return nil, err
	}
	change := s.changeAccount
	if req.DryRun {
		change = s.previewAccount
	}
	tiers := s.catalog.Tiers
	return change(ctx, userID, func(ctx context.Context, e *billing.Edit, entry *audit.Entry) error {
		switch {
		case e.Account == nil:
			entry.Kind = audit.AccountCreated
		case e.Account.Closed():
			entry.Kind = audit.AccountReopened
		default:
			entry.Kind = audit.AccountUpdated
		}
		leavesCustom := e.Account != nil && tiers[e.Account.Tier].IsCustom() && req.Tier != "" && !tiers[req.Tier].IsCustom()
		if leavesCustom && settings.Overrides == nil {
			settings.Overrides = new(json.RawMessage)
		}
		if err := e.Set(ctx, settings); err != nil || e.Account.Closed() {
			return err
		}
		if e.Account.Tier == "" {
			return invalid("Tier", "is required for a new account")
		}
		if tiers[e.Account.Tier].IsCustom() && !decodeLimits[Overrides](e.Account.Overrides).setsLimit() {
			return invalid("Overrides", customRule)
		}
		if own, theirs := e.Account.Rates.Currency(), tiers[e.Account.Tier].Currency(); own != theirs && own != "" && theirs != "" {
			return invalid("Rates", "are in "+own+", and those of the tier are in "+theirs+"; an account has one currency")
		}
		if req.Allowances == nil {
			return nil
		}
		return s.checkSoldTo(e.Account, "Allowances", slices.Sorted(maps.Keys(*req.Allowances))...)
	})
}

// settings checks the request.
func (req *AccountRequest) settings(m *checker, userID string, now time.Time) (billing.Settings, error) {
	settings := billing.Settings{Tier: req.Tier, CycleStart: req.CycleStart, Trial: req.Trial, FromCycleStart: req.FromCycleStart, EventTime: req.EventTime}
	m.checkUserID(userID)
	m.checkStoreHolds(m.store, "UserID", userID)
	if req.Tier != "" {
		m.note("Tier", m.catalog.CheckTier(req.Tier))
	}
	// Zero seconds is what a payment system's missing field turns into.
	plausible := req.CycleStart.Unix() > 0 && req.CycleStart.UTC().Year() <= maxYear
	m.check(req.CycleStart.IsZero() || plausible, "CycleStart", fmt.Sprintf("must be after the start of 1970, and in %d at the latest", maxYear))
	m.check(!req.Trial || !req.CycleStart.IsZero(), "CycleStart", "is required with Trial, as the trial's end")
	m.checkEventTime(req.EventTime, now)
	if req.Overrides != nil {
		settings.Overrides = new(m.overrides(m.catalog, *req.Overrides))
		m.check(len(req.Overrides.Entitlements) == 0, "Overrides.Entitlements", "can be set only for a key")
	}
	if req.Allowances != nil && m.checkListLen("Allowances", len(*req.Allowances)) {
		m.checkAllowances("Allowances", *req.Allowances, AsTier)
		for _, meter := range slices.Sorted(maps.Keys(*req.Allowances)) {
			m.checkSoldOrMoney(m.catalog, "Allowances", meter)
		}
		settings.Allowances = new(storedAllowances(*req.Allowances))
	}
	if req.Rates != nil {
		m.checkRates("Rates", *req.Rates, m.catalog.IsMoney)
		for _, meter := range slices.Sorted(maps.Keys(*req.Rates)) {
			m.note("Rates", m.catalog.CheckSold(meter))
		}
		settings.Rates = new(storedRates(*req.Rates))
	}
	return settings, m.err()
}

// checkSoldOrMoney lets any currency pass, since an account's own rates may be in it.
// checkSoldTo does the rest, once the account is at hand.
func (m *fieldErrors) checkSoldOrMoney(c *catalog.Catalog, field, meter string) {
	if !price.IsCurrency(meter) {
		m.note(field, c.CheckSold(meter))
	}
}

func (s *Service) checkSoldTo(a *billing.Account, field string, meters ...string) error {
	var m fieldErrors
	for _, meter := range meters {
		if meter != a.Currency() {
			m.note(field, s.catalog.CheckSold(meter))
		}
	}
	return m.err()
}

// SetAccountCaps replaces the limits that a customer puts on their whole account, in
// requests, units or money. The zero Caps removes them. A cap applies to what the
// account has used so far, refuses with 429, and outlasts a change of tier. It is safe
// to let customers call this for their own account.
func (s *Service) SetAccountCaps(ctx context.Context, userID string, caps Caps) (*Account, error) {
	var m fieldErrors
	m.checkUserID(userID)
	m.checkListLen("Caps.Named", len(caps.Named))
	if err := m.err(); err != nil {
		return nil, err
	}
	return s.changeAccount(ctx, userID, func(_ context.Context, e *billing.Edit, entry *audit.Entry) error {
		if e.Account == nil {
			return ErrNoAccount
		}
		var m fieldErrors
		e.Account.Caps = encodeLimits(caps)
		m.checkStoredLimits(s.catalog, "Caps.", e.Account.Caps, e.Account.Currency())
		entry.Kind = audit.AccountUpdated
		return m.err()
	})
}

// checkEventTime refuses a time far ahead, since it would outrank all events to come.
func (m *fieldErrors) checkEventTime(t, now time.Time) {
	plausible := t.Unix() > 0 && t.Sub(now) <= day
	m.check(t.IsZero() || plausible, "EventTime", "must be from 1970 to a day from now")
}

// CloseAccountRequest describes the closing of an account.
type CloseAccountRequest struct {
	// EventTime is as in [AccountRequest].
	EventTime time.Time `json:"eventTime,omitzero"`

	// Reason is for the audit log, and is cut to 1,000 bytes.
	Reason string `json:"reason,omitempty"`
}

// CloseAccount ends an account's cycle, which gets a last statement. The user's
// keys are refused with ReasonAccountRequired until [Service.SetAccount] opens
// the account again, with its credit. Closing it again changes nothing.
//
// A user without an account gives ErrNoAccount, unless the request has an
// EventTime. It may then have overtaken the event that opens the account, so the
// user gets a closed one, without a tier.
func (s *Service) CloseAccount(ctx context.Context, userID string, req CloseAccountRequest) (*Account, error) {
	var m fieldErrors
	m.checkUserID(userID)
	m.checkEventTime(req.EventTime, s.Now())
	if err := m.err(); err != nil {
		return nil, err
	}
	return s.changeAccount(ctx, userID, func(_ context.Context, e *billing.Edit, entry *audit.Entry) error {
		if e.Account == nil && req.EventTime.IsZero() {
			return ErrNoAccount
		}
		e.Close(req.EventTime)
		entry.Kind = audit.AccountClosed
		entry.Reason = text.Reason(req.Reason)
		return nil
	})
}

// DeleteAccount removes an account with its credit and all its statements, also
// those that a billing job has not read yet. The user's keys stay on their tier,
// and work as the keys of any user without an account do. On a Custom tier, each
// key that has no limits of its own gets those that the account had.
func (s *Service) DeleteAccount(ctx context.Context, userID string) error {
	if err := checkUserID(userID); err != nil {
		return err
	}
	var accountID string
	_, err := s.changeAccount(ctx, userID, func(_ context.Context, e *billing.Edit, entry *audit.Entry) error {
		if e.Account == nil {
			return ErrNoAccount
		}
		accountID = e.Account.ID
		e.Delete()
		entry.Kind = audit.AccountDeleted
		return nil
	})
	if err != nil {
		return err
	}
	// No later call could name these counters, so a failure is only logged.
	live, test := limit.AccountSubject(userID, accountID, false), limit.AccountSubject(userID, accountID, true)
	if err := s.limiter.Forget(ctx, live, test); err != nil {
		s.cfg.Logger.Warn("apikey: a deleted account's counters stay in the cache until they expire", "error", err)
	}
	return nil
}

// changeAccount is the only way in which a caller changes an account. It stores
// what edit does with the user's keys brought into line, all or nothing. The audit
// entry that edit begins is completed and logged, if anything changed.
func (s *Service) changeAccount(ctx context.Context, userID string, edit func(context.Context, *billing.Edit, *audit.Entry) error) (*Account, error) {
	if err := cmp.Or(s.needBooks(), s.keys.Writable()); err != nil {
		return nil, err
	}
	var account *Account
	var refusal error
	var keyIDs []string
	err := s.books.Change(ctx, userID, func(ctx context.Context, e *billing.Edit) (err error) {
		before := audit.AccountFields(e.Account, e.Now)
		existing := e.Account
		var entry audit.Entry
		refusal = edit(ctx, e, &entry)
		if refusal != nil {
			return refusal
		}
		entry.Changes = append(entry.Changes, audit.AccountFields(e.Account, e.Now).Since(before)...)
		keyIDs, err = s.keys.FollowAccount(ctx, e, &entry, func(k *record.Key) {
			if e.Write.Delete && s.catalog.Tiers[k.Tier].IsCustom() {
				inheritLimits(k, existing)
			}
		})
		return err
	}, func(a *billing.Account, now time.Time) { account = accountOf(s.catalog, a, now) })
	if err != nil {
		return nil, cmp.Or(refusal, upgradeErr(err), fault.In("change the account", err))
	}
	// A call that changed nothing may repeat another node's, of which this node
	// has not heard yet. It must hold here all the same.
	s.table.Invalidate(keyIDs)
	return account, nil
}

var errDryRun = errors.New("a dry run stores nothing")

// previewAccount is changeAccount, but gives the change up before it is stored.
func (s *Service) previewAccount(ctx context.Context, userID string, edit func(context.Context, *billing.Edit, *audit.Entry) error) (*Account, error) {
	var account *Account
	_, err := s.changeAccount(ctx, userID, func(ctx context.Context, e *billing.Edit, entry *audit.Entry) error {
		if err := edit(ctx, e, entry); err != nil {
			return err
		}
		account = accountOf(s.catalog, e.Account, e.Now)
		return errDryRun
	})
	if !errors.Is(err, errDryRun) {
		return nil, err
	}
	return account, nil
}

// inheritLimits gives a key the limits of its deleted account, unless it has its own.
func inheritLimits(k *record.Key, deleted *billing.Account) {
	own := overridesOf(k)
	if own.setsLimit() {
		return
	}
	inherited := decodeLimits[Overrides](deleted.Overrides)
	inherited.Entitlements = own.Entitlements
	if inherited.Named == nil {
		inherited.Named = map[string]Quota{}
	}
	maps.Copy(inherited.Named, own.Named) // the key's caps on meters stay
	k.Overrides = encodeLimits(inherited)
}

// GetAccount returns a user's account, or ErrNoAccount.
func (s *Service) GetAccount(ctx context.Context, userID string) (*Account, error) {
	now := s.Now()
	a, err := s.readAccount(ctx, userID, now)
	if err != nil {
		return nil, err
	}
	return accountOf(s.catalog, a, now), nil
}

func (s *Service) readAccount(ctx context.Context, userID string, now time.Time) (*billing.Account, error) {
	if err := cmp.Or(s.needBooks(), checkUserID(userID)); err != nil {
		return nil, err
	}
	found, err := s.books.Accounts(ctx, store.AccountFilter{UserIDs: []string{userID}}, now)
	if err != nil {
		return nil, fault.In("read the account", err)
	}
	if len(found) == 0 {
		return nil, ErrNoAccount
	}
	return found[0], nil
}

func accountOf(c *catalog.Catalog, a *billing.Account, now time.Time) *Account {
	account := &Account{
		UserID:     a.UserID,
		Tier:       a.Tier,
		Status:     AccountStatus(a.Status()),
		CycleStart: billing.Time(int64(a.Schedule)),
		Overrides:  decodeLimits[Overrides](a.Overrides),
		Allowances: publicAllowances(a.Allowances),
		Caps:       decodeLimits[Caps](a.Caps),
		Currency:   a.Currency(),
		Meters:     publicAllowances(a.AllowancesOn(c.Allowances)),
		Credit:     make(map[string]int64),
		CreatedAt:  a.Created,
		UpdatedAt:  a.Updated,
		ClosedAt:   a.ClosedAt,
	}
	if len(a.Rates) > 0 {
		account.Rates = collect.MapValues(a.Rates, rateOf)
	}
	credit, expiring := a.Credit()
	maps.Copy(account.Credit, credit)
	for _, e := range expiring {
		account.Expiring = append(account.Expiring, ExpiringCredit{Reference: e.Reference, Meter: e.Meter, Left: e.Left, ExpiresAt: billing.Time(e.Expires)})
	}
	if open := a.OpenStatement(now); open != nil {
		account.Statement = statementOf(open)
	}
	return account
}
