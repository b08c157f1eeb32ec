package pages

import (
	"crypto/rand"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/access"
)

// accountAction is a change that an operator makes to an account, with its form.
type accountAction struct {
	Name, Heading, Button string
	Danger                bool

	offered func(*accountPage) bool
	fill    func(*accountForm) // with what a new form shows; may be nil
	do      func(*accountForm) (done string, err error)
}

// accountForm is the page of an accountAction.
type accountForm struct {
	*accountPage
	Action accountAction
	Form   *form
}

var (
	accountTier = accountAction{
		Name: "tier", Heading: "Change tier", Button: "Change tier",
		offered: func(*accountPage) bool { return true },
		fill:    (*accountForm).fillTier,
		do:      (*accountForm).changeTier,
	}
	accountAllowance = accountAction{
		Name: "allowance", Heading: "Set a negotiated allowance", Button: "Save terms",
		offered: (*accountPage).Open, // Saving would open a closed account again.
		fill:    (*accountForm).fillAllowances,
		do:      (*accountForm).setAllowances,
	}
	accountCredit = accountAction{
		Name: "credit", Heading: "Add or take back credit", Button: "Change credit",
		offered: func(p *accountPage) bool { return p.Account != nil && p.Session.SellsMeters() },
		fill:    (*accountForm).fillCredit,
		do:      (*accountForm).changeCredit,
	}
	accountReset = accountAction{
		Name: "reset", Heading: "Reset this account's counters?", Button: "Reset counters",
		offered: (*accountPage).Open,
		do: func(p *accountForm) (string, error) {
			return "reset", p.Session.ResetAccountLimits(p.ctx, p.UserID)
		},
	}
	accountClosing = accountAction{
		Name: "close", Heading: "Close this account?", Button: "Close account", Danger: true,
		offered: (*accountPage).Open,
		do: func(p *accountForm) (string, error) {
			_, err := p.Session.CloseAccount(p.ctx, p.UserID, apikey.CloseAccountRequest{Reason: p.Form.Get("reason")})
			return "close", err
		},
	}
)

var (
	errNotForAccount = access.Refuse(http.StatusConflict, "account_state", "You cannot do that to this account as it is now.")
	errStaleAccount  = access.Refuse(http.StatusConflict, "stale", "The account was opened or closed while you had this form open, so nothing was changed.")
	errFormUsed      = access.Refuse(http.StatusConflict, "reference_conflict",
		"This form has already been used for another amount, so nothing was changed. Submit it again to make a second entry.")
)

// open returns the action's page, if the caller may do it to the account.
func (a accountAction) open(v *view, values url.Values) (*accountForm, error) {
	// The account is read first, so that another customer's is not found.
	p, err := readAccount(v)
	if err != nil {
		return nil, err
	}
	if err := v.Session.OperatorOnly("change an account"); err != nil {
		return nil, err
	}
	switch {
	case a.offered(p):
		return &accountForm{p, a, &form{Values: values}}, nil
	case p.Account == nil:
		return nil, access.ErrNotFound
	default:
		return nil, errNotForAccount
	}
}

func (a accountAction) ask(v *view) error {
	p, err := a.open(v, url.Values{})
	if err != nil {
		return err
	}
	if a.fill != nil {
		a.fill(p)
	}
	return p.show()
}

// perform does the action, or shows its form again with what was wrong.
func (a accountAction) perform(v *view) error {
	p, err := a.open(v, v.r.PostForm)
	if err != nil {
		return err
	}
	done, err := a.do(p)
	if err != nil {
		p.refuse(p.Form, err)
		return p.show()
	}
	p.redirect(p.URL("account", "done", done))
	return nil
}

func (p *accountForm) show() error {
	// Choosing a tier is also how an account is opened.
	if !p.Open() && p.Action.Name == "tier" {
		p.Action.Heading = "Open the account"
		p.Action.Button = "Open account"
	}
	return p.render("accountform", p.Action.Heading, p)
}

// Opens is "true" if choosing a tier would open the account. The form sends it back.
func (p *accountForm) Opens() string {
	if p.Open() {
		return ""
	}
	return "true"
}

func (p *accountForm) fillTier() {
	if p.Account != nil {
		p.Form.Set("tier", p.Account.Tier)
	}
}

func (p *accountForm) changeTier() (string, error) {
	// An old form must not open an account that has been closed since.
	if p.Form.Get("opens") != p.Opens() {
		return "", errStaleAccount
	}
	if !p.Form.filled("tier") {
		return "", access.FieldErrors{{Field: "tier", Message: "must be one of the choices"}}.Err()
	}
	req := apikey.AccountRequest{Tier: p.Form.Get("tier"), FromCycleStart: p.Form.Has("fromCycleStart")}
	_, err := p.Session.SetAccount(p.ctx, p.UserID, req)
	if !p.Open() {
		return "open", err
	}
	return "tier", err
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

// fieldGroup is some inputs under one legend.
type fieldGroup struct {
	Legend string
	Fields []field
}

// AllowanceFields has the inputs of each meter, with the tier's amounts as placeholders.
func (p *accountForm) AllowanceFields() []fieldGroup {
	var groups []fieldGroup
	for _, meter := range p.Session.SoldMeters() {
		ofTier := p.Session.Tier(p.Account.Tier).Meters[meter]
		group := fieldGroup{Legend: title(meter)}
		for _, part := range allowanceParts {
			group.Fields = append(group.Fields, p.Form.NumberField(part.input(meter), part.label, amount(*part.of(&ofTier))))
		}
		groups = append(groups, group)
	}
	return groups
}

func (p *accountForm) fillAllowances() {
	for meter, allowance := range p.Account.Allowances {
		for _, part := range allowanceParts {
			p.Form.Set(part.input(meter), amount(*part.of(&allowance)))
		}
	}
	p.Form.setOverrides(p.Account.Overrides)
}

func (p *accountForm) setAllowances() (string, error) {
	f := p.Form
	negotiated := map[string]apikey.Allowance{}
	for _, meter := range p.Session.SoldMeters() {
		// An allowance is replaced whole, so an empty input takes the tier's amount.
		allowance := p.Session.Tier(p.Account.Tier).Meters[meter]
		typed := func(part allowancePart) bool { return f.filled(part.input(meter)) }
		for _, part := range allowanceParts {
			switch name := part.input(meter); {
			case strings.EqualFold(strings.TrimSpace(f.Get(name)), "unlimited"):
				*part.of(&allowance) = apikey.Unlimited
			case typed(part):
				*part.of(&allowance) = f.amount(name)
			}
		}
		if slices.ContainsFunc(allowanceParts, typed) {
			negotiated[meter] = allowance
		}
	}
	req := apikey.AccountRequest{Allowances: &negotiated, FromCycleStart: f.Has("fromCycleStart")}
	if o, given := f.overrides(p.Account.Overrides); given {
		req.Overrides = &o
	}
	if err := f.invalid.Err(); err != nil {
		return "", err
	}
	_, err := p.Session.SetAccount(p.ctx, p.UserID, req)
	return "allowance", err
}

// newReference names the entry that a form will make. The form carries it from
// the time it is shown, so however often it is submitted, it makes one entry.
func newReference() string { return "manual-" + strings.ToLower(rand.Text()[:16]) }

func (p *accountForm) fillCredit() {
	p.Form.Set("reference", newReference())
	p.Form.Set("direction", "add")
	if meters := p.Session.SoldMeters(); len(meters) == 1 {
		p.Form.Set("meter", meters[0])
	}
}

func (p *accountForm) changeCredit() (string, error) {
	f := p.Form
	req := apikey.CreditRequest{Meter: f.Get("meter"), Amount: f.amount("amount"), Reference: f.Get("reference"), Reason: f.Get("reason")}
	if f.Get("direction") == "take" {
		req.Amount = -req.Amount
	}
	if err := f.invalid.Err(); err != nil {
		return "", err
	}
	result, err := p.Session.AddCredit(p.ctx, p.UserID, req)
	if _, used := errors.AsType[*apikey.ReferenceConflictError](err); used {
		f.Set("reference", newReference())
		return "", errFormUsed
	}
	if err != nil {
		// The reference stays, since the entry may have been made in spite of a fault.
		return "", err
	}
	if result.Repeated {
		return "repeat", nil
	}
	return "credit", nil
}
