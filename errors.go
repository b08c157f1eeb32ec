package apikey

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/keystore"
	"github.com/apikey/apikey/internal/seal"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/internal/wire"
	"github.com/apikey/apikey/store"
)

var (
	// ErrNotFound reports that no key has the given ID or secret.
	ErrNotFound = keystore.ErrNotFound

	// ErrClosed reports a call that a closed Service cannot serve.
	ErrClosed = fault.ErrClosed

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
	Tier string // set if Max is that of a tier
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
	return fmt.Sprintf("apikey: key %s is on the tier of the account of %s; change that with SetAccount", e.KeyID, text.Quote(e.UserID))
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

	units *[]UnwrittenUnits // a pointer, so that the struct stays comparable
}

// UnwrittenUnits is what one live key of an account spent of one meter, and a node
// could not write. Give KeyID and SpendRequest to [Service.SpendForKey] on any node,
// within 30 days. If the units did reach the store, that changes nothing.
type UnwrittenUnits struct {
	UserID string `json:"userId"`
	KeyID  string `json:"keyId"`
	SpendRequest
}

// Units returns the billable units that were left unwritten, by user and meter. If
// Close is called again, the list of that call replaces this one.
func (e *UnwrittenError) Units() []UnwrittenUnits {
	if e.units == nil {
		return nil
	}
	return slices.Clone(*e.units)
}

// maxUnitsInMessage keeps an error's text short. The log and Units have them all.
const maxUnitsInMessage = 20

func (e *UnwrittenError) Error() string {
	message := fmt.Sprintf("apikey: closed with %d requests and %d refusals unwritten, and %d requests in flight",
		e.Requests, e.Refusals, e.InFlight)
	units := e.Units()
	for _, u := range units[:min(len(units), maxUnitsInMessage)] {
		message += fmt.Sprintf("; %d of %q unwritten for user %q (key %s, reference %s)", u.Units, u.Meter, u.UserID, u.KeyID, u.Reference)
	}
	if more := len(units) - maxUnitsInMessage; more > 0 {
		message += fmt.Sprintf("; %d more such amounts are in the log", more)
	}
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

// note adds a message, unless it is empty.
func (m *fieldErrors) note(field, message string) { m.check(message == "", field, message) }

func (m *fieldErrors) err() error {
	if len(*m) == 0 {
		return nil
	}
	return &ValidationError{Fields: *m}
}

func invalid(field, message string) error {
	return &ValidationError{Fields: []FieldError{{field, message}}}
}

// indexed names an element of a field.
func indexed(field string, i int) string { return fmt.Sprintf("%s[%d]", field, i) }

// The bounds on a key's fields. Create, update and import share these checks.
const (
	minNameLen        = 3
	maxNameLen        = 100
	maxUserIDLen      = 255
	maxDescriptionLen = 1000
	maxMetadataBytes  = 8 << 10
	maxListLen        = 100
	maxYear           = 9998

	environmentRule = `must be "live" or "test"`
	customRule      = "must set at least one limit on a custom tier"
)

func (m *fieldErrors) checkText(field, value string, least, most int) {
	switch n := utf8.RuneCountInString(text.Head(value, most*utf8.UTFMax)); {
	case n > most:
		m.add(field, fmt.Sprintf("must be at most %d characters", most))
	case !text.Storable(value):
		m.add(field, text.StorableRule)
	case n == 0 && least == 1:
		m.add(field, "must not be empty")
	case n < least:
		m.add(field, fmt.Sprintf("must be at least %d characters", least))
	case text.HoldsSecret(value):
		m.add(field, text.NoSecretRule)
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

func (m *fieldErrors) checkAmounts(path string, amounts map[string]int64) {
	for _, field := range slices.Sorted(maps.Keys(amounts)) {
		m.check(amounts[field] >= 0, path+field, "must not be negative")
	}
}

func (m *fieldErrors) checkShare(field string, share float64) {
	m.check(share > 0 && share <= 1, field, fmt.Sprintf("must be above 0 and at most 1, not %v", share))
}

func (m *fieldErrors) checkRange(from, to time.Time) {
	m.check(from.Year() >= 1 && from.Year() <= maxYear+1, "From", "must be in the years 1 to 9999")
	m.check(to.Year() >= 1 && to.Year() <= maxYear+1, "To", "must be in the years 1 to 9999")
	m.check(to.IsZero() || !to.Before(from), "To", "must not be before From")
}

const (
	defaultPageLimit = 50
	maxPageLimit     = 1000
	maxFilterLen     = 1000
)

func (m *fieldErrors) pageLimit(limit int) int {
	m.check(limit >= 0 && limit <= maxPageLimit, "Limit", fmt.Sprintf("must be from 1 to %d", maxPageLimit))
	return cmp.Or(limit, defaultPageLimit)
}

func (m *fieldErrors) filterText(field, value string) string {
	m.check(len(value) <= maxFilterLen && text.Storable(value), field, fmt.Sprintf("must be at most %d bytes of UTF-8 without NUL", maxFilterLen))
	return value
}

func (m *fieldErrors) readCursor(cursor string, position ...*int64) {
	if cursor == "" {
		return
	}
	raw, err := base64.RawURLEncoding.DecodeString(text.Head(cursor, 0))
	in := wire.NewReader(raw)
	ok := err == nil
	for _, n := range position {
		*n = in.Int()
		ok = ok && *n > 0
	}
	m.check(ok && len(in.Rest()) == 0, "Cursor", "is not a NextCursor of this list")
}
