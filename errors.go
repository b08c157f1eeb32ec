package apikey

import (
	"errors"
	"fmt"
	"strings"

	"github.com/apikey/apikey/internal/seal"
	"github.com/apikey/apikey/internal/text"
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
