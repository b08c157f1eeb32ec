package pages

import (
	"net/http"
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
		if v.r.Method != http.MethodPost {
			v.Session.FlushUsage(v.ctx)
		}
		key, err := v.Session.Key(v.ctx, v.r.PathValue("id"))
		if err != nil {
			return err
		}
		rights, err := v.Session.Rights(v.ctx, key)
		if err != nil {
			return err
		}
		offer, err := v.Session.Offer(v.ctx)
		if err != nil {
			return err
		}
		// The account only adds to the page. A fault in reading it is logged, and
		// must not keep anyone from stopping the key.
		account, err := v.Session.AccountIfAny(v.ctx, key.UserID)
		v.optional(err)
		return serve(&keyPage{view: v, Key: key, Account: account, Rights: rights, Offer: offer})
	}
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
