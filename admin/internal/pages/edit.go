package pages

import (
	"encoding/json"
	"net/url"
	"slices"
	"strings"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/access"
)

// editor is the form of a new key, or of one that exists.
type editor struct {
	*keyPage // with a nil Key for a new one
	Form     *form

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

// offer adds checkboxes for what the tiers allow.
func (e *editor) offer(tiers ...access.TierOffer) {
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

// showNew shows the form of a new key. An operator may name its user in the URL.
func showNew(v *view) error {
	return renderNew(v, &form{Values: url.Values{"environment": {string(apikey.Live)}, "userId": {v.Query.Get("user")}}})
}

func renderNew(v *view, f *form) error {
	offer, err := v.Session.Offer(v.ctx)
	if err != nil {
		return err
	}
	if err := v.Session.CheckOffer(offer); err != nil {
		return err
	}
	rights := access.Rights{EditExpiry: true, EditAllowList: true}
	e := &editor{keyPage: &keyPage{view: v, Offer: offer, Rights: rights}, Form: f}

	// A key of an account is on the account's tier, so there is none to choose.
	if userID := strings.TrimSpace(f.Get("userId")); userID != "" || !v.Session.Operator {
		e.Account, _ = v.Session.AccountIfAny(v.ctx, userID) // Submitting the form reports any fault.
	}
	if e.Account != nil && offer.Tier(e.Account.Tier).Name != "" {
		offer.Tiers = []access.TierOffer{offer.Tier(e.Account.Tier)}
		f.Set("tier", e.Account.Tier)
	}
	if !f.Has("tier") {
		f.Set("tier", offer.Tiers[0].Name)
	}
	e.offer(offer.Tiers...)
	return v.render("edit", "Create a key", e)
}

func create(v *view) error {
	f := &form{Values: v.r.PostForm}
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
	err := f.invalid.Err()
	if err == nil {
		var issued *apikey.IssuedKey
		issued, err = v.Session.Create(v.ctx, strings.TrimSpace(f.Get("userId")), req)
		if err == nil {
			return showSecret(v, "Your key is ready", issued)
		}
	}
	v.refuse(f, err)
	return renderNew(v, f)
}

// secretPage shows a secret for the only time.
type secretPage struct {
	*view
	Key *apikey.IssuedKey
}

// showSecret answers the form itself. After a redirect the secret would have to
// be kept somewhere.
func showSecret(v *view, heading string, issued *apikey.IssuedKey) error {
	return v.render("secret", heading, &secretPage{v, issued})
}

func showEdit(p *keyPage) error { return renderEdit(p, formOf(p.Key)) }

func renderEdit(p *keyPage, f *form) error {
	if !p.Rights.Edit {
		return errNotOffered
	}
	e := &editor{keyPage: p, Form: f}
	e.offer(p.Offer.Tier(p.Key.Tier))
	for _, held := range p.Key.Permissions {
		e.Permissions = withChoice(e.Permissions, string(held), p.Key.Tier)
	}
	for _, held := range p.Key.Roles {
		e.Roles = withChoice(e.Roles, held, p.Key.Tier)
	}
	return p.render("edit", "Edit key", e)
}

func edit(p *keyPage) error {
	f := &form{Values: p.r.PostForm}
	current := formOf(p.Key)
	if f.Get("version") != current.Get("version") { // Saving would undo someone's change.
		p.refuse(current, errStale)
		return renderEdit(p, current)
	}
	req := f.update(p.Key, current)
	err := f.invalid.Err()
	if err == nil {
		_, err = p.Session.Update(p.ctx, p.Key.ID, req)
	}
	if p.finishUnless(err, "edit") == nil {
		return nil
	}
	p.refuse(f, err)
	return renderEdit(p, f)
}

// update returns what was changed. A form shows an expiry without its time and
// grants in its own order, and neither must count as a change.
func (f *form) update(k *apikey.Key, current *form) apikey.UpdateRequest {
	req := apikey.UpdateRequest{Name: new(f.Get("name")), Description: new(f.text("description")), AllowedIPs: new(f.list("allowedIps"))}
	if !sameSet(f.permissions(), k.Permissions) {
		req.Permissions = new(f.permissions())
	}
	if !sameSet(f.Values["roles"], k.Roles) {
		req.Roles = new(f.Values["roles"])
	}
	if f.Get("expiresAt") != current.Get("expiresAt") {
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
