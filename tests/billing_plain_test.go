package tests

import (
	"maps"
	"slices"
	"time"

	"github.com/apikey/apikey"
)

// plainBooks is the rules of billing for one account and one meter, written as
// plainly as they can be.
type plainBooks struct {
	included map[string]int64 // by tier
	tier     string
	start    time.Time
	closed   bool
	waiting  int64 // credit that was added while closed
	cycles   []*plainCycle
}

type plainCycle struct {
	From, To                     time.Time
	Final                        bool
	Allowance, Added, Used, Late int64
	Keys                         map[string]int64
	Split                        booksSplit

	afterClosing bool

	// early says that a clock that was ahead made it final. If it was open, rest
	// is the cycle that has the rest of its period.
	early bool
	rest  *plainCycle
	taken int64 // of the allowance, by earlier statements of the period

	highest map[string]int64 // that each tier included during the cycle
}

// bounds walks the schedule month by month, from well before the first history.
func (m *plainBooks) bounds(t time.Time) (from, to time.Time) {
	for month := time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC); !to.After(t); month = month.AddDate(0, 1, 0) {
		day := min(m.start.Day(), month.AddDate(0, 1, -1).Day())
		from, to = to, month.AddDate(0, 0, day-1).Add(m.start.Sub(m.start.Truncate(24*time.Hour)))
	}
	return from, to
}

func (m *plainBooks) last() *plainCycle { return m.cycles[len(m.cycles)-1] }

func (m *plainBooks) begin(from time.Time) {
	_, to := m.bounds(from)
	m.cycles = append(m.cycles, &plainCycle{
		From: from, To: to, Allowance: m.included[m.tier], Added: m.waiting, Keys: map[string]int64{}, highest: maps.Clone(m.included),
	})
	m.waiting = 0
}

func (m *plainBooks) passTime(now time.Time) {
	for !m.closed && !now.Before(m.last().To) {
		m.begin(m.last().To)
	}
}

func (m *plainBooks) set(now time.Time, req apikey.AccountRequest) {
	boundary, _ := m.bounds(req.CycleStart)
	began := slices.ContainsFunc(m.cycles, func(c *plainCycle) bool { return c.From.Equal(req.CycleStart) && !c.afterClosing && !c.early })
	m.tier = req.Tier
	if !req.CycleStart.IsZero() && !boundary.Equal(req.CycleStart) && !began {
		m.close(now)
		m.start = req.CycleStart
	}
	if m.closed {
		m.closed = false
		m.begin(now)
	} else if req.FromCycleStart {
		m.last().Allowance = max(0, m.last().highest[m.tier]-m.last().taken)
	}
	m.editTiers()
}

func (m *plainBooks) close(now time.Time) {
	if !m.closed {
		m.last().To = now
	}
	m.closed = true
}

// editTiers takes in a change of m.tier or m.included.
func (m *plainBooks) editTiers() {
	if c := m.last(); !m.closed {
		c.Allowance = max(c.Allowance, m.included[m.tier]-c.taken)
		for tier, included := range m.included {
			c.highest[tier] = max(c.highest[tier], included)
		}
	}
}

func (m *plainBooks) addCredit(amount int64) {
	amount = max(amount, -(m.split() + m.waiting))
	index := len(m.cycles) - 1
	if m.closed {
		index++
	}
	if amount > 0 {
		m.moveRefund(index)
	}
	*m.added(index) += amount
}

// added returns the credit that was added in a cycle, or after the last.
func (m *plainBooks) added(index int) *int64 {
	if index == len(m.cycles) {
		return &m.waiting
	}
	return &m.cycles[index].Added
}

// moveRefund takes a refund of carried credit from the cycle before, if that is not final.
func (m *plainBooks) moveRefund(index int) {
	if refund := *m.added(index); refund < 0 && index > 0 && !m.cycles[index-1].Final {
		*m.added(index) = 0
		*m.added(index - 1) += refund
	}
}

// maintainAhead is a Maintain whose clock is ahead, and is then put right.
func (m *plainBooks) maintainAhead(wrong time.Time) {
	open, count := m.last(), len(m.cycles)
	m.passTime(wrong)
	m.maintain(wrong)
	if m.closed {
		return
	}
	for _, c := range m.cycles[count:] {
		c.early = c.Final
	}
	included := min(open.Used, open.Allowance)
	open.rest = m.last()
	*open.rest = plainCycle{
		From: open.From, To: open.To, Allowance: open.Allowance - included, Keys: map[string]int64{},
		taken: open.taken + included, highest: open.highest,
	}
}

// store takes in units that were used in a cycle, when they reach the store.
func (m *plainBooks) store(now time.Time, c *plainCycle, keyID string, units int64) {
	for c.rest != nil {
		c = c.rest
	}
	if c.Final {
		if before := m.last(); before.Final {
			m.begin(now)
			m.last().To = now
			m.last().Allowance = before.Allowance - min(before.Used, before.Allowance)
			m.last().afterClosing = true
		}
		c = m.cycles[slices.IndexFunc(m.cycles, func(c *plainCycle) bool { return !c.Final })]
		c.Late += units
	}
	c.Used += units
	c.Keys[keyID] += units

	// They cannot use credit that has been taken back since.
	for index := len(m.cycles); index > 0; index-- {
		m.split()
		if carried := m.cycles[index-1].Split[4]; carried+*m.added(index) < 0 {
			m.moveRefund(index)
		}
	}
}

func (m *plainBooks) maintain(now time.Time) {
	for _, c := range m.cycles {
		c.Final = c.Final || !now.Before(c.To.Add(booksGrace))
	}
}

// split works out every cycle's split, and returns the credit that is left.
func (m *plainBooks) split() (left int64) {
	for _, c := range m.cycles {
		credit := max(0, left+c.Added)
		included := min(c.Used, c.Allowance)
		fromCredit := min(c.Used-included, credit)
		left = credit - fromCredit
		c.Split = booksSplit{c.Used, included, fromCredit, c.Used - included - fromCredit, left}
	}
	return left
}
