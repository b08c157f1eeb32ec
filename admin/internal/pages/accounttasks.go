package pages

import (
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/access"
)

// onUser opens an operator's task about the user that the parameter "user" names.
func onUser(open func(*accountPage) (*task, error)) opener { return forOperator(readAccount, open) }

// onAccount is onUser for a task that needs an account.
func onAccount(open func(*accountPage) (*task, error)) opener {
	return forOperator(readExistingAccount, open)
}

func forOperator(read func(*view) (*accountPage, error), open func(*accountPage) (*task, error)) opener {
	return func(v *view) (*task, error) {
		// The account is read first, so that another customer's is not found.
		p, err := read(v)
		if err != nil {
			return nil, err
		}
		if err := v.Session.OperatorOnly("change an account"); err != nil {
			return nil, err
		}
		return open(p)
	}
}

func (p *accountPage) task(template, heading, button string) *task {
	return &task{Heading: heading, Button: button, Back: link{p.URL("account"), p.UserID}, template: template, page: p, owner: p.UserID}
}

// openTask is task for what only an open account can have done to it.
func (p *accountPage) openTask(template, heading, button string) *task {
	t := p.task(template, heading, button)
	if !p.Open() {
		t.blocked = "This account is closed."
	}
	return t
}

// tierTask is also how an account is opened.
func tierTask(p *accountPage) (*task, error) {
	t := p.task("tier", "Open the account", "Open account")
	t.state = url.Values{"status": {"none"}}
	if p.Account != nil {
		t.state = url.Values{"tier": {p.Account.Tier}, "status": {string(p.Account.Status)}, "deal": p.Deal()}
	}
	done := "open"
	if p.Open() {
		t.Heading = "Change tier"
		t.Button = "Change tier"
		done = t.editsTerms(p.Form, "tier")
	}
	t.do = func(f *form) (string, error) {
		if !f.filled("tier") {
			return "", access.FieldErrors{{Field: "tier", Message: "must be one of the choices"}}.Err()
		}
		req := apikey.AccountRequest{Tier: f.Get("tier")}
		if f.Has("endDeal") {
			req.Allowances = new(map[string]apikey.Allowance)
			req.Rates = new(map[string]apikey.Rate)
			req.Overrides = new(apikey.Overrides)
		}
		keys, err := p.Session.Keys(p.ctx, apikey.KeyQuery{UserID: p.UserID, Status: apikey.StatusActive, Limit: 1000})
		if err != nil {
			return "", err
		}
		return done, p.setTerms(f, req, p.lostPermissions(req.Tier, keys.Items...)...)
	}
	return t, nil
}

// editsTerms returns the notice of a change to an account's terms. One from the start of
// the cycle has an effect even if they stay the same.
func (t *task) editsTerms(f *form, notice string) string {
	if f.Has("fromCycleStart") {
		return "repriced"
	}
	t.edits = true
	return notice
}

// setTerms changes an account, once what that would cost has been confirmed.
func (p *accountPage) setTerms(f *form, req apikey.AccountRequest, warnings ...string) error {
	if err := f.invalid.Err(); err != nil {
		return err
	}
	req.FromCycleStart = f.Has("fromCycleStart")
	trial := req
	trial.DryRun = true
	after, err := p.Session.SetAccount(p.ctx, p.UserID, trial)
	if err != nil {
		return err
	}
	if err := f.confirm(append(p.costOf(after, req.FromCycleStart), warnings...)...); err != nil {
		return err
	}
	_, err = p.Session.SetAccount(p.ctx, p.UserID, req)
	return err
}

// costOf says what it would cost if the account became as a dry run has left it.
func (p *accountPage) costOf(after *apikey.Account, repriced bool) (warnings []string) {
	if p.Account == nil || after.Statement == nil {
		return nil
	}
	for _, meter := range slices.Sorted(maps.Keys(after.Statement.Meters)) {
		line := after.Statement.Meters[meter]
		u := unit{Name: meter, Money: line.Money}
		if !p.Open() {
			if line.Allowance > 0 && p.Account.Tier != "" {
				warnings = append(warnings, "A new cycle begins now, with a whole allowance of "+u.Phrase(line.Allowance)+
					", whatever was used before the account was closed on "+shortDate(p.Account.ClosedAt)+".")
			}
			continue
		}
		was := p.Account.Statement.Meters[meter]
		switch {
		case repriced && line.Overage != was.Overage && u.Money:
			warnings = append(warnings, "What this cycle owes goes from "+u.Amount(was.Overage)+" to "+u.Amount(line.Overage)+".")
		case repriced && line.Overage > was.Overage:
			warnings = append(warnings, "This cycle's overage goes from "+u.Amount(was.Overage)+" to "+u.Phrase(line.Overage)+".")
		case line.Included >= line.Allowance && was.Included < was.Allowance && line.Used > 0:
			warnings = append(warnings, "Nothing will be left of the allowance of "+meter+" until "+shortDate(after.Statement.To)+".")
		}
		if repriced && line.CreditLeft < was.CreditLeft {
			warnings = append(warnings, "It uses up "+u.Phrase(was.CreditLeft-line.CreditLeft)+" of the customer's credit.")
		}
	}
	if more := len(warnings) - topRows; more > 0 {
		warnings = append(warnings[:topRows], "There are "+plural(int64(more), "further change")+" like these.")
	}
	return warnings
}

// Deal sums up where the account differs from its tier.
func (p *accountPage) Deal() (phrases []string) {
	if p.Account == nil {
		return nil
	}
	for _, meter := range slices.Sorted(maps.Keys(p.Account.Allowances)) {
		phrases = append(phrases, allowanceText(p.Unit(meter), p.Account.Allowances[meter]))
	}
	rated := slices.Sorted(maps.Keys(p.Account.Rates))
	for _, meter := range rated[:min(len(rated), topRows)] {
		phrases = append(phrases, meter+" at "+p.Account.Rates[meter].String())
	}
	if more := len(rated) - topRows; more > 0 {
		phrases = append(phrases, plural(int64(more), "further price"))
	}
	return append(phrases, p.overridesText(p.Account.Overrides)...)
}

// allowancePart is one of the three amounts of an allowance.
type allowancePart struct {
	name, label string
	of          func(*apikey.Allowance) *int64
}

var allowanceParts = []allowancePart{
	{"included", "Included", func(a *apikey.Allowance) *int64 { return &a.Included }},
	{"overage", "Overage allowed", func(a *apikey.Allowance) *int64 { return &a.Overage }},
	{"test", "For test keys", func(a *apikey.Allowance) *int64 { return &a.Test }},
}

func (part allowancePart) input(meter string) string { return "allowances." + meter + "." + part.name }

// allowanceText writes the amounts of an allowance that were negotiated.
func allowanceText(u unit, a apikey.Allowance) string {
	var parts []string
	for _, part := range allowanceParts {
		if n := *part.of(&a); n != apikey.AsTier {
			parts = append(parts, strings.Replace(u.Exact(n), "Unlimited", "unlimited", 1)+" "+part.name)
		}
	}
	return u.Name + " " + strings.Join(parts, ", ")
}

// sellableMeters lists the meters that the account can have an allowance of.
func (p *accountPage) sellableMeters() []string {
	foreign := func(meter string) bool { return p.Session.IsMoney(meter) && meter != p.Account.Currency }
	meters := slices.DeleteFunc(p.Session.SoldMeters(), foreign)
	return moneyFirst(p.Account, slices.AppendSeq(meters, maps.Keys(p.Account.Allowances)))
}

// AllowanceFields has the inputs of each meter, with the tier's amounts as placeholders.
func (p *accountPage) AllowanceFields() (groups []fieldGroup) {
	for _, meter := range p.sellableMeters() {
		u := p.Unit(meter)
		ofTier := p.Session.Tier(p.Account.Tier).Meters[meter]
		group := fieldGroup{Legend: u.Title()}
		for _, part := range allowanceParts {
			input := p.Form.NumberField(u, part.input(meter), part.label, u.Exact(*part.of(&ofTier)))
			input.List = "unlimited" // which a phone's number keys cannot type
			group.Fields = append(group.Fields, input)
		}
		groups = append(groups, group)
	}
	return groups
}

func allowanceTask(p *accountPage) (*task, error) {
	t := p.openTask("allowance", "Set a negotiated allowance", "Save terms")
	t.state = url.Values{"tier": {p.Account.Tier}}
	for meter, allowance := range p.Account.Allowances {
		for _, part := range allowanceParts {
			if n := *part.of(&allowance); n != apikey.AsTier {
				t.state.Set(part.input(meter), p.Unit(meter).Exact(n))
			}
		}
	}
	setOverrides(t.state, p.Account.Overrides)
	done := t.editsTerms(p.Form, "allowance")
	t.do = func(f *form) (string, error) {
		req := apikey.AccountRequest{Allowances: new(p.readAllowances(f))}
		if o, given := f.overrides(p.Account.Overrides); given {
			req.Overrides = &o
		}
		return done, p.setTerms(f, req)
	}
	return t, nil
}

// readAllowances keeps the allowances for which the form has no inputs.
func (p *accountPage) readAllowances(f *form) map[string]apikey.Allowance {
	negotiated := maps.Clone(p.Account.Allowances)
	asTier := apikey.Allowance{Included: apikey.AsTier, Overage: apikey.AsTier, Test: apikey.AsTier}
	for _, meter := range p.sellableMeters() {
		allowance := asTier
		for _, part := range allowanceParts {
			name := part.input(meter)
			if f.Has(name) {
				delete(negotiated, meter)
			}
			switch {
			case strings.EqualFold(f.trimmed(name), "unlimited"):
				*part.of(&allowance) = apikey.Unlimited
			case f.filled(name):
				*part.of(&allowance) = f.amount(p.Unit(meter), name)
			}
		}
		if allowance != asTier {
			negotiated[meter] = allowance
		}
	}
	return negotiated
}

func accountResetTask(p *accountPage) (*task, error) {
	t := p.openTask("accountreset", "Reset this account's counters?", "Reset counters")
	t.do = func(*form) (string, error) {
		if err := p.Session.ResetAccountLimits(p.ctx, p.UserID); err != nil {
			return "", err
		}
		keys, _, err := p.keysToWatch()
		p.optional(err) // The reset is done all the same.
		return resetNotice(p.troublesOfAccount(keys)), nil
	}
	return t, nil
}

func closeTask(p *accountPage) (*task, error) {
	t := p.openTask("close", "Close this account?", "Close account")
	t.Danger = true
	t.state = url.Values{"tier": {p.Account.Tier}}
	t.do = func(f *form) (string, error) {
		_, err := p.Session.CloseAccount(p.ctx, p.UserID, apikey.CloseAccountRequest{Reason: f.Get("reason")})
		return "close", err
	}
	return t, nil
}

// Owed writes what the open cycle owes so far. It is empty if that is nothing.
func (p *accountPage) Owed() string {
	if !p.Open() {
		return ""
	}
	if owed := p.Account.Statement.Meters[p.Account.Currency].Overage; owed > 0 {
		return p.Unit(p.Account.Currency).Amount(owed)
	}
	return ""
}
