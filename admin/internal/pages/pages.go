// Package pages serves the dashboard. It works without JavaScript, of which it
// uses a little for comfort.
package pages

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"strings"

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
	"GET /keys":     showList,
	"POST /keys":    filterList,

	"GET /{id}":          withKey(showKey),
	"GET /{id}/requests": withKey(showRequests),
	"GET /{id}/activity": withKey(showKeyActivity),

	"GET /account":                withAccount(showAccount),
	"GET /account/prices":         withAccount(showPrices),
	"GET /account/credit":         withAccount(showCredit),
	"GET /account/statements":     withAccount(showStatements),
	"GET /account/statement":      withAccount(showStatement),
	"GET /account/statement-keys": withAccount(showStatementKeys),
	"GET /account/statement.csv":  withAccount(downloadStatement),

	"GET /customers":  showCustomers,
	"GET /revenue":    showRevenue,
	"GET /suspicious": showSuspicious,
	"GET /search":     showSearch,
	"POST /search":    showSearch,
	"GET /alerts":     showAlerts,
	"POST /alerts":    opener(alertTask).perform,
}

// forms has the other paths that change anything. Each is shown by GET, and done by POST.
var forms = map[string]opener{
	"/new": createTask,

	"/{id}/edit":    onKey(editTask),
	"/{id}/caps":    onKey(keyCapsTask),
	"/{id}/tier":    onKey(keyTierTask),
	"/{id}/rotate":  onKey(rotateTask),
	"/{id}/suspend": onKey(suspendTask),
	"/{id}/resume":  onKey(resumeTask),
	"/{id}/revoke":  onKey(revokeTask),
	"/{id}/reset":   onKey(keyResetTask),
	"/{id}/dismiss": onKey(dismissTask),

	"/user/revoke-keys": onUser(revokeKeysTask),
	"/user/delete-keys": onUser(deleteKeysTask),

	"/account/caps":       accountCapsTask,
	"/account/tier":       onUser(tierTask),
	"/account/allowance":  onAccount(allowanceTask),
	"/account/rate":       onAccount(rateTask),
	"/account/add-credit": onAccount(creditTask),
	"/account/refund":     onAccount(refundTask),
	"/account/reset":      onAccount(accountResetTask),
	"/account/close":      onAccount(closeTask),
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
	all := maps.Clone(routes)
	for path, open := range forms {
		all["GET "+path] = open.ask
		all["POST "+path] = open.perform
	}
	all["GET /new"] = withUser("Create a key", all["GET /new"])
	all["GET /account/tier"] = withUser("Open an account", all["GET /account/tier"])

	handlers := map[string]http.Handler{}
	for pattern, serve := range all {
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

// withUser first asks an operator whom a form is for, since what it offers depends on that.
func withUser(heading string, serve func(*view) error) func(*view) error {
	return func(v *view) error {
		if typed := strings.TrimSpace(v.Query.Get("userId")); typed != "" {
			v.redirect(v.link(v.r.URL.Path[1:], url.Values{"user": {typed}}))
			return nil
		}
		if v.Manages() && v.Query.Get("user") == "" {
			return v.render("whose", heading, v)
		}
		return serve(v)
	}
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
