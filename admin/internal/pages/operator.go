package pages

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/access"
)

// customersPage lists accounts.
type customersPage struct {
	*view
	Accounts   []apikey.Account
	NextCursor string
}

func showCustomers(v *view) error {
	v.Session.FlushUsage(v.ctx)
	q := customerQuery(v.Query.Get("show"), 2*pageSize)
	q.Cursor = v.Query.Get("cursor")
	found, err := v.Session.Accounts(v.ctx, q)
	if err != nil {
		return err
	}
	if len(found.Items) == 0 && !v.Billing() {
		v.redirect(v.link("keys", nil))
		return nil
	}
	return v.render("customers", "Customers", &customersPage{v, found.Items, found.NextCursor})
}

// searchPage shows what the search box found. It does not hold what was typed,
// which may be a secret even if it matches nothing and looks like none.
type searchPage struct {
	*view
	Searched bool
	Secret   bool

	Accounts []apikey.Account
	Users    []string // those without an account
	Keys     *apikey.Page[apikey.Key]
}

// showSearch reads its text from the body alone, and answers the form itself,
// because a redirect would put the text in a URL.
func showSearch(v *view) error {
	if err := v.Session.OperatorOnly("search all users and keys"); err != nil {
		return err
	}
	p := &searchPage{view: v, Keys: &apikey.Page[apikey.Key]{}}
	text := strings.TrimSpace(v.r.PostForm.Get("text"))
	if text == "" {
		return v.render("search", "Search", p)
	}
	found, err := v.Session.Search(v.ctx, text)
	if err != nil {
		return err
	}
	p.Searched = true
	p.Secret = found.Secret
	p.Accounts = found.Accounts
	p.Keys.Items = found.Keys

	listed := map[string]bool{}
	for _, account := range found.Accounts {
		listed[account.UserID] = true
	}
	for _, userID := range found.Users {
		if !listed[userID] {
			p.Users = append(p.Users, userID)
		}
	}
	return v.render("search", "Search", p)
}

// alertsPage lists the alerts that the application's handler has not accepted.
type alertsPage struct {
	*view
	Alerts *apikey.Page[apikey.UndeliveredAlert]
}

func showAlerts(v *view) error {
	q := apikey.AlertQuery{GivenUp: v.Query.Get("show") == "given-up", Cursor: v.Query.Get("cursor"), Limit: pageSize}
	alerts, err := v.Session.Alerts(v.ctx, q)
	if err != nil {
		return err
	}
	return v.render("alerts", "Undelivered alerts", &alertsPage{v, alerts})
}

// handleAlerts does what the button that was pressed is named for. The value of
// that button is the ID of its alert.
func handleAlerts(v *view) error {
	if err := v.Session.OperatorOnly("manage alerts"); err != nil {
		return err
	}
	var err error
	done := "resend"
	switch pressed := v.r.PostForm; {
	case pressed.Has("resend"):
		err = v.Session.ResendAlert(v.ctx, pressed.Get("resend"))
	case pressed.Has("resendAll"):
		_, err = v.Session.ResendGivenUpAlerts(v.ctx)
	case pressed.Has("dismiss"):
		err = v.Session.DismissAlert(v.ctx, pressed.Get("dismiss"))
		done = "dismiss"
	default:
		err = access.Refuse(http.StatusBadRequest, "malformed_request", "The form does not say what to do with which alert.")
	}
	if err != nil {
		return err
	}
	v.redirect(v.link("alerts", url.Values{"done": {done}}))
	return nil
}
