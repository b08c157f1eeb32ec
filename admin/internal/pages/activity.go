package pages

import (
	"cmp"
	"strings"

	"github.com/apikey/apikey"
)

// trail is a part of the audit log.
type trail struct {
	*view
	*apikey.Page[apikey.AuditEntry]

	// Names is set if the entries are of several keys.
	Names map[string]string
}

// Mixed reports whether the entries are about several keys and users, which must then be named.
func (t *trail) Mixed() bool { return t.Names != nil }

// changeKinds leaves out the entries about traffic, which can be many more.
var changeKinds = []apikey.AuditKind{
	apikey.AuditCreated, apikey.AuditImported, apikey.AuditUpdated, apikey.AuditTierChanged, apikey.AuditRegenerated,
	apikey.AuditSuspended, apikey.AuditResumed, apikey.AuditCompromised, apikey.AuditRevoked, apikey.AuditDeleted,
	apikey.AuditAccountCreated, apikey.AuditAccountUpdated, apikey.AuditAccountClosed, apikey.AuditAccountReopened,
	apikey.AuditAccountDeleted, apikey.AuditCreditAdded, apikey.AuditLimitsReset, apikey.AuditAlertDismissed, apikey.AuditSuspicionDismissed,
}

func (v *view) readTrail(keyID string) (*trail, error) {
	q := apikey.AuditQuery{KeyID: keyID, UserID: v.Query.Get("user"), Cursor: v.Query.Get("cursor"), Limit: pageSize}
	if v.Query.Get("show") == "changes" {
		q.Kinds = changeKinds
	}
	entries, err := v.Session.Audit(v.ctx, q)
	return &trail{view: v, Page: entries}, err
}

func showActivity(v *view) error {
	v.Session.FlushUsage(v.ctx)
	t, err := v.readTrail("")
	if err != nil {
		return err
	}
	t.Names = v.namesIn(t.Items)
	return v.render("activity", "Activity", t)
}

// namesIn returns the names of the keys that entries are about, by their IDs.
func (v *view) namesIn(entries []apikey.AuditEntry) map[string]string {
	names := map[string]string{}
	for _, e := range entries {
		if _, asked := names[e.KeyID]; !asked && e.KeyID != "" {
			names[e.KeyID] = v.keyName(e.KeyID)
		}
	}
	return names
}

// keyName is empty for a key that was deleted, or that cannot be read.
func (v *view) keyName(id string) string {
	if _, known := v.keyNames[id]; !known {
		v.keyNames[id] = ""
		if k, err := v.Session.Key(v.ctx, id); err == nil {
			v.keyNames[id] = k.Name
		}
	}
	return v.keyNames[id]
}

func showKeyActivity(p *keyPage) (err error) {
	if p.Trail, err = p.readTrail(p.Key.ID); err != nil {
		return err
	}
	return p.render("keyactivity", p.Key.Name, p)
}

// eventText is an audit entry in words.
type eventText struct{ Title, Tone, Actor, Note string }

var eventTexts = map[apikey.AuditKind]eventText{
	apikey.AuditCreated:         {Title: "Key created", Tone: "good"},
	apikey.AuditImported:        {Title: "Key imported", Tone: "good"},
	apikey.AuditUpdated:         {Title: "Key edited", Tone: "info"},
	apikey.AuditTierChanged:     {Title: "Tier changed", Tone: "info"},
	apikey.AuditRegenerated:     {Title: "Secret rotated", Tone: "info"},
	apikey.AuditSuspended:       {Title: "Key suspended", Tone: "warn"},
	apikey.AuditResumed:         {Title: "Key resumed", Tone: "good"},
	apikey.AuditCompromised:     {Title: "Marked compromised", Tone: "bad"},
	apikey.AuditRevoked:         {Title: "Key revoked", Tone: "bad"},
	apikey.AuditDeleted:         {Title: "Key deleted", Tone: "bad"},
	apikey.AuditSuspicious:      {Title: "Suspicious use", Tone: "warn"},
	apikey.AuditLimitExceeded:   {Title: "Limit reached", Tone: "warn"},
	apikey.AuditAccessDenied:    {Title: "Requests refused", Tone: "warn"},
	apikey.AuditInvalidAttempts: {Title: "Invalid keys presented", Tone: "warn"},
	apikey.AuditUserInvalidated: {Title: "User checked again", Tone: "info"},
	apikey.AuditAccountCreated:  {Title: "Account opened", Tone: "good"},
	apikey.AuditAccountUpdated:  {Title: "Account changed", Tone: "info"},
	apikey.AuditAccountClosed:   {Title: "Account closed", Tone: "bad"},
	apikey.AuditAccountReopened: {Title: "Account reopened", Tone: "good"},
	apikey.AuditAccountDeleted:  {Title: "Account deleted", Tone: "bad"},
	apikey.AuditCreditAdded:     {Title: "Credit changed", Tone: "info"},
	apikey.AuditLimitsReset:     {Title: "Counters reset", Tone: "info"},

	apikey.AuditAlertDismissed:     {Title: "Alert dismissed", Tone: "info"},
	apikey.AuditSuspicionDismissed: {Title: "Suspicion dismissed", Tone: "info"},
}

// actorName turns the audit log's name for a caller into words. It is empty for
// the service itself.
func actorName(actor string) string {
	role, name, named := strings.Cut(actor, ":")
	switch {
	case actor == apikey.SystemActor:
		return ""
	case actor == "operator":
		return "an operator"
	case named && role == "user":
		return name
	case named && role == "operator":
		return name + " (operator)"
	default:
		return actor
	}
}

// event puts an audit entry into words.
func event(e apikey.AuditEntry) eventText {
	h := eventTexts[e.Kind]
	h.Title = cmp.Or(h.Title, string(e.Kind))
	h.Actor = actorName(e.Actor)
	h.Note = e.Reason
	switch e.Kind {
	case apikey.AuditAccessDenied, apikey.AuditLimitExceeded:
		h.Note = words(e.Reason) + ": at least " + plural(e.Count, "request")
		if apikey.Reason(e.Reason) == apikey.ReasonUnknownKey {
			h.Note = "A secret was tried that a rotation has replaced."
		}
	case apikey.AuditInvalidAttempts:
		h.Note = plural(e.Count, "attempt")
	}
	return h
}
