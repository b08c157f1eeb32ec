package apikey

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/outbox"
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

// BillingConfig describes statements, and alerts about credit.
type BillingConfig struct {
	// FinalAfter is how long after the end of a cycle [Service.Maintain] makes its
	// statement final. Units that arrive later are billed in the next. Default 15
	// minutes; at most 7 days.
	FinalAfter time.Duration

	// LowCredit is the share of a meter's credit, as it stood after its last
	// entry, at which the credit counts as low. Default 0.2.
	LowCredit float64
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
		field := path + "[" + quote(meter) + "]"
		m.check(isName(meter), field, nameRule)
		checkAmount := func(name string, n int64) {
			inRange := n >= 0 && n <= billing.MaxAmount
			m.check(inRange || n == Unlimited, field+"."+name, "must be from 0 to 10^15, or Unlimited")
		}
		checkAmount("Included", allowances[meter].Included)
		checkAmount("Overage", allowances[meter].Overage)
		checkAmount("Test", allowances[meter].Test)
	}
}

func (m *fieldErrors) checkSold(c *catalog, field, meter string) {
	m.check(slices.Contains(c.sold, meter), field, quote(meter)+" is not in the Meters of any tier")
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

// openBooks returns nil if the store keeps no accounts.
func (s *Service) openBooks(ctx context.Context) (*billing.Books, error) {
	accounts, ok := s.cfg.Store.(store.Accounts)
	if !ok {
		return nil, nil
	}
	books := billing.New(billing.Config{
		Store:          accounts,
		Tiers:          s.catalog.allowances,
		Now:            s.Now,
		Timeout:        s.callTimeout(),
		RequestTimeout: s.cfg.StoreTimeout,
		FinalAfter:     s.cfg.Billing.FinalAfter,
		Thresholds:     s.cfg.Alerts.QuotaThresholds,
		LowCredit:      s.cfg.Billing.LowCredit,
		Alert:          s.billingAlert,
		Written:        s.announce,
	})
	return books, failed("record the tiers' allowances", books.NoteTiers(ctx))
}

func (s *Service) needBooks() error {
	if s.books == nil {
		return fmt.Errorf("apikey: accounts need a Store that implements store.Accounts: %w", errors.ErrUnsupported)
	}
	return nil
}

// needAccountCache keeps a user from being given an account that no request could use.
func (s *Service) needAccountCache() error {
	if !s.catalog.canMeter {
		return fmt.Errorf("apikey: %w", limit.ErrNoMeters)
	}
	return nil
}

// flushAccounts writes the units that accounts have used.
func (s *Service) flushAccounts(ctx context.Context) error {
	if s.books == nil {
		return nil
	}
	return failed("write accounts' units", s.countFault(s.books.Flush(ctx)))
}

// finalizeStatements is the part of Maintain that concerns accounts.
func (s *Service) finalizeStatements(ctx context.Context) error {
	if s.books == nil {
		return nil
	}
	// This node's units go first, or they would be late. A failure to write them
	// holds up no statement, since they are then billed in the next.
	err := cmp.Or(s.books.NoteTiers(ctx), s.books.Flush(ctx), s.books.Finalize(ctx), s.books.ForgetReports(ctx))
	return failed("make statements final", s.countFault(err))
}

// The kinds of alert about accounts. They have no KeyID, and have Billing set.
const (
	AlertStatementClosed AlertKind = "statement.closed"    // a statement has become final
	AlertAllowance       AlertKind = "allowance.threshold" // Threshold of the cycle's allowance is used
	AlertCreditLow       AlertKind = "credit.low"
	AlertOverage         AlertKind = "overage.began"
)

// BillingAlert is what an alert says about an account.
type BillingAlert struct {
	StatementID string    `json:"statementId"`
	From        time.Time `json:"from"`
	To          time.Time `json:"to"`

	// The rest is one meter's figures when the alert was raised. It is empty for
	// AlertStatementClosed.
	Meter      string `json:"meter,omitempty"`
	Used       int64  `json:"used,omitempty"`
	Allowance  int64  `json:"allowance,omitempty"`
	Overage    int64  `json:"overage,omitempty"`
	CreditLeft int64  `json:"creditLeft,omitempty"`
}

// billingAlert packs a notice for the store. The alert of a statement is raised
// even without a Handler, because it may be a tool that runs Maintain.
func (s *Service) billingAlert(n *billing.Notice) (*store.Alert, error) {
	usageAlerts := s.cfg.Alerts.Handler != nil && !s.cfg.Disable.UsageAlerts
	if n.Kind != billing.StatementClosed && !usageAlerts {
		return nil, nil
	}
	st := n.Statement
	line := st.Meters[n.Meter]
	alert := &Alert{Time: n.Time, UserID: st.UserID, Threshold: n.Threshold, Billing: &BillingAlert{
		StatementID: st.ID, From: billing.Time(st.From), To: billing.Time(st.To),
		Meter: n.Meter, Used: line.Used, Allowance: line.Allowance, Overage: line.Overage, CreditLeft: line.CreditLeft,
	}}
	switch n.Kind {
	case billing.StatementClosed:
		alert.Kind = AlertStatementClosed
		alert.Message = "The statement of the cycle that ended at " + alert.Billing.To.Format(time.RFC3339) + " is final."
	case billing.ThresholdReached:
		alert.Kind = AlertAllowance
		alert.Message = fmt.Sprintf("The account has used %.4g%% of its %q allowance of %d.", n.Threshold*100, n.Meter, line.Allowance)
	case billing.CreditLow:
		alert.Kind = AlertCreditLow
		alert.Message = fmt.Sprintf("The account's %q credit is down to %d.", n.Meter, line.CreditLeft)
	case billing.OverageBegan:
		alert.Kind = AlertOverage
		alert.Message = fmt.Sprintf("The account has used up its %q allowance and credit, and is in overage.", n.Meter)
	}
	alert.ID = outbox.Occurrence{Kind: string(alert.Kind), Subject: st.ID, Name: n.Meter, Level: n.Level}.ID()
	return s.sealAlert(alert, alert.Billing.To.Add(s.cfg.Billing.FinalAfter))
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

// ConflictError reports a reference that was used before, with the meter and
// amount given here, and has now come with others.
type ConflictError struct {
	Reference string
	Meter     string
	Amount    int64
}

func (e *ConflictError) Error() string {
	return fmt.Sprintf("apikey: Reference: %s was already used for %d of %q; use a new reference for another amount or meter",
		quote(e.Reference), e.Amount, e.Meter)
}

// billingErr gives an error of package billing its public type, if it has one.
func (s *Service) billingErr(err error) error {
	if conflict, ok := errors.AsType[*billing.ConflictError](err); ok {
		return &ConflictError{Reference: conflict.Earlier.Reference, Meter: conflict.Earlier.Meter, Amount: conflict.Earlier.Amount}
	}
	if errors.Is(err, billing.ErrTooMuchCredit) {
		return invalid("Amount", "would take the meter's credit past 10^15")
	}
	return failed("write to the account", err)
}

const maxReferenceLen = 255

// AddCredit adds credit to an account, open or closed, or takes some back. A
// reference that the account has seen changes nothing, even when calls race on
// several nodes; with another amount or meter it gives a [*ConflictError]. The
// credit holds on this node when the call returns, and on all others within a
// second.
func (s *Service) AddCredit(ctx context.Context, userID string, req CreditRequest) (*CreditResult, error) {
	var m fieldErrors
	m.checkUserID(userID)
	m.checkSold(s.catalog, "Meter", req.Meter)
	m.check(req.Amount != 0, "Amount", "must not be zero")
	m.check(req.Amount >= -billing.MaxAmount && req.Amount <= billing.MaxAmount, "Amount", "must be at most 10^15, either way")
	m.checkText("Reference", req.Reference, 1, maxReferenceLen)
	if err := cmp.Or(s.needBooks(), m.err()); err != nil {
		return nil, err
	}
	asked := billing.Entry{Reference: req.Reference, Meter: req.Meter, Amount: req.Amount, Actor: actorFrom(ctx), Reason: cleanReason(req.Reason)}

	var result *CreditResult
	_, err := s.changeAccount(ctx, userID, func(ctx context.Context, e *billing.Edit) (AuditEntry, error) {
		if e.Account == nil {
			return AuditEntry{}, ErrNoAccount
		}
		before := e.Account.CreditLeft()[req.Meter]
		entry, repeated, err := e.AddCredit(ctx, asked)
		if err != nil {
			return AuditEntry{}, s.billingErr(err)
		}
		result = &CreditResult{CreditEntry: *creditEntryOf(entry), Repeated: repeated}
		if repeated {
			return AuditEntry{}, nil
		}
		return AuditEntry{Kind: AuditCreditAdded, Reason: entry.Reason, Changes: []Change{
			{Field: "reference", To: entry.Reference},
			{Field: "meter", To: entry.Meter},
			{Field: "applied", To: fmt.Sprint(entry.Applied)},
			{Field: "creditLeft", From: fmt.Sprint(before), To: fmt.Sprint(entry.Left)},
		}}, nil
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

// CreditEntries returns a page of an account's entries of credit, or ErrNoAccount.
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
		return nil, failed("read entries of credit", err)
	}
	return paginate(found, limit,
		func(e *billing.Entry) (*CreditEntry, error) { return creditEntryOf(e), nil },
		func(e *billing.Entry) string { return cursor(e.Seq) })
}
