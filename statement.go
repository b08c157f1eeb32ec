package apikey

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/store"
)

// Statement is what an account's live keys used in one cycle. Until it is final
// it is current to the last flush; after that it never changes.
type Statement struct {
	// ID stays the same when the statement becomes final, and suits a payment
	// system as an idempotency key. It is empty for a cycle that has not begun.
	ID     string `json:"id"`
	UserID string `json:"userId"`
	Tier   string `json:"tier"` // the last that the account had in the cycle

	// From is included and To is not.
	From time.Time `json:"from"`
	To   time.Time `json:"to"`

	Final bool `json:"final"`

	// AfterClosing marks a statement of no length, for units that arrived after
	// the last statement of a closed account was final. It has as its allowance
	// what that statement left unused.
	AfterClosing bool `json:"afterClosing,omitempty"`

	// Requests counts the admitted requests, each by its cost. It is not billed.
	Requests int64 `json:"requests"`

	// Share is the highest share that any meter has used of its allowance and
	// credit together. Above 1 there is overage. It stops at 1,000, and leaves
	// out a meter that has neither. In the open cycle it is at least 1 if prepaid
	// credit has run out, even in an earlier cycle.
	Share float64 `json:"share"`

	// Meters has each meter of which the account had an allowance, credit or use.
	Meters map[string]StatementLine `json:"meters"`

	// Charges says what each meter's overage cost, by meter and then by time. With
	// what handlers spent of the money meter directly, they add up to its Used.
	Charges []Charge `json:"charges,omitempty"`
}

// Charge is what one meter's overage cost while the tier and the rate stayed the same.
type Charge struct {
	Meter string `json:"meter"`
	Tier  string `json:"tier"`
	Rate  Rate   `json:"rate"`

	// Units follow the first After units of the cycle's overage, which decides their
	// steps and packages.
	Units int64 `json:"units"`
	After int64 `json:"after"`

	// Amount is their price in the rate's currency, rounded once to the nearest millionth.
	Amount int64 `json:"amount"`

	// From and To enclose the use on these terms. From is included and To is not.
	From time.Time `json:"from"`
	To   time.Time `json:"to"`

	// Late marks units of an earlier cycle, which keep the terms of their time.
	Late bool `json:"late,omitempty"`
}

// StatementLine is one meter's part of a statement. Units come from the allowance, then
// from credit, and the rest is Overage. The Overage of a money meter is what to invoice.
//
// The units of a priced meter are split by the terms in force when they were used. For
// any other, the split follows from the cycle's totals, as long as no credit expires:
//
//	Included   = min(Used, Allowance)
//	FromCredit = min(Used - Included, CreditCarried + CreditAdded)
//	Overage    = Used - Included - FromCredit
type StatementLine struct {
	Used       int64 `json:"used"`
	Included   int64 `json:"included"`
	FromCredit int64 `json:"fromCredit"`
	Overage    int64 `json:"overage"`
	CreditLeft int64 `json:"creditLeft"`

	// Money says that the meter is a currency, and its amounts are millionths.
	Money bool `json:"money,omitempty"`

	// Allowance is the highest Included that the account had during the cycle. If
	// a wrong clock made an earlier statement of this period final, it is less what
	// that one included. For a priced meter in the open cycle, it is the allowance in
	// force, or what has been included if that is more.
	Allowance int64 `json:"allowance"`

	// CreditCarried is the previous statement's CreditLeft, and can fall until
	// that is final. CreditAdded is less what was taken back.
	CreditCarried int64 `json:"creditCarried"`
	CreditAdded   int64 `json:"creditAdded"`

	// CreditExpired is the credit that expired unused. It is negative if late units
	// have used credit that an earlier statement showed as expired.
	CreditExpired int64 `json:"creditExpired"`

	// Late is the part of Used that belongs to earlier cycles, and reached the
	// store after their statements were final.
	Late int64 `json:"late"`

	// Keys divides Used by key, the largest part first. A key may since have been
	// deleted. Money for units is shared by the keys in proportion to their units.
	Keys []KeyPart `json:"keys"`

	// Days divides Used by the days of UTC that had any, in order. Late units
	// count on the cycle's first day.
	Days []DayPart `json:"days"`
}

// KeyPart is one key's part in a meter's use.
type KeyPart struct {
	KeyID string `json:"keyId"`
	Units int64  `json:"units"`
}

// DayPart is one day's part in a meter's use.
type DayPart struct {
	Day   time.Time `json:"day"` // midnight in UTC
	Units int64     `json:"units"`
}

// ErrNoStatement reports that an account has no such statement.
var ErrNoStatement = errors.New("apikey: no such statement")

// Statement returns the statement of the cycle that holds at, or now if at is
// zero. It gives ErrNoAccount if the user has none, and ErrNoStatement for a time
// before the account's first cycle or while it was closed.
func (s *Service) Statement(ctx context.Context, userID string, at time.Time) (*Statement, error) {
	now := s.Now()
	if at.IsZero() {
		at = now
	}
	if at.UTC().Year() > maxYear {
		return nil, invalid("at", "is too far away")
	}
	a, err := s.readAccount(ctx, userID, now)
	if err != nil {
		return nil, err
	}
	st, err := s.books.StatementAt(ctx, a, at)
	if err != nil {
		return nil, fault.In("read the statement", err)
	}
	if st == nil {
		return nil, ErrNoStatement
	}
	return statementOf(st), nil
}

// GetStatement returns an account's statement by its ID, final or not. Another
// user's statement gives ErrNoStatement.
func (s *Service) GetStatement(ctx context.Context, userID, id string) (*Statement, error) {
	a, err := s.readAccount(ctx, userID, s.Now())
	if err != nil {
		return nil, err
	}
	if !text.IsName(id) {
		return nil, ErrNoStatement
	}
	for _, st := range a.Statements() {
		if st.ID == id {
			return statementOf(&st), nil
		}
	}
	found, err := s.readStatements(ctx, store.StatementFilter{UserID: userID, ID: id})
	if err != nil {
		return nil, err
	}
	if len(found) == 0 {
		return nil, ErrNoStatement
	}
	return statementOf(&found[0]), nil
}

// StatementQuery selects a page of statements.
type StatementQuery struct {
	Cursor string
	Limit  int // default 50, at most 1,000
}

// ListStatements returns a page of one account's statements, final or not, from
// the open cycle's back.
func (s *Service) ListStatements(ctx context.Context, userID string, q StatementQuery) (*Page[Statement], error) {
	var m fieldErrors
	var before int64
	limit := m.pageLimit(q.Limit)
	m.readCursor(q.Cursor, &before)
	if err := m.err(); err != nil {
		return nil, err
	}
	a, err := s.readAccount(ctx, userID, s.Now())
	if err != nil {
		return nil, err
	}
	found, err := s.books.StatementsOf(ctx, a, before, limit+1)
	if err != nil {
		return nil, fault.In("read statements", err)
	}
	return paginate(found, limit,
		func(st *billing.Statement) (*Statement, error) { return statementOf(st), nil },
		func(st *billing.Statement) string { return cursor(st.Number) })
}

// StatementBatch is one reading of the final statements of all accounts.
type StatementBatch struct {
	Statements []Statement `json:"statements"`

	// Cursor is the query's Cursor for the statements after these, now or at any
	// later time. Store it once these have been handled.
	Cursor string `json:"cursor"`

	// More says that further statements are final already.
	More bool `json:"more"`
}

// feedMark makes a cursor of FinalStatements longer than one of ListStatements, so
// that each refuses the other's. Taken for its own, one would skip or repeat statements.
const feedMark = 1

// FinalStatements is for a billing job. It returns the statements of all accounts
// in the order in which they became final, from the first if the cursor is empty.
// Following the cursor gives each statement once.
func (s *Service) FinalStatements(ctx context.Context, q StatementQuery) (*StatementBatch, error) {
	var m fieldErrors
	limit := m.pageLimit(q.Limit)
	filter := store.StatementFilter{Rising: true, Limit: limit + 1}
	m.readCursor(q.Cursor, &filter.After, new(int64))
	if err := m.err(); err != nil {
		return nil, err
	}
	found, err := s.readStatements(ctx, filter)
	if err != nil {
		return nil, err
	}
	batch := &StatementBatch{Statements: []Statement{}, Cursor: q.Cursor, More: len(found) > limit}
	for i := range found[:min(len(found), limit)] {
		batch.Statements = append(batch.Statements, *statementOf(&found[i]))
		batch.Cursor = cursor(found[i].Seq, feedMark)
	}
	return batch, nil
}

func (s *Service) readStatements(ctx context.Context, filter store.StatementFilter) ([]billing.Statement, error) {
	if err := s.needBooks(); err != nil {
		return nil, err
	}
	found, err := s.books.FinalStatements(ctx, filter)
	return found, fault.In("read statements", err)
}

func statementOf(st *billing.Statement) *Statement {
	statement := &Statement{
		ID:           st.ID,
		UserID:       st.UserID,
		Tier:         st.Tier,
		From:         billing.Time(st.From),
		To:           billing.Time(st.To),
		Final:        st.Seq != 0,
		AfterClosing: st.AfterClosing,
		Requests:     st.Requests,
		Share:        st.Share(),
		Meters:       make(map[string]StatementLine, len(st.Meters)),
	}
	for meter, line := range st.Meters {
		statement.Meters[meter] = statementLineOf(line)
	}
	for _, c := range st.Charges {
		statement.Charges = append(statement.Charges, Charge{
			Meter: c.Meter, Tier: c.Tier, Rate: rateOf(c.Rate), Units: c.Units, After: c.After, Amount: c.Amount,
			From: billing.Time(c.Active.First), To: billing.Time(c.Active.Last + 1), Late: c.Late,
		})
	}
	return statement
}

func statementLineOf(l billing.Line) StatementLine {
	line := StatementLine{
		Used: l.Used, Included: l.Included, FromCredit: l.FromCredit, Overage: l.Overage, CreditLeft: l.CreditLeft,
		Allowance: l.Allowance, CreditCarried: l.CreditCarried, CreditAdded: l.CreditAdded, Late: l.Late,
		CreditExpired: l.CreditExpired, Money: l.Money,
		Keys: make([]KeyPart, 0, len(l.Keys)),
		Days: make([]DayPart, 0, len(l.Days)),
	}
	for keyID, units := range l.Keys {
		line.Keys = append(line.Keys, KeyPart{KeyID: keyID, Units: units})
	}
	slices.SortFunc(line.Keys, func(a, b KeyPart) int {
		return cmp.Or(cmp.Compare(b.Units, a.Units), strings.Compare(a.KeyID, b.KeyID))
	})
	for _, number := range slices.Sorted(maps.Keys(l.Days)) {
		midnight := billing.Time(number * int64(day/time.Second))
		line.Days = append(line.Days, DayPart{Day: midnight, Units: l.Days[number]})
	}
	return line
}
