package pages

import (
	"slices"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/access"
)

// keyPage is a page about one key.
type keyPage struct {
	*view
	Key     *apikey.Key
	Account *apikey.Account // of the key's user, or nil
	Rights  access.Rights
	Offer   *access.Offer
	Trail   *trail
}

// withKey serves a page about the key in the path, if the caller may see it.
func withKey(serve func(*keyPage) error) func(*view) error {
	return func(v *view) error {
		p, err := readKey(v)
		if err != nil {
			return err
		}
		return serve(p)
	}
}

func readKey(v *view) (*keyPage, error) {
	if !v.Submitted() {
		v.Session.FlushUsage(v.ctx)
	}
	key, err := v.Session.Key(v.ctx, v.r.PathValue("id"))
	if err != nil {
		return nil, err
	}
	rights, err := v.Session.Rights(v.ctx, key)
	if err != nil {
		return nil, err
	}
	offer, err := v.offer(key.Tier)
	if err != nil {
		return nil, err
	}
	return &keyPage{view: v, Key: key, Account: v.accountOf(key.UserID), Rights: rights, Offer: offer}, nil
}

// accountOf returns a user's account, or nil. It only adds to a key's page, so a fault in
// reading it is logged, and must not keep anyone from stopping the key.
func (v *view) accountOf(userID string) *apikey.Account {
	account, err := v.Session.AccountIfAny(v.ctx, userID)
	v.optional(err)
	if account != nil {
		v.currency = account.Currency
	}
	return account
}

// offer returns what the caller may give to a key, with no retired tier but the present one.
func (v *view) offer(present string) (*access.Offer, error) {
	offer, err := v.Session.Offer(v.ctx)
	if err == nil {
		offer.Tiers = slices.DeleteFunc(offer.Tiers, func(t access.TierOffer) bool {
			return t.Retired && t.Name != present && t.Name != offer.AccountTier
		})
	}
	return offer, err
}

// owner returns the page of the key's user.
func (p *keyPage) owner() *accountPage {
	return &accountPage{view: p.view, UserID: p.Key.UserID, Account: p.Account}
}

// Home is the URL of the key's overview.
func (p *keyPage) Home() string { return p.Root + p.Key.ID }

// Movable reports whether the caller has another tier to move the key to.
func (p *keyPage) Movable() bool {
	another := slices.ContainsFunc(p.Offer.Tiers, func(t access.TierOffer) bool { return t.Name != p.Key.Tier })
	return another && p.Account == nil && p.Rights.Edit && p.Session.Movable(p.Key)
}

// Resettable reports whether the caller may reset the key's counters.
func (p *keyPage) Resettable() bool { return p.Session.Operator && p.Rights.Edit }

// requestsPage is a page of a key's request log.
type requestsPage struct {
	*keyPage
	Log     *apikey.Page[apikey.LoggedRequest]
	Missing string
}

func showRequests(p *keyPage) error {
	q := apikey.RequestQuery{Endpoint: p.Query.Get("endpoint"), Cursor: p.Query.Get("cursor"), Limit: 2 * pageSize}
	switch p.Query.Get("show") {
	case "ok":
		q.MaxStatus = 399
	case "4xx":
		q.MinStatus = 400
		q.MaxStatus = 499
	case "5xx":
		q.MinStatus = 500
	}
	log, err := p.Session.Requests(p.ctx, p.Key.ID, q)
	return p.render("requests", p.Key.Name, &requestsPage{p, log, p.optional(err)})
}
