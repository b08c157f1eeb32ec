package audit

import (
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/price"
	"github.com/apikey/apikey/internal/record"
)

// Change is one field before and after. It converts to apikey.Change.
type Change struct {
	Field string `json:"field"`
	From  string `json:"from"`
	To    string `json:"to"`
}

// Fields is the audited fields of a key or an account, as text. Each value is in To.
type Fields []Change

// Since returns the fields that differ from an earlier state, which is nil for a
// new key. It overwrites f.
func (f Fields) Since(before Fields) []Change {
	for i, old := range before {
		f[i].From = old.To
	}
	return slices.DeleteFunc(f, func(c Change) bool { return c.From == c.To })
}

// KeyFields returns the fields of k, or nil if k is nil.
func KeyFields(k *record.Key) Fields {
	if k == nil {
		return nil
	}
	var graceEnd record.Instant
	for _, old := range k.Secrets {
		if old.Until != record.LongAgo {
			graceEnd = max(graceEnd, old.Until)
		}
	}
	var account string
	if k.Account {
		account = "true"
	}
	state, _ := k.State()
	return Fields{
		{Field: "status", To: state},
		{Field: "name", To: k.Name},
		{Field: "description", To: k.Description},
		{Field: "hint", To: k.Hint},
		{Field: "tier", To: k.Tier},
		{Field: "account", To: account},
		{Field: "environment", To: k.Environment},
		{Field: "permissions", To: strings.Join(k.Permissions, ", ")},
		{Field: "roles", To: strings.Join(k.Roles, ", ")},
		{Field: "allowedIps", To: strings.Join(k.AllowedIPs, ", ")},
		{Field: "metadata", To: string(k.Metadata)},
		{Field: "overrides", To: string(k.Overrides)},
		{Field: "caps", To: string(k.Caps)},
		{Field: "expiresAt", To: timeText(k.ExpiresAt)},
		{Field: "graceEndsAt", To: timeText(graceEnd.Time())},
	}
}

// AccountFields returns the fields of a. They are empty if a is nil.
func AccountFields(a *billing.Account, now time.Time) Fields {
	var status, tier, cycleStart, overrides, allowances, rates, caps, included string
	if a != nil {
		status = a.Status()
		tier = a.Tier
		cycleStart = billing.Time(int64(a.Schedule)).Format(time.RFC3339)
		overrides = string(a.Overrides)
		allowances = jsonText(a.Allowances)
		rates = jsonText(collect.MapValues(a.Rates, (*price.Rate).Words))
		caps = string(a.Caps)
		if open := a.OpenStatement(now); open != nil {
			included = jsonText(open.Allowances())
		}
	}
	return Fields{
		{Field: "status", To: status},
		{Field: "tier", To: tier},
		{Field: "cycleStart", To: cycleStart},
		{Field: "overrides", To: overrides},
		{Field: "allowances", To: allowances},
		{Field: "rates", To: rates},
		{Field: "caps", To: caps},
		{Field: "cycleAllowance", To: included},
	}
}

func timeText(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.Format(time.RFC3339Nano)
}

func jsonText[V any](byMeter map[string]V) string {
	if len(byMeter) == 0 {
		return ""
	}
	encoded, _ := json.Marshal(byMeter) // It holds only numbers or text.
	return string(encoded)
}
