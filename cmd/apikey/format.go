package main

import (
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"golang.org/x/text/language"
	"golang.org/x/text/message"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/display"
	"github.com/apikey/apikey/internal/amount"
)

var english = message.NewPrinter(language.English)

// count writes a number with its thousands separated.
func count[N int | int64](n N) string { return english.Sprint(n) }

// units writes an amount of a meter, which may be unlimited.
func units(n int64) string {
	if n == apikey.Unlimited {
		return amount.Word
	}
	return count(n)
}

func percent(share float64) string { return fmt.Sprintf("%.0f%%", share*100) }

func plural(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return count(n) + " " + noun + "s"
}

func join[S ~string](list []S) string { return strings.Join(convert[string](list), ", ") }

func yesOrNo(b bool) string {
	if b {
		return "yes"
	}
	return "no"
}

func milliseconds(d time.Duration) string { return english.Sprintf("%.1f ms", d.Seconds()*1000) }

// when returns no text for the zero time.
func (a *app) when(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.In(a.zone.get()).Format("2006-01-02 15:04 MST")
}

// compact returns no text for an object that is empty.
func compact[T map[string]any | apikey.Overrides | apikey.Caps](object T) string {
	var out strings.Builder
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(object); err != nil {
		return err.Error()
	}
	if text := strings.TrimSpace(out.String()); text != "{}" && text != "null" {
		return text
	}
	return ""
}

func (a *app) keyTable(k *apikey.Key) *display.Table {
	t := display.NewTable("ID", k.ID)
	t.Field("Name", k.Name)
	t.Field("Description", k.Description)
	t.Field("User", k.UserID)
	t.Field("Hint", k.Hint)
	t.Field("Status", string(k.Status))
	t.Field("Note", k.StatusReason)
	t.Field("Tier", k.Tier)
	t.Field("Environment", string(k.Environment))
	t.Field("Permissions", join(k.Permissions))
	t.Field("Roles", join(k.Roles))
	t.Field("Allowed IPs", join(k.AllowedIPs))
	t.Field("Overrides", compact(k.Overrides))
	t.Field("Caps", compact(k.Caps))
	t.Field("Metadata", compact(k.Metadata))
	t.Field("Created", a.when(k.CreatedAt))
	t.Field("Rotated", a.when(k.RegeneratedAt))
	t.Field("Grace ends", a.when(k.GraceEndsAt))
	t.Field("Expires", a.when(k.ExpiresAt))
	t.Field("Last used", a.when(k.LastUsedAt))
	if k.LastUsedIP.IsValid() {
		t.Field("Last address", k.LastUsedIP.String())
	}
	if k.TotalRequests > 0 {
		t.Field("Requests", fmt.Sprintf("%s, of which %s failed", count(k.TotalRequests), count(k.FailedRequests)))
	}
	if k.FailedAttempts > 0 {
		t.Field("Failed attempts", count(k.FailedAttempts))
	}
	return t
}
