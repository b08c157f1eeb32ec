package apikey

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/seal"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/middleware"
	"github.com/apikey/apikey/store"
)

var (
	// ErrNotFound reports that no key has the given ID or secret.
	ErrNotFound = errors.New("apikey: no such key")

	// ErrClosed reports a call that a closed Service cannot serve.
	ErrClosed = errors.New("apikey: the service is closed")

	// ErrDecrypt is wrapped when a stored record needs an encryption key that
	// the keyring lacks or has wrong, or when the record was altered.
	ErrDecrypt = seal.ErrDecrypt
)

// ValidationError lists every invalid field of a request, query or Config.
type ValidationError struct {
	Fields []FieldError
}

// FieldError says what is wrong with one field.
type FieldError struct {
	// Field is the field's path in Go, such as "AllowedIPs[2]".
	Field   string `json:"field"`
	Message string `json:"message"`
}

func (e *ValidationError) Error() string {
	parts := make([]string, len(e.Fields))
	for i, f := range e.Fields {
		parts[i] = f.Field + ": " + f.Message
	}
	return "apikey: " + strings.Join(parts, "; ")
}

// StateError reports an operation that the key's status rules out.
type StateError struct {
	KeyID  string
	Status Status
}

func (e *StateError) Error() string {
	advice := map[Status]string{
		StatusRevoked:     ", which is final; create a new key",
		StatusCompromised: "; regenerate it",
	}
	return fmt.Sprintf("apikey: key %s is %s%s", e.KeyID, e.Status, advice[e.Status])
}

// KeyLimitError reports that a user may hold no more keys.
type KeyLimitError struct {
	Max  int
	Tier string // set if the cap is that of a tier
}

func (e *KeyLimitError) Error() string {
	var scope string
	if e.Tier != "" {
		scope = fmt.Sprintf(" on tier %q", e.Tier)
	}
	return fmt.Sprintf("apikey: a user may hold at most %d keys%s; revoke one first", e.Max, scope)
}

// UpgradeError reports an upgrade to a tier that does not rank higher.
type UpgradeError struct {
	From, To string
}

func (e *UpgradeError) Error() string {
	return fmt.Sprintf("apikey: tier %q does not rank above %q; use ChangeTier", e.To, e.From)
}

// AccountTierError reports an attempt to change the tier of one key of an account.
type AccountTierError struct {
	KeyID, UserID string
}

func (e *AccountTierError) Error() string {
	return fmt.Sprintf("apikey: key %s is on the tier of the account of %s; change that with SetAccount", e.KeyID, quote(e.UserID))
}

// DisabledError reports a call that needs a feature which is switched off.
type DisabledError struct {
	// Setting is the field of Config that decides it, such as "Disable.Rotation".
	Setting string
}

func (e *DisabledError) Error() string {
	return "apikey: this feature is switched off by Config." + e.Setting
}

// UnwrittenError says how much usage [Service.Close] left unwritten.
type UnwrittenError struct {
	Requests int64 // admitted
	Refusals int64
	InFlight int64 // requests that had not ended, and whose answers no record will show
	Err      error // from the store; nil if only InFlight is set
}

func (e *UnwrittenError) Error() string {
	message := fmt.Sprintf("apikey: closed with %d requests and %d refusals unwritten, and %d requests in flight",
		e.Requests, e.Refusals, e.InFlight)
	if e.Err != nil {
		message += ": " + e.Err.Error()
	}
	return message
}

// Unwrap returns e.Err.
func (e *UnwrittenError) Unwrap() error { return e.Err }

// fieldErrors collects the fields of a ValidationError.
type fieldErrors []FieldError

func (m *fieldErrors) add(field, message string) { *m = append(*m, FieldError{field, message}) }

func (m *fieldErrors) check(ok bool, field, message string) {
	if !ok {
		m.add(field, message)
	}
}

func (m *fieldErrors) err() error {
	if len(*m) == 0 {
		return nil
	}
	return &ValidationError{Fields: *m}
}

func invalid(field, message string) error {
	return &ValidationError{Fields: []FieldError{{field, message}}}
}

// quote makes a caller's text fit for a message: short, and without secrets.
func quote[S ~string](s S) string { return fmt.Sprintf("%q", text.Clean(string(s), 80)) }

// indexed names an element of a field.
func indexed(field string, i int) string { return fmt.Sprintf("%s[%d]", field, i) }

// failed says which step a store's error interrupted.
func failed(step string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("apikey: %s: %w", step, err)
}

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
