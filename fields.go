package apikey

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/middleware"
	"github.com/apikey/apikey/store"
)

// The bounds on a key's fields. Create, update and import share these checks.
const (
	minNameLen        = 3
	maxNameLen        = 100
	maxUserIDLen      = 255
	maxDescriptionLen = 1000
	maxMetadataBytes  = 8 << 10
	maxListLen        = 100
	maxReasonBytes    = 1000
	maxYear           = 9998

	nameRule        = "must be 1 to 100 printable ASCII characters without spaces, quotes or backslashes"
	labelRule       = "must be 1 to 100 bytes of UTF-8 without NUL"
	environmentRule = `must be "live" or "test"`
	customRule      = "must set at least one limit on a custom tier"
	storableRule    = "must be valid UTF-8 without NUL"
	noSecretRule    = "must not hold the secret of a key"
)

// isName reports whether s can stand as it is in a header, a metric or a list.
func isName(s string) bool {
	return s != "" && len(s) <= maxNameLen &&
		!strings.ContainsFunc(s, func(r rune) bool { return r <= ' ' || r > '~' || r == '"' || r == '\\' })
}

func isLabel(s string) bool { return s != "" && len(s) <= maxNameLen && text.Storable(s) }

// cleanReason never refuses, so that a bad note cannot stop a revocation.
func cleanReason(reason string) string { return text.Clean(strings.TrimSpace(reason), maxReasonBytes) }

func (m *fieldErrors) checkText(field, value string, least, most int) {
	switch n := utf8.RuneCountInString(text.Head(value, most*utf8.UTFMax)); {
	case n > most:
		m.add(field, fmt.Sprintf("must be at most %d characters", most))
	case !text.Storable(value):
		m.add(field, storableRule)
	case n == 0 && least == 1:
		m.add(field, "must not be empty")
	case n < least:
		m.add(field, fmt.Sprintf("must be at least %d characters", least))
	case secret.Redact(value) != value:
		m.add(field, noSecretRule)
	}
}

// checkStoreHolds checks a field against the database's encoding, which may lack
// some characters.
func (m *fieldErrors) checkStoreHolds(db Store, field, value string) {
	checker, ok := db.(store.TextChecker)
	if !ok || slices.ContainsFunc(*m, func(e FieldError) bool { return e.Field == field }) {
		return
	}
	if err := checker.CheckText(value); err != nil {
		m.add(field, err.Error())
	}
}

func (m *fieldErrors) checkUserID(id string) {
	if strings.TrimSpace(id) == "" {
		id = ""
	}
	m.checkText("UserID", id, 1, maxUserIDLen)
}

func checkUserID(id string) error {
	var m fieldErrors
	m.checkUserID(id)
	return m.err()
}

func (m *fieldErrors) checkListLen(field string, n int) bool {
	m.check(n <= maxListLen, field, fmt.Sprintf("must hold at most %d entries", maxListLen))
	return n <= maxListLen
}

// apply checks the fields that req sets, and writes them to k.
func (s *Service) apply(m *fieldErrors, k *record.Key, req *UpdateRequest, now time.Time) {
	if req.Name != nil {
		k.Name = strings.TrimSpace(*req.Name)
		m.checkText("Name", k.Name, minNameLen, maxNameLen)
		m.checkStoreHolds(s.cfg.Store, "Name", k.Name)
	}
	if req.Description != nil {
		k.Description = *req.Description
		m.checkText("Description", k.Description, 0, maxDescriptionLen)
	}
	if req.ExpiresAt != nil {
		k.ExpiresAt = req.ExpiresAt.UTC().Truncate(time.Microsecond)
		m.check(k.ExpiresAt.IsZero() || k.ExpiresAt.After(now), "ExpiresAt", "must be in the future")
		m.check(k.ExpiresAt.Year() <= maxYear, "ExpiresAt", "is too far away; leave it zero for a key that never expires")
	}
	if req.Permissions != nil || req.Roles != nil {
		m.applyGrants(s.catalog, k, req)
	}
	if req.AllowedIPs != nil {
		k.AllowedIPs = m.allowList(*req.AllowedIPs)
	}
	if req.Metadata != nil {
		k.Metadata = m.metadata(*req.Metadata)
	}
	if req.Overrides != nil {
		k.Overrides = m.overrides(s.catalog, *req.Overrides)
		t := s.catalog.tiers[k.Tier]
		needsOwnLimits := t != nil && t.Custom && !k.Account
		m.check(!needsOwnLimits || req.Overrides.setsLimit(), "Overrides", customRule)
	}
}

// applyGrants checks only what is new to the key, so that a tier or role that
// has changed since does not block other edits.
func (m *fieldErrors) applyGrants(c *catalog, k *record.Key, req *UpdateRequest) {
	t, before := c.tiers[k.Tier], len(*m)
	if req.Permissions != nil && m.checkListLen("Permissions", len(*req.Permissions)) {
		for i, p := range *req.Permissions {
			why := c.checkGrant(t, p)
			m.check(why == "" || slices.Contains(k.Permissions, string(p)), indexed("Permissions", i), why)
		}
		k.Permissions = withoutRepeats(convert[string](*req.Permissions))
	}
	if req.Roles != nil && m.checkListLen("Roles", len(*req.Roles)) {
		for i, role := range *req.Roles {
			if slices.Contains(k.Roles, role) {
				continue
			}
			m.check(c.roles[role] != nil, indexed("Roles", i), quote(role)+" is not a role")
			for _, p := range c.roles[role] {
				why := c.checkGrant(t, p)
				m.check(why == "", indexed("Roles", i), why)
			}
		}
		k.Roles = withoutRepeats(*req.Roles)
	}
	if len(*m) == before {
		m.check(len(k.Permissions)+len(k.Roles) > 0, "Permissions", "must hold at least one permission, unless there is a role")
	}
}

func (m *fieldErrors) allowList(entries []string) []string {
	if !m.checkListLen("AllowedIPs", len(entries)) {
		return nil
	}
	var list []string
	for i, entry := range entries {
		switch prefix, err := middleware.ParsePrefix(entry); {
		case err != nil:
			m.add(indexed("AllowedIPs", i), quote(entry)+" is not an IP address or a CIDR range")
		case prefix.IsSingleIP():
			list = append(list, prefix.Addr().String())
		default:
			list = append(list, prefix.String())
		}
	}
	return withoutRepeats(list)
}

func (m *fieldErrors) metadata(metadata map[string]any) json.RawMessage {
	if len(metadata) == 0 {
		return nil
	}
	encoded, err := json.Marshal(metadata)
	switch {
	case err != nil:
		m.add("Metadata", "is not JSON: "+cleanReason(err.Error()))
	case len(encoded) > maxMetadataBytes:
		m.add("Metadata", fmt.Sprintf("must be at most %d bytes as JSON", maxMetadataBytes))
	case !text.StorableJSON(encoded):
		m.add("Metadata", storableRule)
	case secret.Redact(string(encoded)) != string(encoded):
		m.add("Metadata", noSecretRule)
	}
	return encoded
}

// withoutRepeats returns a new list in the same order.
func withoutRepeats(list []string) []string {
	var out []string
	for _, s := range list {
		if !slices.Contains(out, s) {
			out = append(out, s)
		}
	}
	return out
}
