package pages

import (
	"errors"
	"net/http"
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
	Cut      bool // there may be more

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
	p.Cut = len(found.Users) >= access.MostFound || len(found.Keys) >= access.MostFound
	v.readRefusals(found.Keys...)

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

// alertTask does what the button that was pressed is named for. The value of that button
// is the ID of its alert. Each is safe to repeat, and says so if it finds nothing to do.
func alertTask(v *view) (*task, error) {
	t := &task{Heading: "Undelivered alerts", Back: link{v.Root + "alerts", "Undelivered alerts"}, template: "alert", page: v}
	t.do = func(pressed *form) (notice string, err error) {
		switch {
		case pressed.Has("resend"):
			notice = "resend"
			err = v.Session.ResendAlert(v.ctx, pressed.Get("resend"))
		case pressed.Has("dismiss"):
			notice = "dismiss"
			err = v.Session.DismissAlert(v.ctx, pressed.Get("dismiss"))
		case pressed.Has("resendAll"):
			resent, err := v.Session.ResendGivenUpAlerts(v.ctx)
			if resent == 0 {
				return "resend-none", err
			}
			return "resend", err
		default:
			err = access.Refuse(http.StatusBadRequest, "malformed_request", "The form does not say what to do with which alert.")
		}
		if errors.Is(err, apikey.ErrNoAlert) {
			return "alert-gone", nil
		}
		return notice, err
	}
	return t, v.Session.OperatorOnly("manage alerts")
}

// suspiciousPage lists the keys whose suspicious use nobody has seen to.
type suspiciousPage struct {
	*view
	Suspicions part[access.Suspicion]
	Cut        bool
}

// mostSuspicions bounds the keys that are read for that list.
const mostSuspicions = 500

func showSuspicious(v *view) error {
	open, err := v.Session.Suspicions(v.ctx, mostSuspicions)
	if err != nil {
		return err
	}
	return v.render("suspicious", "Suspicious use", &suspiciousPage{v, partOfList(v, "from", open), len(open) == mostSuspicions})
}
