package pages

import (
	"cmp"
	"encoding/json"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/access"
)

// editor is the form of a new key, or of one that exists.
type editor struct {
	*keyPage        // with a nil Key for a new one
	UserID   string // of a new one

	Permissions, Roles []choice
	Wildcards          bool // what they stand for cannot be listed, so it can be typed
}

// choice is a checkbox, and the tiers on which it can be checked.
type choice struct {
	Name  string
	tiers []string
}

// Tiers is for the script that greys out what the chosen tier does not allow.
func (c choice) Tiers() (string, error) {
	encoded, err := json.Marshal(c.tiers)
	return string(encoded), err
}

// addChoices adds checkboxes for what the tiers allow.
func (e *editor) addChoices(tiers ...access.TierOffer) {
	for _, t := range tiers {
		for _, p := range t.Permissions {
			e.Permissions = withChoice(e.Permissions, string(p), t.Name)
			e.Wildcards = e.Wildcards || strings.HasSuffix(string(p), "*")
		}
		for _, role := range t.Roles {
			e.Roles = withChoice(e.Roles, role, t.Name)
		}
	}
	for _, t := range tiers { // A wildcard also allows what only other tiers name.
		for _, c := range e.Permissions {
			if slices.ContainsFunc(t.Permissions, func(p apikey.Permission) bool { return p.Covers(apikey.Permission(c.Name)) }) {
				withChoice(e.Permissions, c.Name, t.Name)
			}
		}
	}
}

// withChoice notes that a checkbox can be checked on a tier, and adds it if it is new.
func withChoice(choices []choice, name, tier string) []choice {
	i := slices.IndexFunc(choices, func(c choice) bool { return c.Name == name })
	if i < 0 {
		return append(choices, choice{name, []string{tier}})
	}
	if !slices.Contains(choices[i].tiers, tier) {
		choices[i].tiers = append(choices[i].tiers, tier)
	}
	return choices
}

// createTask makes a key. For an operator, the parameter "user" says whose.
func createTask(v *view) (*task, error) {
	userID := cmp.Or(v.Query.Get("user"), v.Form.trimmed("userId"))
	if !v.Session.Operator {
		if userID != "" && userID != v.Session.Name {
			return nil, access.ErrNotFound
		}
		userID = v.Session.Name
	}
	rights := access.Rights{EditExpiry: true, EditAllowList: true}
	e := &editor{keyPage: &keyPage{view: v, Rights: rights}, UserID: userID}
	var present string
	if userID != "" {
		e.Account = v.accountOf(userID)
	}
	if e.Account != nil {
		present = e.Account.Tier
	}
	offer, err := v.offer(present)
	if err != nil {
		return nil, err
	}
	if err := v.Session.CheckOffer(offer); err != nil {
		return nil, err
	}
	// A key of an account is on the account's tier, so there is none to choose.
	if only := offer.Tier(present); only.Name != "" {
		offer.Tiers = []access.TierOffer{only}
	}
	e.Offer = offer
	e.addChoices(offer.Tiers...)

	t := &task{Heading: "Create a key", Button: "Create key", template: "edit", page: e, owner: userID, issues: true}
	t.Back = link{(&accountPage{view: v, UserID: userID}).URL("keys"), "All keys"}
	t.state = url.Values{"plan": {present}}
	t.defaults = url.Values{"environment": {string(apikey.Live)}, "tier": {offer.Tiers[0].Name}}
	t.do = func(f *form) (_ string, err error) {
		req := apikey.CreateRequest{
			Name:        f.Get("name"),
			Description: f.text("description"),
			Tier:        f.Get("tier"),
			Environment: apikey.Environment(f.Get("environment")),
			Permissions: f.permissions(),
			Roles:       f.Values["roles"],
			ExpiresAt:   f.expiry(),
			AllowedIPs:  f.list("allowedIps"),
		}
		req.Overrides, _ = f.overrides(apikey.Overrides{})
		if err := f.confirm(e.obstacles(&req)...); err != nil {
			return "", err
		}
		t.issued, err = v.Session.Create(v.ctx, userID, req)
		return "", err
	}
	return t, nil
}

// obstacles warns of what would refuse a new key's requests from the start.
func (e *editor) obstacles(req *apikey.CreateRequest) []string {
	if e.Account == nil {
		if tier := e.Session.Tier(req.Tier); len(tier.Meters)+len(tier.Rates) > 0 && !tier.Limits.ObserveOnly {
			return []string{"The user has no account, so this key's metered requests will be refused until one is opened."}
		}
		return nil
	}
	if e.Account.Status == apikey.AccountClosed {
		return []string{"The account is closed, so this key will be refused until it is opened again."}
	}
	if e.Session.Tier(e.Account.Tier).Limits.ObserveOnly {
		return nil
	}
	balance, err := e.Session.Balance(e.ctx, e.UserID, req.Environment)
	if err != nil { // The page that follows says what the key's requests get.
		return nil
	}
	meters := slices.AppendSeq(slices.Collect(maps.Keys(e.Account.Meters)), maps.Keys(e.Account.Credit))
	meters = moneyFirst(e.Account, meters)
	switch hasSome := func(meter string) bool { return balance.Meters[meter].Remaining > 0 }; {
	case len(meters) == 0, slices.ContainsFunc(meters, hasSome):
		return nil
	case req.Environment == apikey.Test:
		return []string{"The plan leaves nothing for test keys to use, so this key's metered requests will be refused."}
	default:
		return []string{"The account has nothing left to use, so this key's metered requests will be refused until it has."}
	}
}

// secretPage shows a secret for the only time.
type secretPage struct {
	*keyPage
	Secret string
}

// showSecret answers the form itself. After a redirect the secret would have to
// be kept somewhere.
func showSecret(v *view, issued *apikey.IssuedKey) error {
	p := &secretPage{&keyPage{view: v, Key: &issued.Key, Account: v.accountOf(issued.UserID)}, issued.Secret}
	heading := "Your key is ready"
	switch {
	case !issued.RegeneratedAt.IsZero():
		heading = "The key has a new secret"
	case len(p.Troubles()) > 0:
		heading = "Your key was created"
	}
	return v.render("secret", heading, p)
}

func editTask(p *keyPage) (*task, error) {
	e := &editor{keyPage: p}
	e.addChoices(p.Offer.Tier(p.Key.Tier))
	for _, held := range p.Key.Permissions {
		e.Permissions = withChoice(e.Permissions, string(held), p.Key.Tier)
	}
	for _, held := range p.Key.Roles {
		e.Roles = withChoice(e.Roles, held, p.Key.Tier)
	}
	t := p.task("edit", "Edit key", "Save changes")
	t.page = e
	t.state = stateOf(p.Key, p.Session.Operator)
	t.edits = true
	t.do = func(f *form) (string, error) {
		req := f.update(p.Key, t.state)
		if err := f.confirm(); err != nil {
			return "", err
		}
		_, err := p.Session.Update(p.ctx, p.Key.ID, req)
		return "edit", err
	}
	return t, p.needs(p.Rights.Edit)
}

// stateOf returns a key's values for the inputs of its form.
func stateOf(k *apikey.Key, withOverrides bool) url.Values {
	state := url.Values{"name": {k.Name}, "description": {k.Description}, "roles": k.Roles, "allowedIps": {strings.Join(k.AllowedIPs, "\n")}}
	for _, p := range k.Permissions {
		state.Add("permissions", string(p))
	}
	if !k.ExpiresAt.IsZero() {
		state.Set("expiresAt", k.ExpiresAt.UTC().Format(time.DateOnly))
	}
	if withOverrides {
		setOverrides(state, k.Overrides)
	}
	return state
}

func (f *form) permissions() (all []apikey.Permission) {
	for _, p := range slices.Concat(f.Values["permissions"], f.list("morePermissions")) {
		all = append(all, apikey.Permission(p))
	}
	return all
}

// update returns what was changed. A form shows an expiry without its time and
// grants in its own order, and neither must count as a change.
func (f *form) update(k *apikey.Key, state url.Values) apikey.UpdateRequest {
	req := apikey.UpdateRequest{Name: new(f.Get("name")), Description: new(f.text("description")), AllowedIPs: new(f.list("allowedIps"))}
	if !sameSet(f.permissions(), k.Permissions) {
		req.Permissions = new(f.permissions())
	}
	if !sameSet(f.Values["roles"], k.Roles) {
		req.Roles = new(f.Values["roles"])
	}
	if f.Get("expiresAt") != state.Get("expiresAt") {
		req.ExpiresAt = new(f.expiry())
	}
	if o, given := f.overrides(k.Overrides); given {
		req.Overrides = &o
	}
	return req
}

func sameSet[S ~string](a, b []S) bool {
	return slices.Equal(slices.Sorted(slices.Values(a)), slices.Sorted(slices.Values(b)))
}
