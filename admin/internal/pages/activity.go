package pages

import (
	"cmp"
	"strings"
	"time"

	"github.com/apikey/apikey"
)

const pageSize = 25

// trail is a part of the audit log.
type trail struct {
	*visit
	*apikey.Page[apikey.AuditEntry]

	// Names is set if the entries are of several keys.
	Names map[string]string
}

// changeKinds leaves out the entries about traffic, which can be many more.
var changeKinds = []apikey.AuditKind{
	apikey.AuditCreated, apikey.AuditImported, apikey.AuditUpdated, apikey.AuditTierChanged, apikey.AuditRegenerated,
	apikey.AuditSuspended, apikey.AuditResumed, apikey.AuditCompromised, apikey.AuditRevoked, apikey.AuditDeleted,
}

func (v *visit) readTrail(keyID string) (*trail, error) {
	q := apikey.AuditQuery{KeyID: keyID, Cursor: v.Query.Get("cursor"), Limit: pageSize}
	if v.Query.Get("show") == "changes" {
		q.Kinds = changeKinds
	}
	entries, err := v.Session.Audit(v.ctx, q)
	return &trail{visit: v, Page: entries}, err
}

func showActivity(v *visit) error {
	v.Session.FlushUsage(v.ctx)
	t, err := v.readTrail("")
	if err != nil {
		return err
	}
	t.Names = map[string]string{}
	for _, e := range t.Items {
		if _, asked := t.Names[e.KeyID]; !asked && e.KeyID != "" {
			t.Names[e.KeyID] = "" // for a deleted key, which is shown by its ID
			if k, err := v.Session.Key(v.ctx, e.KeyID); err == nil {
				t.Names[e.KeyID] = k.Name
			}
		}
	}
	return v.render("activity", "Activity", t)
}

func showKeyActivity(p *keyPage) (err error) {
	if p.Trail, err = p.readTrail(p.Key.ID); err != nil {
		return err
	}
	return p.render("keyactivity", p.Key.Name, p)
}

// happening is an audit entry in words.
type happening struct{ Title, Tone, Actor, Note string }

var happenings = map[apikey.AuditKind]happening{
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
	apikey.AuditUserInvalidated: {Title: "Account checked again", Tone: "info"},
}

func event(e apikey.AuditEntry) happening {
	h := happenings[e.Kind]
	h.Title, h.Note = cmp.Or(h.Title, string(e.Kind)), e.Reason
	switch role, name, named := strings.Cut(e.Actor, ":"); {
	case e.Actor == apikey.SystemActor:
	case e.Actor == "operator":
		h.Actor = "an operator"
	case named && role == "user":
		h.Actor = name
	case named && role == "operator":
		h.Actor = name + " (operator)"
	default:
		h.Actor = e.Actor
	}
	switch e.Kind {
	case apikey.AuditAccessDenied, apikey.AuditLimitExceeded:
		h.Note = words(e.Reason) + ": at least " + plural(e.Count, "request")
	case apikey.AuditInvalidAttempts:
		h.Note = plural(e.Count, "attempt")
	}
	return h
}

var fieldLabels = map[string]string{
	"allowedIps": "Allowed addresses", "expiresAt": "Expiry", "graceEndsAt": "Old secret works until",
	"hint": "Secret", "overrides": "Limits", "userId": "User",
}

func fieldLabel(field string) string { return cmp.Or(fieldLabels[field], words(field)) }

// changes returns the changes that an entry's title does not already tell.
func changes(e apikey.AuditEntry) (shown []apikey.Change) {
	if e.Kind == apikey.AuditCreated || e.Kind == apikey.AuditImported {
		return nil
	}
	for _, c := range e.Changes {
		for _, side := range []*string{&c.From, &c.To} {
			if t, err := time.Parse(time.RFC3339, *side); err == nil && strings.HasSuffix(c.Field, "At") {
				*side = moment(t)
			}
		}
		if c.Field != "status" {
			shown = append(shown, apikey.Change{Field: fieldLabel(c.Field), From: c.From, To: c.To})
		}
	}
	return shown
}
