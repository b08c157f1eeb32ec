package pages

import (
	"net/http"
	"net/url"
	"time"

	"github.com/apikey/apikey/admin/internal/access"
)

// action is a change that has a page on which to confirm it.
type action struct {
	Name, Heading, Button string
	Danger                bool

	offered func(*keyPage) bool
	do      func(*keyPage, *form) error // which also answers, unless it fails
}

var errNotOffered = access.Refuse(http.StatusForbidden, "forbidden", "You cannot do that to this key as it is now.")

var (
	rotation = action{
		Name: "rotate", Heading: "Rotate this key?", Button: "Rotate key",
		offered: func(p *keyPage) bool { return p.Rights.Rotate },
		do: func(p *keyPage, f *form) error {
			grace, err := time.ParseDuration(f.Get("grace"))
			if err != nil {
				return access.FieldErrors{{Field: "graceSeconds", Message: "must be one of the choices"}}.Err()
			}
			issued, err := p.Session.Rotate(p.ctx, p.Key.ID, grace)
			if err != nil {
				return err
			}
			return showSecret(p.view, "Your new secret is ready", issued)
		},
	}
	tierChange = action{
		Name: "tier", Heading: "Change tier", Button: "Change tier",
		offered: (*keyPage).Movable,
		do: func(p *keyPage, f *form) error {
			_, err := p.Session.ChangeTier(p.ctx, p.Key.ID, f.Get("tier"))
			return p.finishUnless(err, "tier")
		},
	}
	suspension = action{
		Name: "suspend", Heading: "Suspend this key?", Button: "Suspend key", Danger: true,
		offered: func(p *keyPage) bool { return p.Rights.Suspend },
		do: func(p *keyPage, f *form) error {
			_, err := p.Session.Suspend(p.ctx, p.Key.ID, f.Get("reason"))
			return p.finishUnless(err, "suspend")
		},
	}
	resumption = action{
		Name: "resume", Heading: "Resume this key?", Button: "Resume key",
		offered: func(p *keyPage) bool { return p.Rights.Resume },
		do: func(p *keyPage, _ *form) error {
			_, err := p.Session.Resume(p.ctx, p.Key.ID)
			return p.finishUnless(err, "resume")
		},
	}
	revocation = action{
		Name: "revoke", Heading: "Revoke this key?", Button: "Revoke key", Danger: true,
		offered: func(p *keyPage) bool { return p.Rights.Revoke },
		do: func(p *keyPage, f *form) error {
			_, err := p.Session.Revoke(p.ctx, p.Key.ID, f.Get("reason"))
			return p.finishUnless(err, "revoke")
		},
	}
	keyReset = action{
		Name: "reset", Heading: "Reset this key's counters?", Button: "Reset counters",
		offered: (*keyPage).Resettable,
		do: func(p *keyPage, _ *form) error {
			err := p.Session.ResetLimits(p.ctx, p.Key.ID)
			return p.finishUnless(err, "reset")
		},
	}
)

// finishUnless ends a form that has succeeded, on the page of its key.
func (p *keyPage) finishUnless(err error, done string) error {
	if err == nil {
		p.redirect(p.Home() + "?done=" + done)
	}
	return err
}

// confirmPage asks before an action.
type confirmPage struct {
	*keyPage
	Action action
	Form   *form
}

func (a action) ask(p *keyPage) error {
	if !a.offered(p) {
		return errNotOffered
	}
	f := &form{Values: url.Values{"tier": {p.Key.Tier}}}
	return p.render("confirm", a.Heading, &confirmPage{p, a, f})
}

// perform does the action, or shows its form again with what was wrong.
func (a action) perform(p *keyPage) error {
	f := &form{Values: p.r.PostForm}
	err := a.do(p, f)
	if err == nil || !a.offered(p) {
		return err
	}
	p.refuse(f, err)
	return p.render("confirm", a.Heading, &confirmPage{p, a, f})
}
