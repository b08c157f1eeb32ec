package pages

// This file is the one way in which the pages change anything. Every form:
//
//   - is safe to repeat. It carries a reference, and one that has been done is not done again.
//   - notices another's change. It carries the state that it showed, and if that is no
//     longer so, it comes back with both the change and what was typed.
//   - says what it will cost. A task gives its warnings to form.confirm, which stops it
//     until they have been seen.
//   - says what happened. A task returns the notice that fits its outcome.

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"strings"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/access"
)

// task is a form, bound to the thing that it changes as that is now.
type task struct {
	Heading, Button string
	Danger          bool
	Back            link // the thing's own page, where the form ends

	template string // in templates/forms
	page     page

	// owner is the user whose forms take turns. It is empty for a task that stops a key,
	// which nothing may hold up, and which does no harm if it is repeated.
	owner string

	// blocked says why the thing's state rules the task out.
	blocked string

	// state is what the task depends on, under the names of any inputs that change it.
	// With edits set, a task that leaves it as it was says that nothing changed.
	state    url.Values
	edits    bool
	defaults url.Values // of other inputs

	// do returns the name of a notice. If it issues a secret, it leaves that in issued.
	do     func(*form) (notice string, err error)
	issues bool
	issued *apikey.IssuedKey
}

// link is a URL and its label.
type link struct{ URL, Label string }

// The hidden inputs of every form.
const (
	referenceInput = "reference"
	versionInput   = "version"
	confirmedInput = "confirmed"
)

func newReference() string { return "manual-" + strings.ToLower(rand.Text()[:16]) }

var (
	errStale = access.Refuse(http.StatusConflict, "stale",
		"This was changed while you had the form open, so nothing was done. What you typed is kept, and the changes are marked. Check them, and submit the form again.")
	errBlocked = errors.New("the task is blocked")
)

// Blocked says why the form cannot be submitted.
func (t *task) Blocked() string { return t.blocked }

// ask shows a new form.
func (open opener) ask(v *view) error {
	v.Form = &form{Values: url.Values{}}
	t, err := open(v)
	if err := cmp.Or(err, v.Session.MayChange()); err != nil {
		return err
	}
	maps.Copy(v.Form.Values, t.defaults)
	maps.Copy(v.Form.Values, t.state)
	return v.showTask(t)
}

// opener reads the thing that a form is about, if the caller may change it.
type opener func(*view) (*task, error)

// perform does what a form asks, or shows it again with what stood in the way.
func (open opener) perform(v *view) error {
	f := &form{Values: v.r.PostForm}
	v.Form = f
	t, err := open(v)
	if err != nil {
		return err
	}
	var notice string
	if t.owner == "" {
		notice, err = open.attempt(v, t)
	} else {
		var repeated bool
		repeated, err = v.Session.Once(v.ctx, t.owner, f.identity(v.r.URL), func(ctx context.Context) error {
			defer func(outer context.Context) { v.ctx = outer }(v.ctx)
			v.ctx = ctx
			// Another form may have had its turn since the thing was read.
			fresh, err := open(v)
			if err == nil {
				t = fresh
				notice, err = open.attempt(v, t)
			}
			return err
		})
		if repeated {
			notice = t.repeatNotice()
		}
	}

	switch {
	case errors.Is(err, errBlocked), errors.Is(err, errUnconfirmed):
		return v.showTask(t)
	case err != nil:
		v.refuse(f, err)
		return v.showTask(t)
	case t.issued != nil:
		return showSecret(v, t.issued)
	default:
		v.redirect(withNotice(t.Back.URL, notice))
		return nil
	}
}

func (open opener) attempt(v *view, t *task) (notice string, err error) {
	if t.blocked != "" {
		return "", errBlocked
	}
	if v.Form.catchUp(t.state) {
		return "", errStale
	}
	notice, err = t.do(v.Form)
	if err != nil || !t.edits {
		return notice, err
	}
	// The change is made, so a failure to read it back only costs the finer notice.
	if after, err := open(v); err == nil && after.state.Encode() == t.state.Encode() {
		return "same", nil
	}
	return notice, nil
}

func (t *task) repeatNotice() string {
	if t.issues {
		return "repeat-secret"
	}
	return "repeat"
}

func (v *view) showTask(t *task) error {
	v.Task = t
	v.Form.Set(versionInput, t.state.Encode())
	if !v.Form.filled(referenceInput) {
		v.Form.Set(referenceInput, newReference())
	}
	if t.blocked != "" {
		v.status = http.StatusConflict
	}
	return v.render("forms/"+t.template, t.Heading, t.page)
}

// Submitted reports whether the page answers a form.
func (v *view) Submitted() bool { return v.r.Method == http.MethodPost }

// withNotice returns the URL of a page that says what a form has done.
func withNotice(target, notice string) string {
	path, rawQuery, _ := strings.Cut(target, "?")
	query, _ := url.ParseQuery(rawQuery) // The pages wrote it.
	query.Set("done", notice)
	return path + "?" + query.Encode()
}

// notice is what a page says after a form.
type notice struct{ Tone, Text string }

// notices are named by the parameter "done". The words are never the URL's own.
var notices = map[string]notice{
	"same":          {"info", "Nothing was changed, as it was like that already."},
	"repeat":        {"info", "This form had been submitted before, so it was done only once."},
	"repeat-secret": {"warn", "This form had been submitted before, so no further secret was issued. If you did not save the first, rotate the key."},

	"edit":      {"good", "Your changes were saved."},
	"caps":      {"good", "The caps were saved."},
	"tier":      {"good", "The tier was changed."},
	"repriced":  {"good", "The terms now hold from the start of this cycle."},
	"open":      {"good", "The account is open."},
	"resume":    {"good", "The suspension was lifted."},
	"allowance": {"good", "The terms were saved."},
	"rate":      {"good", "The price was saved."},
	"harmless":  {"good", "The suspicion was dismissed. The key is listed again if it is reported again."},

	"reset":         {"good", "The counters were reset."},
	"reset-refused": {"warn", "The counters were reset, but requests are still refused."},

	"credit":         {"good", "The credit was added."},
	"credit-overage": {"good", "The credit was added. Some or all of it went to pay this cycle's overage."},
	"taken":          {"good", "The credit was taken back."},
	"taken-less":     {"warn", "Less was left than you asked for, so only that was taken back."},
	"taken-none":     {"warn", "No credit was left, so none was taken back."},

	"revoked-keys": {"good", "The user's keys were revoked."},
	"deleted-keys": {"good", "The user's keys were deleted."},
	"no-keys":      {"info", "There were no such keys, so nothing was changed."},

	"resend":      {"good", "Delivery will be tried again."},
	"resend-none": {"info", "No alert had been given up, so none was resent."},
	"dismiss":     {"good", "The alert was dismissed."},
	"alert-gone":  {"info", "That alert had been delivered or dismissed already."},
}

// Done says what a form has just done.
func (v *view) Done() notice { return notices[v.Query.Get("done")] }
