package billing

import (
	"cmp"
	"maps"
	"slices"

	"github.com/apikey/apikey/internal/price"
)

// This file splits and prices a cycle's stretches, one after the other. It reads only
// the stored record, so every node gets the same statement.

// Charge is what one meter's overage cost while its tier and rate stayed the same.
type Charge struct {
	Meter  string      `json:"meter"`
	Tier   string      `json:"tier"`
	Rate   *price.Rate `json:"rate"`
	After  int64       `json:"after,omitempty"` // the overage that came before it
	Units  int64       `json:"units"`
	Amount int64       `json:"amount"`
	Active Span        `json:"active"`
	Late   bool        `json:"late,omitempty"`
}

// reckoning is a statement that is being worked out.
type reckoning struct {
	cycle     *Cycle
	statement *Statement
	columns   map[string]*column
}

// column is one meter of a reckoning.
type column struct {
	Line
	detached bool // from the maps of the stored totals

	lasting    int64 // credit that never expires, as it was carried in
	expiringIn struct{ carried, added int64 }

	lots   []*lot // by order of use
	unseen []*lot // those granted in the cycle that no stretch has reached, oldest first

	// owed is the use that has fallen to lasting credit. What that does not cover is
	// overage, for as long as no new credit does.
	owed int64

	// tracks has the progress of the cycle's own units at zero, and that of late ones
	// at their cycle's number.
	tracks map[int64]*track
}

// track is the progress of one meter in one cycle.
type track struct {
	Progress
	charge *Charge // the latest
}

// reckon splits each meter of a statement that has stretches or lots. The statement
// comes with the split that its totals and lasting credit alone would give.
func reckon(st *Statement, c *Cycle, lots []lot, now int64) {
	r := &reckoning{cycle: c, statement: st, columns: make(map[string]*column)}
	for i := range lots {
		if l := &lots[i]; l.Cycle <= c.Number {
			r.column(l.Meter).addLot(l, c.Number)
		}
	}
	for i := range c.Stretches {
		for meter := range c.Stretches[i].Meters {
			r.column(meter)
		}
	}
	for meter, col := range r.columns {
		slices.SortStableFunc(col.lots, func(a, b *lot) int { return cmp.Compare(a.Expires, b.Expires) })
		if c.Meters[meter] != nil {
			col.split(unfiledID, &Use{}, c.unfiled(meter), 0)
		}
	}
	for i := range c.Stretches {
		r.stretch(&c.Stretches[i])
	}
	for meter, col := range r.columns {
		col.close(min(now, c.To))
		if _, listed := st.Meters[meter]; listed || col.Used > 0 || col.credit() > 0 || col.CreditAdded != 0 {
			st.Meters[meter] = col.Line
		}
	}
	slices.SortStableFunc(st.Charges, func(a, b *Charge) int { return cmp.Compare(a.Meter, b.Meter) })
}

func (r *reckoning) column(meter string) *column {
	col := r.columns[meter]
	if col == nil {
		plain := r.statement.Meters[meter]
		col = &column{Line: Line{Totals: plain.Totals, CreditCarried: plain.CreditCarried}, lasting: plain.CreditCarried}
		r.columns[meter] = col
	}
	return col
}

func (r *reckoning) stretch(s *Stretch) {
	var costs map[string]int64 // by currency
	for meter, use := range s.Meters {
		if use.Class == money {
			continue
		}
		col := r.columns[meter]
		overage := col.split(s.stretchID, use, use.Units, r.cycle.Taken[meter])
		if use.Rate != nil && overage > 0 {
			cost := r.charge(s, meter, use, overage)
			costs = put(costs, use.Rate.Currency, add(costs[use.Rate.Currency], cost))
		}
	}
	for meter, use := range s.Meters {
		if use.Class == money {
			r.columns[meter].split(s.stretchID, use, add(use.Units, costs[meter]), r.cycle.Taken[meter])
		}
	}
}

func (col *column) track(id stretchID, use *Use) *track {
	t := col.tracks[id.LateFrom]
	if t == nil {
		t = &track{Progress: use.Earlier}
		col.tracks = put(col.tracks, id.LateFrom, t)
	}
	return t
}

// split takes n units of a stretch from the allowance, of which an earlier statement of
// the period has taken some, and then from credit. It returns what stays overage for good.
func (col *column) split(id stretchID, use *Use, n, taken int64) (overage int64) {
	t := col.track(id, use)
	allowed := use.Included - taken - t.Included
	if use.Class == unpriced {
		allowed = col.Allowance - col.Included
	}
	included := min(n, max(0, allowed))
	col.Included += included
	col.Money = col.Money || use.Class == money
	t.Included += included
	n -= included

	col.reachLots(id.Revision)
	for _, l := range col.lots {
		if l.Revision <= id.Revision && l.Expires >= id.Until {
			n -= col.draw(l, n)
		}
	}
	if use.Class == rated {
		overage = max(0, n-max(0, col.lastingAt(id.Revision)-col.owed))
	}
	col.owed = add(col.owed, n-overage)
	col.Overage = add(col.Overage, overage)
	t.Overage = add(t.Overage, overage)
	return overage
}

// lastingAt returns the lasting credit that units could use under a revision: what there
// was before each later grant, and no more than refunds have left.
func (col *column) lastingAt(revision int64) int64 {
	added := col.CreditAdded
	for _, grant := range col.Grants {
		if grant.Revision > revision {
			added = min(added, grant.Before)
		}
	}
	return add(col.lasting, added)
}

// reachLots lets the lots that were granted by a revision pay what was owed then.
func (col *column) reachLots(revision int64) {
	for len(col.unseen) > 0 && col.unseen[0].Revision <= revision {
		l := col.unseen[0]
		col.unseen = col.unseen[1:]
		unpaid := col.owed - max(0, add(col.lasting, l.Before))
		col.owed -= col.draw(l, max(0, unpaid))
	}
}

// draw takes up to n units from a lot, and returns how many it got.
func (col *column) draw(l *lot, n int64) int64 {
	n = min(n, l.left())
	l.spent += n
	col.FromCredit += n
	return n
}

func (col *column) addLot(l *lot, cycle int64) {
	col.lots = append(col.lots, l)
	if l.Cycle == cycle {
		col.unseen = append(col.unseen, l)
	}
	col.expiringIn.carried += l.carried
	col.expiringIn.added += l.size() - l.shown
	l.shown = l.size()
}

// close completes the line at a time.
func (col *column) close(now int64) {
	col.reachLots(Unlimited)
	lasting := max(0, add(col.lasting, col.CreditAdded))
	paid := min(col.owed, lasting)
	col.FromCredit += paid
	col.Overage = add(col.Overage, col.owed-paid)
	col.lastingLeft = lasting - paid

	col.CreditLeft = col.lastingLeft
	for _, l := range col.lots {
		l.carried = 0
		if l.Expires > now {
			l.carried = l.left()
		}
		col.CreditLeft += l.carried
	}
	col.CreditCarried += col.expiringIn.carried
	col.CreditAdded += col.expiringIn.added
	col.CreditExpired = lasting + col.expiringIn.carried + col.expiringIn.added - col.FromCredit - col.CreditLeft
	col.own = col.tracks[0]
	col.Grants = nil
}

// charge prices the overage that split has just found, adds that to the money meter,
// and returns it.
func (r *reckoning) charge(s *Stretch, meter string, use *Use, overage int64) (cost int64) {
	t := r.columns[meter].track(s.stretchID, use)
	before := t.Overage - overage
	c := t.charge
	if c == nil || !c.continuesAs(s.Tier, use.Rate, before) {
		c = &Charge{Meter: meter, Tier: s.Tier, Rate: use.Rate, After: before, Late: s.LateFrom != 0}
		t.charge = c
		r.statement.Charges = append(r.statement.Charges, c)
	}
	// The charge is rounded once, so the stretch costs what it adds to that.
	curve := price.Curve{Rate: use.Rate, Free: use.Units - overage - before, Overage: before, Start: c.After}
	cost = curve.Between(0, use.Units)
	c.Units = add(c.Units, overage)
	c.Amount = add(c.Amount, cost)
	c.Active = c.Active.with(s.Active.First).with(s.Active.Last)
	if cost == 0 {
		return 0
	}

	paid := r.columns[use.Rate.Currency]
	paid.detach()
	paid.Used = add(paid.Used, cost)
	if c.Late {
		paid.Late = add(paid.Late, cost)
	}
	// Days come in order, so each has its own cost. Keys share theirs by their units.
	divide(use.Days, curve.Between, func(day, part int64) {
		day = r.cycle.dayOf(day * secondsPerDay)
		paid.Days = put(paid.Days, day, add(paid.Days[day], part))
	})
	byUnits := func(from, to int64) int64 {
		return price.Share(cost, to, use.Units) - price.Share(cost, from, use.Units)
	}
	divide(use.Keys, byUnits, func(keyID string, part int64) {
		paid.Keys = put(paid.Keys, keyID, add(paid.Keys[keyID], part))
	})
	return cost
}

// continuesAs reports whether overage that follows so much belongs to the charge.
func (c *Charge) continuesAs(tier string, rate *price.Rate, overage int64) bool {
	return c.Tier == tier && c.Rate.Equal(rate) && c.After+c.Units == overage
}

// detach gives the column its own maps, in place of those of the stored totals.
func (col *column) detach() {
	if !col.detached {
		col.detached = true
		col.Keys = maps.Clone(col.Keys)
		col.Days = maps.Clone(col.Days)
	}
}

// divide lays parts of some units end to end, and yields the cost of each that has one.
func divide[K cmp.Ordered](parts map[K]int64, cost func(from, to int64) int64, yield func(K, int64)) {
	var position int64
	for _, key := range slices.Sorted(maps.Keys(parts)) {
		end := add(position, parts[key])
		if part := cost(position, end); part > 0 {
			yield(key, part)
		}
		position = end
	}
}
