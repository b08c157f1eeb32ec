package pages

import (
	"cmp"
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/apikey/apikey"
)

var fieldLabels = map[string]string{
	"allowedIps": "Allowed addresses", "expiresAt": "Expiry", "graceEndsAt": "Old secret works until",
	"hint": "Secret", "overrides": "Limits", "userId": "User", "account": "In an account",
	"cycleStart": "Cycles run from", "allowances": "Negotiated allowance", "cycleAllowance": "Included in this cycle",
	"rates": "Negotiated prices", "applied": "Amount", "creditLeft": "Credit left", "refunds": "Refund of",
	"limitsResetAt": "Reset at", "statusReason": "Reason", "lastReport": "Last report", "deal": "Negotiated terms",
	"plan": "The account's tier",
}

func fieldLabel(field string) string { return cmp.Or(fieldLabels[field], words(field)) }

// Changes returns the changes that an entry's title does not already tell.
func (v *view) Changes(e apikey.AuditEntry) (shown []apikey.Change) {
	if e.Kind == apikey.AuditCreated || e.Kind == apikey.AuditImported {
		return nil
	}
	var credited unit
	for _, c := range e.Changes {
		if c.Field == "meter" {
			credited = v.Unit(c.To)
		}
	}
	for _, c := range e.Changes {
		if c.Field != "status" {
			shown = append(shown, apikey.Change{Field: fieldLabel(c.Field), From: v.readable(c.Field, c.From, credited), To: v.readable(c.Field, c.To, credited)})
		}
	}
	return shown
}

// readable rewrites the values that the audit log keeps in a form for programs.
func (v *view) readable(field, value string, credited unit) string {
	if value == "" {
		return ""
	}
	switch field {
	case "expiresAt", "graceEndsAt", "limitsResetAt", "cycleStart":
		if t, err := time.Parse(time.RFC3339, value); err == nil {
			return moment(t)
		}
	case "applied", "creditLeft":
		if n, err := strconv.ParseInt(value, 10, 64); err == nil {
			return credited.Exact(n)
		}
	case "tier":
		return v.Session.TierTitle(value)
	case "account":
		return "yes"
	case "caps":
		return rewrite(value, v.CapsText)
	case "overrides":
		return rewrite(value, v.allOverridesText)
	case "cycleAllowance":
		return byName(value, func(meter string, n int64) string { return v.Unit(meter).Phrase(n) })
	case "allowances":
		return byName(value, func(meter string, a apikey.Allowance) string { return allowanceText(v.Unit(meter), a) })
	case "rates":
		return byName(value, func(meter, words string) string { return meter + " at " + words })
	case "metadata":
		return byName(value, memberText)
	}
	return value
}

// allOverridesText adds what the forms have no inputs for.
func (v *view) allOverridesText(o apikey.Overrides) []string {
	phrases := v.overridesText(o)
	if o.BurstWindow != nil {
		phrases = append(phrases, "burst window "+o.BurstWindow.String())
	}
	if o.BurstMultiplier != nil {
		phrases = append(phrases, "burst multiplier "+digits(*o.BurstMultiplier))
	}
	if o.BlockDuration != nil {
		phrases = append(phrases, "cool-off "+o.BlockDuration.String())
	}
	if o.ObserveOnly != nil {
		phrases = append(phrases, map[bool]string{true: "not enforced", false: "enforced"}[*o.ObserveOnly])
	}
	for _, name := range slices.Sorted(maps.Keys(o.Entitlements)) {
		phrases = append(phrases, "entitled to "+unit{Name: name}.Phrase(o.Entitlements[name]))
	}
	return phrases
}

// memberText writes one member of the application's own JSON.
func memberText(name string, value json.RawMessage) string {
	var text string
	switch {
	case value[0] == '{':
		text = "(" + byName(string(value), memberText) + ")"
	case json.Unmarshal(value, &text) != nil || text == "":
		text = string(value)
	}
	return name + " = " + text
}

// rewrite puts a JSON value into phrases. It leaves one that it cannot read as it is.
func rewrite[V any](encoded string, phrases func(V) []string) string {
	var value V
	if json.Unmarshal([]byte(encoded), &value) != nil {
		return encoded
	}
	return strings.Join(phrases(value), "; ")
}

// byName rewrites a JSON object, with a phrase for each member.
func byName[V any](object string, write func(name string, value V) string) string {
	return rewrite(object, func(values map[string]V) (phrases []string) {
		for _, name := range slices.Sorted(maps.Keys(values)) {
			phrases = append(phrases, write(name, values[name]))
		}
		return phrases
	})
}
