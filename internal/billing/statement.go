package billing

import (
	"encoding/json"
	"fmt"
	"math"
	"strings"

	"github.com/apikey/apikey/store"
)

const (
	// Unlimited is an amount that is never used up. Sums stop there.
	Unlimited int64 = math.MaxInt64

	// MaxAmount is the largest other amount that a caller may give.
	MaxAmount int64 = 1e15
)

// add returns a + b, or Unlimited if that is too large.
func add(a, b int64) int64 {
	if b > 0 && a > Unlimited-b {
		return Unlimited
	}
	return a + b
}

// Period names a cycle.
type Period struct {
	// Number rises by one with each of an account's cycles. Times cannot tell
	// cycles apart, since one can end in the second in which it began.
	Number int64 `json:"number"`

	From int64  `json:"from"`
	To   int64  `json:"to"`
	Tier string `json:"tier"` // the last that the account had in it

	// AfterClosing marks a cycle of no length, which only carries units that
	// arrived after a closed account's last statement was final.
	AfterClosing bool `json:"afterClosing,omitempty"`
}

// Totals are the facts about one meter in one cycle.
type Totals struct {
	Allowance   int64 `json:"allowance,omitempty"`   // the highest Included so far
	CreditAdded int64 `json:"creditAdded,omitempty"` // less what was taken back; in a Cycle, only what is lasting
	Used        int64 `json:"used,omitempty"`
	Late        int64 `json:"late,omitempty"` // the part of Used from cycles that were final

	// Keys and Days each divide Used. A day counts from the Unix epoch.
	Keys map[string]int64 `json:"keys,omitempty"`
	Days map[int64]int64  `json:"days,omitempty"`

	// Grants is those of lasting credit, if the meter has a rate. They pay only for later use.
	Grants []Grant `json:"grants,omitempty"`
}

// Line is one meter's totals with the split that follows from them.
type Line struct {
	Totals
	CreditCarried int64 `json:"creditCarried,omitempty"`
	Included      int64 `json:"included,omitempty"`
	FromCredit    int64 `json:"fromCredit,omitempty"`
	Overage       int64 `json:"overage,omitempty"`
	CreditLeft    int64 `json:"creditLeft,omitempty"`
	CreditExpired int64 `json:"creditExpired,omitempty"`
	Money         bool  `json:"money,omitempty"`

	// These are not stored with a final statement.
	lastingLeft int64  // the part of CreditLeft that never expires
	own         *track // of the cycle's own units; nil unless they were taken in order
}

// split divides a cycle's use among its allowance, its credit and overage.
func split(totals Totals, carried int64) Line {
	line := Line{Totals: totals, CreditCarried: carried}
	line.Included = min(line.Used, line.Allowance)
	line.FromCredit = min(line.Used-line.Included, line.credit())
	line.Overage = line.Used - line.Included - line.FromCredit
	line.CreditLeft = line.credit() - line.FromCredit
	line.lastingLeft = line.CreditLeft
	return line
}

// credit is what the cycle has to draw on. Only older nodes leave a negative sum.
func (l Line) credit() int64 { return max(0, add(l.CreditCarried, l.CreditAdded)-l.CreditExpired) }

// Statement is a cycle with its split. A final one is stored in this form, so
// that no later change to the arithmetic can change it.
type Statement struct {
	Version int `json:"v"`
	Period
	Requests int64           `json:"requests,omitempty"`
	Meters   map[string]Line `json:"meters,omitempty"`
	Charges  []*Charge       `json:"charges,omitempty"` // by meter, and then by time

	ID     string `json:"-"`
	UserID string `json:"-"`
	Seq    int64  `json:"-"` // the store's; zero unless the statement is final

	// exhausted says that the cycle is open, and a meter that only credit pays for has none left.
	exhausted bool
}

// Statements returns one statement for each cycle that is not final, oldest first.
func (a *Account) Statements() []Statement {
	statements, _ := a.reckon(len(a.Cycles))
	return statements
}

// reckon returns the statements of the account's first cycles, and its lots after them.
func (a *Account) reckon(cycles int) ([]Statement, []lot) {
	statements := make([]Statement, cycles)
	carried := a.Final.CreditLeft
	lots := a.lots()
	for i := range statements {
		statements[i] = a.statementOf(&a.Cycles[i], carried, lots)
		carried = statements[i].lastingLeft()
	}
	return statements, lots
}

// statementOf is given the lasting credit that is carried in. It draws on the lots.
func (a *Account) statementOf(c *Cycle, carried map[string]int64, lots []lot) Statement {
	st := Statement{
		Version:  version,
		Period:   c.Period,
		Requests: c.Requests,
		Meters:   make(map[string]Line, len(c.Meters)),
		ID:       fmt.Sprintf("stm_%s_%d", strings.TrimPrefix(a.ID, accountIDPrefix), c.Number),
		UserID:   a.UserID,
	}
	for meter, credit := range carried {
		st.Meters[meter] = split(Totals{}, credit)
	}
	for meter, totals := range c.Meters {
		st.Meters[meter] = split(*totals, carried[meter])
	}
	if len(c.Stretches) > 0 || len(lots) > 0 {
		reckon(&st, c, lots, a.now)
	}
	o := a.offer()
	isOpen := !a.Closed() && c.From <= a.now && a.now < c.To
	if len(o.list.rated) > 0 || len(o.Rates) > 0 {
		st.showTerms(o, isOpen)
	}
	st.exhausted = isOpen && a.ranOutOfCredit(&st)
	return st
}

// ranOutOfCredit reports whether a meter that has had credit is left with nothing to draw on.
func (a *Account) ranOutOfCredit(open *Statement) bool {
	o := a.offer()
	for meter := range a.Funded {
		line := open.Meters[meter]
		onlyCreditPays := line.Allowance == 0 && o.allowance(meter).Overage == 0 && o.rate(meter) == nil
		if onlyCreditPays && line.CreditLeft == 0 {
			return true
		}
	}
	return false
}

// showTerms marks the money meters. If the cycle is open, it gives priced meters the
// allowance that is in force, in place of the highest.
func (st *Statement) showTerms(o offer, isOpen bool) {
	for meter, line := range st.Meters {
		class := o.class(meter)
		if class == unpriced {
			continue
		}
		if isOpen {
			line.Allowance = min(line.Allowance, o.allowance(meter).Included)
		}
		line.Allowance = max(line.Allowance, line.Included)
		line.Money = line.Money || class == money
		st.Meters[meter] = line
	}
}

// lastingLeft returns the lasting credit that the statement carries on, without zeros.
func (st *Statement) lastingLeft() map[string]int64 {
	return st.amounts(func(l Line) int64 { return l.lastingLeft })
}

func (st *Statement) amounts(of func(Line) int64) map[string]int64 {
	var amounts map[string]int64
	for meter, line := range st.Meters {
		if n := of(line); n > 0 {
			amounts = put(amounts, meter, n)
		}
	}
	return amounts
}

// Allowances returns the cycle's allowances by meter, without zeros.
func (st *Statement) Allowances() map[string]int64 {
	return st.amounts(func(l Line) int64 { return l.Allowance })
}

// MaxShare is the highest share.
const MaxShare = 1000

// Share is the highest share that a meter has used of its allowance and credit.
func (st *Statement) Share() float64 {
	var share float64
	if st.exhausted {
		share = 1
	}
	for _, line := range st.Meters {
		// A meter that is billed only by use has no end to be near. Counting it
		// would put every such customer ahead of those who are running out.
		if paidFor := add(line.Allowance, line.credit()); paidFor > 0 {
			share = max(share, float64(line.Used)/float64(paidFor))
		}
	}
	return min(share, MaxShare)
}

// Fullness is a share in the form that a store sorts by.
func Fullness(share float64) int64 { return int64(math.Round(share * 1e9)) }

// put sets an element of a map that may be nil, and returns the map.
func put[K comparable, V any](m map[K]V, key K, value V) map[K]V {
	if m == nil {
		m = make(map[K]V)
	}
	m[key] = value
	return m
}

func (st *Statement) encode() store.Statement {
	return store.Statement{ID: st.ID, UserID: st.UserID, Number: st.Number, From: Time(st.From), Data: marshal(st)}
}

// decodeStatement unpacks a final statement.
func decodeStatement(stored *store.Statement) (*Statement, error) {
	st := &Statement{ID: stored.ID, UserID: stored.UserID, Seq: stored.Seq}
	if err := unmarshal(stored.Data, st, &st.Version); err != nil {
		return nil, fmt.Errorf("statement %s: %w", stored.ID, err)
	}
	return st, nil
}

const (
	// version is the format of the records that this package stores.
	version = 1

	// pricedVersion is the format of an account that has rates, caps, purchases that are kept
	// apart or amounts that follow the tier. A node that knows only version 1 cannot read it, and so cannot
	// rewrite it without them.
	pricedVersion = 2
)

func marshal(record any) []byte {
	data, _ := json.Marshal(record) // Its types always encode, and its times were checked.
	return data
}

// unmarshal fills record, of which format is the version field.
func unmarshal(data []byte, record any, format *int) error {
	err := json.Unmarshal(data, record)
	return checkDecoded(err, *format)
}

func checkDecoded(err error, format int) error {
	if err != nil {
		return fmt.Errorf("the record is corrupt: %w", err)
	}
	if format != version && format != pricedVersion {
		return fmt.Errorf("the record has format %d, which this version does not know; upgrade the program", format)
	}
	return nil
}
