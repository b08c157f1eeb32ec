package pages

import (
	"net/http"
	"slices"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/access"
)

// keyPage is a page about one key.
type keyPage struct {
	*visit
	Key    *apikey.Key
	Rights access.Rights
	Offer  *access.Offer
	Trail  *trail
}

func withKey(serve func(*keyPage) error) func(*visit) error {
	return func(v *visit) (err error) {
		if v.r.Method != http.MethodPost {
			v.Session.FlushUsage(v.ctx)
		}
		p := &keyPage{visit: v}
		if p.Key, err = v.Session.Key(v.ctx, v.r.PathValue("id")); err != nil {
			return err
		}
		if p.Rights, err = v.Session.Rights(v.ctx, p.Key); err != nil {
			return err
		}
		if p.Offer, err = v.Session.Offer(v.ctx); err != nil {
			return err
		}
		return serve(p)
	}
}

// Home is the URL of the key's overview.
func (p *keyPage) Home() string { return p.Root + p.Key.ID }

// Movable reports whether the caller has another tier to move the key to.
func (p *keyPage) Movable() bool {
	another := slices.ContainsFunc(p.Offer.Tiers, func(t access.TierOffer) bool { return t.Name != p.Key.Tier })
	return another && p.Rights.Edit && p.Session.Movable(p.Key)
}

// Done confirms what a form has just done. The words are never the URL's own.
func (p *keyPage) Done() string {
	return map[string]string{"edit": "Your changes were saved.", "tier": "The tier was changed.", "resume": "The suspension was lifted."}[p.Query.Get("done")]
}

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
		q.MinStatus, q.MaxStatus = 400, 499
	case "5xx":
		q.MinStatus = 500
	}
	log, err := p.Session.Requests(p.ctx, p.Key.ID, q)
	return p.render("requests", p.Key.Name, &requestsPage{p, log, p.optional(err)})
}
