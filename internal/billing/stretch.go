package billing

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/apikey/apikey/internal/price"
)

// This file files units under the terms that held when they were used.
//
// A revision is a change after which units cost something else: a new deal, or a grant
// of credit. Revisions, expiries and editions of the price list divide a cycle into
// stretches. A unit's stretch follows from what the unit itself says, and so does not
// depend on the order of flushes.

// Revision is one such change.
type Revision struct {
	Number int64 `json:"number"`
	At     int64 `json:"at"`
	Cycle  int64 `json:"cycle"` // the first in which it holds

	// Before is the deal that it replaced. It is nil for a grant of credit.
	Before *Deal `json:"before,omitempty"`

	// Whole says that the new deal holds from the start of its cycle.
	Whole bool `json:"whole,omitempty"`
}

// moment is when units were used, as exactly as that is known.
type moment struct {
	cycle, at int64
	seen      int64 // the last revision that their node knew, which decides within a second
}

func (r *Revision) holdsAt(m moment) bool {
	if r.Cycle != m.cycle {
		return r.Cycle < m.cycle
	}
	return r.At < m.at || r.Number <= m.seen
}

// manyRevisions is more than an account has that is not being flooded with grants.
const manyRevisions = 32

// revise notes a change that holds from now in a cycle, and returns its number.
func (a *Account) revise(now, cycle int64, before *Deal) int64 {
	if n := len(a.Revisions); n >= manyRevisions && before == nil {
		// A flood of grants shares one revision a second, if no use is known between them.
		last := &a.Revisions[n-1]
		if last.At == now && last.Cycle == cycle && last.Before == nil && !a.usedUnder(last.Number) {
			return last.Number
		}
	}
	a.Revision++
	a.Revisions = append(a.Revisions, Revision{Number: a.Revision, At: now, Cycle: cycle, Before: before})
	return a.Revision
}

func (a *Account) usedUnder(revision int64) bool {
	return slices.ContainsFunc(a.Cycles, func(c Cycle) bool {
		return slices.ContainsFunc(c.Stretches, func(s Stretch) bool { return s.Revision == revision })
	})
}

// termsAt returns the number of the last revision that holds at a moment, and the deal then.
func (a *Account) termsAt(m moment) (revision int64, deal *Deal) {
	revision, deal = a.Revision, &a.Deal
	for i := len(a.Revisions) - 1; i >= 0 && !a.Revisions[i].holdsAt(m); i-- {
		r := &a.Revisions[i]
		revision = r.Number - 1
		if backdated := r.Whole && r.Cycle <= m.cycle; r.Before != nil && !backdated {
			deal = r.Before
		}
	}
	return revision, deal
}

// Stretch is what was used in a part of a cycle in which no term changed.
type Stretch struct {
	stretchID
	Tier   string          `json:"tier"`
	Active Span            `json:"active"`
	Meters map[string]*Use `json:"meters"`
}

// stretchID orders the stretches of a cycle by time.
type stretchID struct {
	// LateFrom is the number of the final cycle in which the units were used, or zero.
	LateFrom int64 `json:"lateFrom,omitempty"`

	Revision int64 `json:"revision,omitempty"`
	Until    int64 `json:"until"` // the next expiry of credit, or Unlimited
	Edition  int64 `json:"edition,omitempty"`
}

func (s stretchID) compare(other stretchID) int {
	return cmp.Or(
		cmp.Compare(cmp.Or(s.LateFrom, Unlimited), cmp.Or(other.LateFrom, Unlimited)),
		cmp.Compare(s.Revision, other.Revision),
		cmp.Compare(s.Until, other.Until),
		cmp.Compare(s.Edition, other.Edition),
	)
}

// Use is one meter's part of a stretch, with the terms that held for it. A money
// meter has one wherever a rate leads to it, and its Units are what was spent directly.
type Use struct {
	Class    class       `json:"class,omitempty"`
	Included int64       `json:"included,omitempty"` // by the allowance in force
	Rate     *price.Rate `json:"rate,omitempty"`

	// Earlier is, for late units, how far their own cycle had got.
	Earlier Progress `json:"earlier,omitzero"`

	Units int64            `json:"units,omitempty"`
	Keys  map[string]int64 `json:"keys,omitempty"`
	Days  map[int64]int64  `json:"days,omitempty"`
}

// Progress is how much of a meter a cycle has had included, and how much was overage.
type Progress struct {
	Included int64 `json:"included,omitempty"`
	Overage  int64 `json:"overage,omitempty"`
}

// stretch returns the cycle's stretch with an ID, and adds it if need be.
func (c *Cycle) stretch(id stretchID, tier string) *Stretch {
	i, found := slices.BinarySearchFunc(c.Stretches, id, func(s Stretch, id stretchID) int { return s.compare(id) })
	if !found {
		c.Stretches = slices.Insert(c.Stretches, i, Stretch{stretchID: id, Tier: tier})
	}
	return &c.Stretches[i]
}

// use returns a meter's part of the stretch. If that is new, it gets the offer's
// terms, and the progress of the final statement that the stretch is late for.
func (s *Stretch) use(meter string, o offer, final *Statement) *Use {
	if use := s.Meters[meter]; use != nil {
		return use
	}
	use := &Use{Class: o.class(meter), Included: o.allowance(meter).Included, Rate: o.rate(meter)}
	if final != nil {
		use.Earlier = Progress{Included: final.Meters[meter].Included, Overage: final.Meters[meter].Overage}
	}
	s.Meters = put(s.Meters, meter, use)
	if use.Rate != nil {
		s.use(use.Rate.Currency, o, final)
	}
	return use
}

// add adds the units of another Use.
func (use *Use) add(other *Use) {
	use.Units = add(use.Units, other.Units)
	use.Keys = addAll(use.Keys, other.Keys)
	use.Days = addAll(use.Days, other.Days)
}

func addAll[K comparable](sums, parts map[K]int64) map[K]int64 {
	for key, n := range parts {
		sums = put(sums, key, add(sums[key], n))
	}
	return sums
}

// file adds units that a cycle has just billed to their stretch, if their split
// depends on when they were used.
func (b *Books) file(ctx context.Context, e *Edit, c *Cycle, keyID string, u *units, late bool) error {
	a := e.Account
	list, err := b.pricesAt(ctx, e.records, u.edition)
	if err != nil {
		return err
	}
	if len(list.rated) == 0 && !a.hasNewTerms() {
		return nil
	}

	var id stretchID
	var final *Statement
	m := moment{cycle: c.Number, at: u.at, seen: u.revision}
	if late {
		if final, err = e.finalAt(ctx, u.at); err != nil {
			return err
		}
	}
	if final != nil {
		id.LateFrom = final.Number
		m.cycle = final.Number
	}
	var deal *Deal
	id.Revision, deal = a.termsAt(m)
	o := offer{Deal: deal, list: list}
	if o.class(u.name) == unpriced && !c.hasUse(u.name) && !a.hasExpiring(u.name) {
		return nil
	}
	id.Until = a.nextExpiry(u.at, id.Revision)
	id.Edition = cmp.Or(list.Edition, e.tiers.history.lastEdited(deal.Tier))

	s := c.stretch(id, deal.Tier)
	s.Active = s.Active.with(u.at)
	use := s.use(u.name, o, final)
	day := c.dayOf(u.at)
	use.Units = add(use.Units, u.n)
	use.Keys = put(use.Keys, keyID, add(use.Keys[keyID], u.n))
	use.Days = put(use.Days, day, add(use.Days[day], u.n))

	// Nodes have worked out what is left under the present terms without these units.
	superseded := id.Revision < a.Revision || id.Until <= e.Now.Unix() || id.Edition < b.prices.Edition
	e.outdatesTerms = e.outdatesTerms || superseded
	return nil
}

func (c *Cycle) hasUse(meter string) bool {
	return slices.ContainsFunc(c.Stretches, func(s Stretch) bool { return s.Meters[meter] != nil })
}

// finalAt returns the account's last final statement that began by a time, or nil.
func (e *Edit) finalAt(ctx context.Context, at int64) (*Statement, error) {
	if known := e.final; known != nil && known.From <= at && at < known.To {
		return known, nil
	}
	var err error
	e.final, err = finalStatementAt(ctx, e.records, e.Account.UserID, at)
	return e.final, err
}

// unfiled returns the part of a meter's totals that is in no stretch. Those units were
// used while the meter had neither a price nor credit that expires.
func (c *Cycle) unfiled(meter string) int64 {
	units := c.Meters[meter].Used
	for i := range c.Stretches {
		if use := c.Stretches[i].Meters[meter]; use != nil {
			units -= use.Units
		}
	}
	return max(0, units)
}

// fileTheRest puts a meter's unfiled units into a stretch before all others.
func (c *Cycle) fileTheRest(meter string) {
	totals := c.Meters[meter]
	rest := &Use{Units: c.unfiled(meter), Keys: maps.Clone(totals.Keys), Days: maps.Clone(totals.Days)}
	if rest.Units == 0 {
		return
	}
	for i := range c.Stretches {
		if use := c.Stretches[i].Meters[meter]; use != nil {
			subtractAll(rest.Keys, use.Keys)
			subtractAll(rest.Days, use.Days)
		}
	}
	s := c.stretch(unfiledID, c.Tier)
	s.Active = c.activity()
	s.absorb(meter, rest)
}

var unfiledID = stretchID{Revision: -1, Until: Unlimited}

func subtractAll[K comparable](sums, parts map[K]int64) {
	for key, n := range parts {
		sums[key] -= n
	}
	maps.DeleteFunc(sums, func(_ K, n int64) bool { return n <= 0 })
}

// absorb takes over a Use.
func (s *Stretch) absorb(meter string, use *Use) {
	if own := s.Meters[meter]; own != nil {
		own.add(use)
	} else {
		s.Meters = put(s.Meters, meter, use)
	}
}

// reprice puts all that was used in a cycle on the account's present deal. Late units
// keep the terms of their own cycle.
func (a *Account) reprice(c *Cycle, list *priceList) {
	for i := range a.Revisions {
		if r := &a.Revisions[i]; r.Cycle == c.Number && r.Before != nil {
			r.Whole = true
		}
	}
	o := offer{Deal: &a.Deal, list: list}
	for meter := range c.Meters {
		if o.class(meter) != unpriced {
			c.fileTheRest(meter)
		}
	}
	for i := range c.Stretches {
		s := &c.Stretches[i]
		if s.LateFrom != 0 {
			continue
		}
		used := s.Meters
		s.Tier = a.Tier
		s.Meters = nil
		for meter, use := range used {
			if use.Units > 0 {
				s.use(meter, o, nil).add(use)
			}
		}
	}
}

// forgetRevisions drops those that no late unit can need any more.
func (a *Account) forgetRevisions() {
	a.Revisions = slices.DeleteFunc(a.Revisions, func(r Revision) bool {
		tooOld := r.At < a.Final.To-maxLateness
		return r.Cycle <= a.Final.Number && (tooOld || (r.Before == nil && r.Cycle < a.Final.Number))
	})
}
