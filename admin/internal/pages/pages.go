// Package pages serves the dashboard. It works without JavaScript, of which it
// uses a little for comfort.
package pages

import (
	"cmp"
	"context"
	"errors"
	"net/http"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/access"
	"github.com/apikey/apikey/middleware"
)

// Site is one dashboard.
type Site struct {
	Title string

	// Links returns where an account's customer can pay. It may be nil.
	Links func(*apikey.Account) Links

	// Failures returns what has not reached the payment system. It may be nil.
	Failures func(context.Context) ([]apikey.BillingFailure, error)
}

// Links are the application's own pages. One that is empty is not offered.
type Links struct{ Upgrade, BuyCredit string }

// A user's ID may be any text, even "..", so it goes in the parameter "user" and
// never in a path.
var routes = map[string]func(*view) error{
	"GET /{$}":      showHome,
	"GET /activity": showActivity,

	"GET /keys":  showList,
	"POST /keys": filterList,
	"GET /new":   showNew,
	"POST /new":  create,

	"GET /{id}":          withKey(showKey),
	"GET /{id}/requests": withKey(showRequests),
	"GET /{id}/activity": withKey(showKeyActivity),
	"GET /{id}/edit":     withKey(showEdit),
	"POST /{id}/edit":    withKey(edit),
	"GET /{id}/caps":     withKey(showCaps),
	"POST /{id}/caps":    withKey(saveCaps),
	"GET /{id}/tier":     withKey(tierChange.ask),
	"POST /{id}/tier":    withKey(tierChange.perform),
	"GET /{id}/rotate":   withKey(rotation.ask),
	"POST /{id}/rotate":  withKey(rotation.perform),
	"GET /{id}/suspend":  withKey(suspension.ask),
	"POST /{id}/suspend": withKey(suspension.perform),
	"GET /{id}/resume":   withKey(resumption.ask),
	"POST /{id}/resume":  withKey(resumption.perform),
	"GET /{id}/revoke":   withKey(revocation.ask),
	"POST /{id}/revoke":  withKey(revocation.perform),
	"GET /{id}/reset":    withKey(keyReset.ask),
	"POST /{id}/reset":   withKey(keyReset.perform),

	"GET /account":               withAccount(showAccount),
	"GET /account/credit":        withAccount(showCredit),
	"GET /account/statements":    withAccount(showStatements),
	"GET /account/statement":     withAccount(showStatement),
	"GET /account/statement.csv": withAccount(downloadStatement),
	"GET /account/tier":          accountTier.ask,
	"POST /account/tier":         accountTier.perform,
	"GET /account/allowance":     accountAllowance.ask,
	"POST /account/allowance":    accountAllowance.perform,
	"GET /account/add-credit":    accountCredit.ask,
	"POST /account/add-credit":   accountCredit.perform,
	"GET /account/reset":         accountReset.ask,
	"POST /account/reset":        accountReset.perform,
	"GET /account/close":         accountClosing.ask,
	"POST /account/close":        accountClosing.perform,

	"GET /customers": showCustomers,
	"GET /search":    showSearch,
	"POST /search":   showSearch,
	"GET /alerts":    showAlerts,
	"POST /alerts":   handleAlerts,
}

// showHome shows each caller what they most likely came for.
func showHome(v *view) error {
	switch {
	case v.filtersKeys():
		return showList(v) // Links to a list of keys have always led here.
	case v.Session.Operator:
		return showOverview(v)
	case v.Billing():
		return withAccount(showAccount)(v)
	default:
		return showList(v)
	}
}

// Routes returns the dashboard's handlers by their patterns. Each needs a request
// whose context has a session.
func (s Site) Routes() map[string]http.Handler {
	handlers := map[string]http.Handler{}
	for pattern, serve := range routes {
		handlers[pattern] = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			v := s.newView(w, r)
			err := parseForm(r)
			if err == nil {
				err = serve(v)
			}
			if err != nil {
				s.Fail(w, r, v.Session.Explain(v.ctx, err))
			}
		})
	}
	return handlers
}

func parseForm(r *http.Request) error {
	err := r.ParseForm()
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); err == nil || tooLarge {
		return err
	}
	return access.Refuse(http.StatusBadRequest, "malformed_request", "The address or the form is not well formed.")
}

// Fail sends a page that explains a problem.
func (s Site) Fail(w http.ResponseWriter, r *http.Request, p middleware.Problem) {
	v := s.newView(w, r)
	v.status = p.Status
	heading := cmp.Or(headings[p.Status], http.StatusText(p.Status))
	if err := v.render("problem", heading, &problemPage{v, p}); err != nil {
		p.Write(w)
	}
}

var headings = map[int]string{
	http.StatusUnauthorized:        "You are not signed in",
	http.StatusForbidden:           "Not allowed",
	http.StatusNotFound:            "Not found",
	http.StatusConflict:            "That cannot be done",
	http.StatusUnprocessableEntity: "That request is not valid",
	http.StatusServiceUnavailable:  "Something went wrong",
}

// problemPage explains why a request failed.
type problemPage struct {
	*view
	Problem middleware.Problem
}
