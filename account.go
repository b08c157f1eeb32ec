package apikey

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/store"
)

// Account puts all of a user's keys on one tier, whose limits and allowances
// they share. Changing it changes nothing in the service.
type Account struct {
	UserID string        `json:"userId"`
	Tier   string        `json:"tier"`
	Status AccountStatus `json:"status"`

	// CycleStart is the time from which the monthly schedule runs, both ways.
	CycleStart time.Time `json:"cycleStart"`

	// Overrides and Allowances are where the account differs from its tier.
	Overrides  Overrides            `json:"overrides"`
	Allowances map[string]Allowance `json:"allowances"`

	// Meters is the tier's allowances, with the account's own in their place.
	Meters map[string]Allowance `json:"meters"`

	// Credit is what is left of each meter's credit, as of the last flush.
	Credit map[string]int64 `json:"credit"`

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
	AccountOpen   AccountStatus = "open"
	AccountClosed AccountStatus = "closed" // until SetAccount opens it again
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
	// with every event.
	CycleStart time.Time `json:"cycleStart,omitzero"`

	// FromCycleStart makes the request hold from the start of the open cycle, so
	// that an earlier, higher allowance does not count in it. It is for a
	// downgrade at renewal, which is reported just after the renewal.
	FromCycleStart bool `json:"fromCycleStart,omitempty"`

	// EventTime is when the change happened in the payment system, at most a day
	// ahead. The request changes nothing if one with a later EventTime has been
	// applied, or a closing with the same.
	EventTime time.Time `json:"eventTime,omitzero"`

	// Overrides replaces the tier's limits, and Allowances its allowances by
	// meter. Each is replaced whole, and a pointer to the zero value clears it.
	// Both outlast a change of tier, but for Overrides on leaving a Custom one.
	Overrides  *Overrides            `json:"overrides,omitempty"`
	Allowances *map[string]Allowance `json:"allowances,omitempty"`
}

// SetAccount creates a user's account, changes it, or opens it again, and puts
// all of the user's keys on its tier. Repeating a call changes nothing. It holds
// on this node when it returns, and on all others within a second.
//
// Like all methods for accounts, credit and statements, it needs a Store that
// implements [store.Accounts], and otherwise wraps [errors.ErrUnsupported].
func (s *Service) SetAccount(ctx context.Context, userID string, req AccountRequest) (*Account, error) {
	settings, err := s.accountSettings(userID, &req)
	if err != nil {
		return nil, err
	}
	if err := s.needAccountCache(); err != nil {
		return nil, err
	}
	return s.changeAccount(ctx, userID, func(ctx context.Context, e *billing.Edit) (AuditEntry, error) {
		entry := AuditEntry{Kind: AuditAccountUpdated}
		switch {
		case e.Account == nil:
			entry.Kind = AuditAccountCreated
		case e.Account.Closed():
			entry.Kind = AuditAccountReopened
		}
		if s.leavesCustomTier(e.Account, req.Tier) && settings.Overrides == nil {
			settings.Overrides = new(json.RawMessage)
		}
		if err := e.Set(ctx, settings); err != nil || e.Account.Closed() {
			return entry, err
		}
		if e.Account.Tier == "" {
			return entry, invalid("Tier", "is required for a new account")
		}
		if t := s.catalog.tiers[e.Account.Tier]; t != nil && t.Custom && !decodeLimits[Overrides](e.Account.Overrides).setsLimit() {
			return entry, invalid("Overrides", customRule)
		}
		return entry, nil
	})
}

// accountSettings checks a request.
func (s *Service) accountSettings(userID string, req *AccountRequest) (billing.Settings, error) {
	settings := billing.Settings{Tier: req.Tier, CycleStart: req.CycleStart, FromCycleStart: req.FromCycleStart, EventTime: req.EventTime}
	var m fieldErrors
	m.checkUserID(userID)
	m.checkStoreHolds(s.cfg.Store, "UserID", userID)
	if req.Tier != "" && s.catalog.tiers[req.Tier] == nil {
		m.add("Tier", s.catalog.unknownTier(req.Tier))
	}
	// Zero seconds is what a payment system's missing field turns into.
	plausible := req.CycleStart.Unix() > 0 && req.CycleStart.UTC().Year() <= maxYear
	m.check(req.CycleStart.IsZero() || plausible, "CycleStart", fmt.Sprintf("must be after the start of 1970, and in %d at the latest", maxYear))
	m.checkEventTime(req.EventTime, s.Now())
	if req.Overrides != nil {
		settings.Overrides = new(m.overrides(s.catalog, *req.Overrides))
		m.check(len(req.Overrides.Entitlements) == 0, "Overrides.Entitlements", "can be set only for a key")
	}
	if req.Allowances != nil && m.checkListLen("Allowances", len(*req.Allowances)) {
		m.checkAllowances("Allowances", *req.Allowances)
		for _, meter := range slices.Sorted(maps.Keys(*req.Allowances)) {
			m.checkSold(s.catalog, "Allowances", meter)
		}
		settings.Allowances = new(storedAllowances(*req.Allowances))
	}
	return settings, m.err()
}

// checkEventTime refuses a time far ahead, since it would outrank all events to come.
func (m *fieldErrors) checkEventTime(t, now time.Time) {
	plausible := t.Unix() > 0 && t.Sub(now) <= day
	m.check(t.IsZero() || plausible, "EventTime", "must be from 1970 to a day from now")
}

func (s *Service) leavesCustomTier(a *billing.Account, tier string) bool {
	if a == nil {
		return false
	}
	from, to := s.catalog.tiers[a.Tier], s.catalog.tiers[tier]
	return from != nil && from.Custom && to != nil && !to.Custom
}

// CloseRequest describes the closing of an account.
type CloseRequest struct {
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
func (s *Service) CloseAccount(ctx context.Context, userID string, req CloseRequest) (*Account, error) {
	var m fieldErrors
	m.checkUserID(userID)
	m.checkEventTime(req.EventTime, s.Now())
	if err := m.err(); err != nil {
		return nil, err
	}
	return s.changeAccount(ctx, userID, func(_ context.Context, e *billing.Edit) (AuditEntry, error) {
		if e.Account == nil && req.EventTime.IsZero() {
			return AuditEntry{}, ErrNoAccount
		}
		e.Close(req.EventTime)
		return AuditEntry{Kind: AuditAccountClosed, Reason: cleanReason(req.Reason)}, nil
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
	_, err := s.changeAccount(ctx, userID, func(_ context.Context, e *billing.Edit) (AuditEntry, error) {
		if e.Account == nil {
			return AuditEntry{}, ErrNoAccount
		}
		accountID = e.Account.ID
		e.Delete()
		return AuditEntry{Kind: AuditAccountDeleted}, nil
	})
	if err == nil {
		s.forgetAccount(ctx, userID, accountID)
	}
	return err
}

// changeAccount is the only way in which a caller changes an account. It stores
// what edit does with the user's keys brought into line, all or nothing. The
// entry that edit returns is completed and logged, if anything changed.
func (s *Service) changeAccount(ctx context.Context, userID string, edit func(context.Context, *billing.Edit) (AuditEntry, error)) (*Account, error) {
	if err := s.needBooks(); err != nil {
		return nil, err
	}
	if s.closed.Load() {
		return nil, ErrClosed
	}
	var account *Account
	var refusal error
	var keyIDs []string
	err := s.books.Change(ctx, userID, func(ctx context.Context, e *billing.Edit) (err error) {
		before := auditedAccountFields(e.Account, e.Now)
		existing := e.Account
		var entry AuditEntry
		entry, refusal = edit(ctx, e)
		if refusal != nil {
			return refusal
		}
		entry.Changes = append(entry.Changes, changedFields(before, auditedAccountFields(e.Account, e.Now))...)
		if err := s.auditAccount(ctx, e, &entry); err != nil {
			return err
		}
		keyIDs, err = s.alignKeys(ctx, e, existing)
		return err
	}, func(a *billing.Account, now time.Time) { account = s.accountOf(a, now) })
	if err != nil {
		return nil, cmp.Or(refusal, failed("change the account", err))
	}
	// A call that changed nothing may repeat another node's, of which this node
	// has not heard yet. It must hold here all the same.
	s.table.Invalidate(keyIDs)
	return account, nil
}

func (s *Service) auditAccount(ctx context.Context, e *billing.Edit, entry *AuditEntry) error {
	if len(entry.Changes) == 0 {
		return nil
	}
	entry.ID = newID("evt_")
	entry.Time = e.Now
	entry.UserID = e.Write.UserID
	entry.Actor = actorFrom(ctx)
	stored, err := s.sealAudit(entry)
	e.Write.Audit = append(e.Write.Audit, stored)
	return err
}

// auditedAccountFields lists the same fields for any account, and for none.
func auditedAccountFields(a *billing.Account, now time.Time) []Change {
	var status, tier, cycleStart, overrides, allowances, included string
	if a != nil {
		status = string(accountStatus(a))
		tier = a.Tier
		cycleStart = billing.Time(int64(a.Schedule)).Format(time.RFC3339)
		overrides = string(a.Overrides)
		allowances = jsonText(a.Allowances)
		if open := a.OpenStatement(now); open != nil {
			included = jsonText(open.Allowances())
		}
	}
	return []Change{
		{Field: "status", To: status},
		{Field: "tier", To: tier},
		{Field: "cycleStart", To: cycleStart},
		{Field: "overrides", To: overrides},
		{Field: "allowances", To: allowances},
		{Field: "cycleAllowance", To: included},
	}
}

func jsonText[V any](byMeter map[string]V) string {
	if len(byMeter) == 0 {
		return ""
	}
	encoded, _ := json.Marshal(byMeter) // It holds only numbers.
	return string(encoded)
}

// alignKeys puts the user's keys on the account's tier and marks them as an
// account's, or takes the mark off if there is none. Grants stay as they are, and
// the tier's MaxKeys does not stand in the way. Existing is the account that the
// edit began with, if any. It returns the IDs of the keys that may yet work.
func (s *Service) alignKeys(ctx context.Context, e *billing.Edit, existing *billing.Account) ([]string, error) {
	tx := &transaction{svc: s, reader: e.Reader, now: e.Now, uncapped: true}
	drafts, err := tx.open(ctx, store.KeyFilter{UserID: e.Write.UserID, States: unrevoked})
	if err != nil {
		return nil, err
	}
	for _, d := range drafts {
		d.Account = e.Account != nil
		d.audit.Kind = AuditUpdated
		if d.Account && e.Account.Tier != "" && e.Account.Tier != d.Tier {
			d.Tier = e.Account.Tier
			d.audit.Kind = AuditTierChanged
		}
		if e.Write.Delete {
			s.inheritLimits(d.Key, existing)
		}
		if err := tx.save(ctx, d); err != nil {
			return nil, err
		}
	}
	e.Write.Keys = tx.writes
	return mapSlice(drafts, func(d *draft) string { return d.ID }), nil
}

// inheritLimits gives a key the limits of its deleted account, if it is on a Custom
// tier and would otherwise have none.
func (s *Service) inheritLimits(k *record.Key, deleted *billing.Account) {
	own := overridesOf(k)
	if t := s.catalog.tiers[k.Tier]; t == nil || !t.Custom || own.setsLimit() {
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

// joinAccount puts a new key on the account of its user, if there is one.
func (tx *transaction) joinAccount(ctx context.Context, k *record.Key) error {
	reader, hasAccounts := tx.reader.(store.AccountReader)
	if !hasAccounts {
		return nil
	}
	if tx.accountTiers == nil {
		// One read serves all the users of an import's batch.
		found, err := reader.Accounts(ctx, store.AccountFilter{UserIDs: tx.userIDs, OmitCounters: true})
		if err != nil {
			return failed("read accounts", err)
		}
		tx.accountTiers = make(map[string]string, len(found))
		for i := range found {
			tx.accountTiers[found[i].UserID] = found[i].Tier
		}
	}
	tier, found := tx.accountTiers[k.UserID]
	k.Account = found
	k.Tier = cmp.Or(tier, k.Tier)
	return nil
}

// GetAccount returns a user's account, or ErrNoAccount.
func (s *Service) GetAccount(ctx context.Context, userID string) (*Account, error) {
	now := s.Now()
	a, err := s.readAccount(ctx, userID, now)
	if err != nil {
		return nil, err
	}
	return s.accountOf(a, now), nil
}

func (s *Service) readAccount(ctx context.Context, userID string, now time.Time) (*billing.Account, error) {
	if err := cmp.Or(s.needBooks(), checkUserID(userID)); err != nil {
		return nil, err
	}
	found, err := s.books.Accounts(ctx, store.AccountFilter{UserIDs: []string{userID}}, now)
	if err != nil {
		return nil, failed("read the account", err)
	}
	if len(found) == 0 {
		return nil, ErrNoAccount
	}
	return found[0], nil
}

func (s *Service) accountOf(a *billing.Account, now time.Time) *Account {
	account := &Account{
		UserID:     a.UserID,
		Tier:       a.Tier,
		Status:     accountStatus(a),
		CycleStart: billing.Time(int64(a.Schedule)),
		Overrides:  decodeLimits[Overrides](a.Overrides),
		Allowances: publicAllowances(a.Allowances),
		Meters:     publicAllowances(a.AllowancesOn(s.catalog.allowances)),
		Credit:     make(map[string]int64),
		CreatedAt:  a.Created,
		UpdatedAt:  a.Updated,
		ClosedAt:   a.ClosedAt,
	}
	maps.Copy(account.Credit, a.CreditLeft())
	if open := a.OpenStatement(now); open != nil {
		account.Statement = statementOf(open)
	}
	return account
}

func accountStatus(a *billing.Account) AccountStatus {
	if a.Closed() {
		return AccountClosed
	}
	return AccountOpen
}

// AccountOrder is an order in which accounts are listed.
type AccountOrder string

// The orders. All but the first are rankings of the accounts that have use in
// their open cycle, as of the last flush. A ranking has one page.
const (
	AccountsByUserID   AccountOrder = "user"     // byte for byte, rising
	AccountsByRequests AccountOrder = "requests" // by Statement.Requests, the busiest first
	AccountsByShare    AccountOrder = "share"    // by Statement.Share, the highest first
)

// AccountQuery selects accounts. Fields left empty do not filter.
type AccountQuery struct {
	UserIDPrefix string // how the user's ID begins, in the same letter case
	Tier         string
	Status       AccountStatus

	// MinShare keeps the accounts whose [Statement.Share] is at least this: 0.8
	// finds those near their allowance, and those over it.
	MinShare float64

	Order  AccountOrder // default AccountsByUserID
	Cursor string
	Limit  int // default 50, at most 1,000
}

// ListAccounts returns a page of accounts.
func (s *Service) ListAccounts(ctx context.Context, q AccountQuery) (*Page[Account], error) {
	if err := s.needBooks(); err != nil {
		return nil, err
	}
	now := s.Now()
	var m fieldErrors
	limit := m.pageLimit(q.Limit)
	filter := m.accountFilter(&q, now)
	if err := m.err(); err != nil {
		return nil, err
	}
	filter.Limit = limit
	if filter.Order == store.OrderByUserID {
		filter.Limit++ // to learn whether there is another page
	}
	found, err := s.books.Accounts(ctx, filter, now)
	if err != nil {
		return nil, failed("read accounts", err)
	}
	return paginate(found, limit,
		func(a **billing.Account) (*Account, error) { return s.accountOf(*a, now), nil },
		func(a **billing.Account) string { return base64.RawURLEncoding.EncodeToString([]byte((*a).UserID)) })
}

var accountOrders = map[AccountOrder]store.AccountOrder{
	AccountsByUserID:   store.OrderByUserID,
	AccountsByRequests: store.OrderByRequests,
	AccountsByShare:    store.OrderByFullness,
}

func (m *fieldErrors) accountFilter(q *AccountQuery, now time.Time) store.AccountFilter {
	filter := store.AccountFilter{UserIDPrefix: m.filterText("UserIDPrefix", q.UserIDPrefix), Tier: m.filterText("Tier", q.Tier)}
	m.check(q.Status == "" || q.Status == AccountOpen || q.Status == AccountClosed, "Status", "must be open or closed")
	if q.Status != "" {
		filter.Closed = new(q.Status == AccountClosed)
	}

	order, known := accountOrders[cmp.Or(q.Order, AccountsByUserID)]
	m.check(known, "Order", "must be user, requests or share")
	m.check(q.MinShare >= 0 && q.MinShare <= billing.MaxShare, "MinShare", "must be from 0 to "+strconv.Itoa(billing.MaxShare))
	filter.Order = order
	filter.MinFullness = billing.Fullness(q.MinShare)
	if order != store.OrderByUserID || q.MinShare > 0 {
		filter.RankedAt = now
	}

	if q.Cursor != "" {
		after, err := base64.RawURLEncoding.DecodeString(text.Head(q.Cursor, 2*maxFilterLen))
		filter.AfterUserID = string(after)
		m.check(err == nil && text.Storable(filter.AfterUserID) && order == store.OrderByUserID, "Cursor", "is not a NextCursor of this list")
	}
	return filter
}
