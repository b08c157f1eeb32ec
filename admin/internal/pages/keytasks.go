package pages

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/access"
)

// onKey opens a task about the key in the path.
func onKey(open func(*keyPage) (*task, error)) opener {
	return func(v *view) (*task, error) {
		p, err := readKey(v)
		if err != nil {
			return nil, err
		}
		return open(p)
	}
}

func (p *keyPage) task(template, heading, button string) *task {
	t := &task{Heading: heading, Button: button, Back: link{p.Home(), p.Key.Name}, template: template, page: p, owner: p.Key.UserID}
	if p.Key.Status == apikey.StatusRevoked {
		t.blocked = "This key is revoked, which is final."
	}
	return t
}

var errNotOffered = access.Refuse(http.StatusForbidden, "forbidden", "You cannot do that to this key as it is now.")

// needs refuses a caller who lacks a right. Nobody has any to a revoked key, whose form says so.
func (p *keyPage) needs(right bool) error {
	if right || p.Key.Status == apikey.StatusRevoked {
		return nil
	}
	return errNotOffered
}

func rotateTask(p *keyPage) (*task, error) {
	t := p.task("rotate", "Rotate this key?", "Rotate key")
	t.state = url.Values{"hint": {p.Key.Hint}, "status": {string(p.Key.Status)}}
	t.defaults = url.Values{"grace": {"0s"}}
	t.issues = true
	t.do = func(f *form) (_ string, err error) {
		grace, err := time.ParseDuration(f.Get("grace"))
		if err != nil {
			return "", access.FieldErrors{{Field: "graceSeconds", Message: "must be one of the choices"}}.Err()
		}
		t.issued, err = p.Session.Rotate(p.ctx, p.Key.ID, grace)
		return "", err
	}
	return t, p.needs(p.Rights.Rotate)
}

func keyTierTask(p *keyPage) (*task, error) {
	t := p.task("keytier", "Change tier", "Change tier")
	t.state = url.Values{"tier": {p.Key.Tier}}
	t.edits = true
	t.do = func(f *form) (string, error) {
		if err := f.confirm(p.lostPermissions(f.Get("tier"), *p.Key)...); err != nil {
			return "", err
		}
		_, err := p.Session.ChangeTier(p.ctx, p.Key.ID, f.Get("tier"))
		return "tier", err
	}
	if p.Account != nil {
		t.blocked = "This key is on the tier of its account."
		return t, nil
	}
	return t, p.needs(p.Movable())
}

// lostPermissions warns of what keys can do now, and could not on another tier.
func (v *view) lostPermissions(tier string, keys ...apikey.Key) []string {
	var lost []string
	for _, k := range keys {
		for _, permission := range k.Permissions {
			if v.Session.TierAllows(k.Tier, permission) && !v.Session.TierAllows(tier, permission) {
				lost = append(lost, string(permission))
			}
		}
		for _, role := range k.Roles {
			if v.Session.TierAllowsRole(k.Tier, role) && !v.Session.TierAllowsRole(tier, role) {
				lost = append(lost, "all of the role "+role)
			}
		}
	}
	if len(lost) == 0 || v.Session.Tier(tier).Name == "" {
		return nil
	}
	slices.Sort(lost)
	return []string{title(v.Session.TierTitle(tier)) + " does not allow " + strings.Join(slices.Compact(lost), ", ") + ". Requests that need that will be refused."}
}

func suspendTask(p *keyPage) (*task, error) {
	t := p.task("suspend", "Suspend this key?", "Suspend key")
	t.Danger = true
	t.owner = ""
	if p.Rights.Suspended {
		t.blocked = "This key is suspended already."
	}
	t.do = func(f *form) (string, error) {
		_, err := p.Session.Suspend(p.ctx, p.Key.ID, f.Get("reason"))
		return "suspend", err
	}
	return t, p.Session.OperatorOnly("suspend a key")
}

func resumeTask(p *keyPage) (*task, error) {
	t := p.task("resume", "Resume this key?", "Resume key")
	t.state = url.Values{"statusReason": {p.Key.StatusReason}}
	switch {
	case t.blocked != "":
	case !p.Rights.Suspended:
		t.blocked = "This key is not suspended."
	case !p.Rights.Resume:
		t.blocked = "This key is compromised. Rotate it first."
	}
	t.do = func(*form) (string, error) {
		_, err := p.Session.Resume(p.ctx, p.Key.ID)
		return "resume", err
	}
	return t, p.Session.OperatorOnly("resume a key")
}

func revokeTask(p *keyPage) (*task, error) {
	t := p.task("revoke", "Revoke this key?", "Revoke key")
	t.Danger = true
	t.owner = ""
	t.do = func(f *form) (string, error) {
		_, err := p.Session.Revoke(p.ctx, p.Key.ID, f.Get("reason"))
		return "revoke", err
	}
	return t, p.needs(p.Rights.Revoke)
}

func keyResetTask(p *keyPage) (*task, error) {
	t := p.task("keyreset", "Reset this key's counters?", "Reset counters")
	t.do = func(*form) (string, error) {
		if err := p.Session.ResetLimits(p.ctx, p.Key.ID); err != nil {
			return "", err
		}
		return resetNotice(p.Troubles()), nil
	}
	return t, p.Session.OperatorOnly("reset rate-limit counters")
}

// resetNotice takes what is still wrong after a reset.
func resetNotice(troubles []trouble) string {
	if slices.ContainsFunc(troubles, trouble.stopsRequests) {
		return "reset-refused"
	}
	return "reset"
}

func dismissTask(p *keyPage) (*task, error) {
	t := p.task("dismiss", "Dismiss the suspicion?", "Dismiss")
	t.Back = link{p.Root + "suspicious", "Suspicious use"}
	t.do = func(f *form) (string, error) {
		return "harmless", p.Session.DismissSuspicion(p.ctx, p.Key.ID, f.Get("reason"))
	}
	if err := p.Session.OperatorOnly("dismiss a suspicion"); err != nil {
		return nil, err
	}
	// A report that comes while the form is open has not been looked into.
	reports, err := p.Session.Audit(p.ctx, apikey.AuditQuery{KeyID: p.Key.ID, Kinds: []apikey.AuditKind{apikey.AuditSuspicious}, Limit: 1})
	if err == nil && len(reports.Items) > 0 {
		t.state = url.Values{"lastReport": {moment(reports.Items[0].Time)}}
	}
	return t, err
}

// allKeysTask revokes or deletes all keys of the user that the parameter "user" names.
func allKeysTask(template, heading, button string, apply func(*accountPage, *form) (changed int, err error)) func(*accountPage) (*task, error) {
	return func(p *accountPage) (*task, error) {
		stats, err := p.Session.UserUsage(p.ctx, p.UserID, apikey.UsageQuery{Period: apikey.PeriodHour})
		if err != nil {
			return nil, err
		}
		t := p.task(template+"keys", heading, button)
		t.Danger = true
		t.Back.URL = p.URL("keys")
		t.state = url.Values{"keys": {plural(int64(stats.TotalKeys), "key")}}
		t.page = &struct {
			*accountPage
			All, Active int64
		}{p, int64(stats.TotalKeys), int64(stats.KeyCounts[apikey.StatusActive])}
		t.do = func(f *form) (string, error) {
			changed, err := apply(p, f)
			if changed == 0 {
				return "no-keys", err
			}
			return template + "d-keys", err
		}
		return t, nil
	}
}

var (
	revokeKeysTask = allKeysTask("revoke", "Revoke all of this user's keys?", "Revoke all keys", func(p *accountPage, f *form) (int, error) {
		return p.Session.RevokeAll(p.ctx, p.UserID, f.Get("reason"))
	})
	deleteKeysTask = allKeysTask("delete", "Delete all of this user's keys?", "Delete all keys", func(p *accountPage, f *form) (int, error) {
		if f.trimmed("userId") != p.UserID {
			return 0, access.FieldErrors{{Field: "userId", Message: "must be the user's ID"}}.Err()
		}
		return p.Session.DeleteAll(p.ctx, p.UserID)
	})
)
