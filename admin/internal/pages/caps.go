package pages

import (
	"maps"
	"net/url"
	"slices"

	"github.com/apikey/apikey"
)

// capGroup is the caps on one meter, or on requests.
type capGroup struct {
	unit   unit
	prefix string // of its inputs' names
	values []*int64
}

// capsEditor is the inputs for the caps of a key or an account. It edits a copy of the
// caps, so that those for which a form has no input are kept.
type capsEditor struct {
	view    *view
	account *apikey.Account // nil if the user has none
	caps    apikey.Caps
	named   map[string]*apikey.Quota
	groups  []capGroup // money first, and requests last
}

// newCapsEditor has inputs for the meters of the plan, and those that have a cap. It leaves
// out the meters that only have a rate, which may be thousands: their money is capped.
func newCapsEditor(v *view, caps apikey.Caps, tier string, account *apikey.Account) *capsEditor {
	e := &capsEditor{view: v, account: account, caps: caps, named: map[string]*apikey.Quota{}}
	meters := slices.Collect(maps.Keys(caps.Named))
	meters = slices.AppendSeq(meters, maps.Keys(v.Session.Tier(tier).Limits.Named))
	if account != nil {
		meters = slices.AppendSeq(meters, maps.Keys(account.Meters))
		meters = slices.AppendSeq(meters, maps.Keys(account.Credit))
	}
	for _, meter := range moneyFirst(account, meters) {
		e.named[meter] = new(caps.Named[meter])
		e.groups = append(e.groups, capGroup{v.Unit(meter), "caps.named." + meter + ".", quotaFields(e.named[meter])})
	}
	e.groups = append(e.groups, capGroup{requests, "caps.", capFields(&e.caps)})
	return e
}

// moneyFirst returns the account's currency, if it has one, and then the other meters in order.
func moneyFirst(account *apikey.Account, meters []string) []string {
	slices.Sort(meters)
	meters = slices.Compact(meters)
	if account == nil || account.Currency == "" {
		return meters
	}
	others := slices.DeleteFunc(meters, func(meter string) bool { return meter == account.Currency })
	return slices.Insert(others, 0, account.Currency)
}

// Groups describes the inputs.
func (e *capsEditor) Groups() (groups []fieldGroup) {
	for _, g := range e.groups {
		group := fieldGroup{Legend: g.unit.Title()}
		if g.unit.Money {
			group.Legend = "Spend, in " + g.unit.Name
		}
		for _, w := range windows[:len(g.values)] {
			if w.name == "month" && e.account != nil {
				w.label = "Per cycle"
			}
			group.Fields = append(group.Fields, e.view.Form.NumberField(g.unit, g.prefix+w.input, w.label, "No cap"))
		}
		groups = append(groups, group)
	}
	return groups
}

func (e *capsEditor) state() url.Values {
	state := url.Values{}
	for _, g := range e.groups {
		for i, value := range g.values {
			if *value > 0 {
				state.Set(g.prefix+windows[i].input, g.unit.Exact(*value))
			}
		}
	}
	return state
}

// read returns the caps that the form asks for. Used gives a meter's use in the open cycle.
func (e *capsEditor) read(f *form, used func(apikey.StatementLine) int64) (apikey.Caps, error) {
	for _, g := range e.groups {
		for i, value := range g.values {
			name := g.prefix + windows[i].input
			if !f.Has(name) {
				continue // a form that lacks the box says nothing about the cap
			}
			*value = f.amount(g.unit, name)
			// To the service zero is no cap, which is the opposite of what it seems to say.
			if n, ok := g.unit.parse(f.trimmed(name)); ok && n == 0 {
				f.invalid.Add(name, "must be above zero, or empty for no cap")
			}
		}
	}
	var warnings []string
	before := e.caps.Named
	e.caps.Named = map[string]apikey.Quota{}
	for _, meter := range slices.Sorted(maps.Keys(e.named)) {
		quota := *e.named[meter]
		if quota == (apikey.Quota{}) {
			continue
		}
		e.caps.Named[meter] = quota
		isNew := quota.PerMonth > 0 && quota.PerMonth != before[meter].PerMonth
		if !isNew || e.account == nil || e.account.Statement == nil {
			continue
		}
		if soFar := used(e.account.Statement.Meters[meter]); soFar >= quota.PerMonth {
			u := e.view.Unit(meter)
			warnings = append(warnings, "This cycle has used "+u.Phrase(soFar)+" already. With a cap of "+u.Amount(quota.PerMonth)+
				", requests are refused from now until "+shortDate(e.account.Statement.To)+".")
		}
	}
	return e.caps, f.confirm(warnings...)
}

func keyCapsTask(p *keyPage) (*task, error) {
	e := newCapsEditor(p.view, p.Key.Caps, p.Key.Tier, p.Account)
	t := p.task("keycaps", "Cap this key", "Save caps")
	t.page = &struct {
		*keyPage
		Caps *capsEditor
	}{p, e}
	t.state = e.state()
	t.edits = true
	t.do = func(f *form) (string, error) {
		caps, err := e.read(f, func(line apikey.StatementLine) int64 { return partOf(line, p.Key.ID) })
		if err == nil {
			_, err = p.Session.SetCaps(p.ctx, p.Key.ID, caps)
		}
		return "caps", err
	}
	return t, p.needs(p.Rights.Edit)
}

// partOf returns a key's part in a meter's use.
func partOf(line apikey.StatementLine, keyID string) int64 {
	for _, part := range line.Keys {
		if part.KeyID == keyID {
			return part.Units
		}
	}
	return 0
}

// accountCapsTask is the one form about an account that is its customer's.
func accountCapsTask(v *view) (*task, error) {
	p, err := readExistingAccount(v)
	if err != nil {
		return nil, err
	}
	e := newCapsEditor(v, p.Account.Caps, p.Account.Tier, p.Account)
	t := p.task("accountcaps", "Cap this account", "Save caps")
	if p.Account.Currency != "" {
		t.Heading = "Set a spend limit"
	}
	t.page = &struct {
		*accountPage
		Caps *capsEditor
	}{p, e}
	t.state = e.state()
	t.edits = true
	t.do = func(f *form) (string, error) {
		caps, err := e.read(f, func(line apikey.StatementLine) int64 { return line.Used - line.Late })
		if err == nil {
			_, err = p.Session.SetAccountCaps(p.ctx, p.UserID, caps)
		}
		return "caps", err
	}
	return t, nil
}
