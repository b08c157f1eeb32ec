package access

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strings"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/middleware"
)

// Refusal is an error that is fit to show to the caller.
type Refusal struct{ middleware.Problem } //nolint:errname // It is named for what the caller gets.

func (r *Refusal) Error() string { return r.Detail }

// Refuse returns a Refusal.
func Refuse(status int, reason, detail string, fields ...middleware.FieldProblem) *Refusal {
	return &Refusal{middleware.Problem{Status: status, Reason: reason, Detail: detail, Errors: fields}}
}

// Refusals that have nothing particular to say.
var (
	ErrNobody   = Refuse(http.StatusUnauthorized, "unauthenticated", "Sign in to manage API keys.")
	ErrNotFound = Refuse(http.StatusNotFound, "not_found", "There is no such key, user or page.")
)

func forbidden(detail string, fields ...middleware.FieldProblem) error {
	return Refuse(http.StatusForbidden, "forbidden", detail, fields...)
}

// FieldErrors collects what is wrong with fields, under their names in JSON.
type FieldErrors []middleware.FieldProblem

// Add notes what is wrong with a field, unless a hundred are noted already.
func (e *FieldErrors) Add(field, message string) {
	if len(*e) < 100 {
		*e = append(*e, middleware.FieldProblem{Field: field, Message: message})
	}
}

// Err refuses the request as invalid, or is nil if nothing is noted.
func (e FieldErrors) Err() error {
	if len(e) == 0 {
		return nil
	}
	return Refuse(http.StatusUnprocessableEntity, "invalid_request", "Some fields are not valid.", e...)
}

// forbid refuses the request as not allowed, or is nil if nothing is noted.
func (e FieldErrors) forbid() error {
	if len(e) == 0 {
		return nil
	}
	return forbidden("Some fields ask for more than you are allowed.", e...)
}

// Excerpt makes a caller's text fit to be repeated: short, and without secrets.
func Excerpt(s string) string { return text.Clean(s, 80) }

// Explain returns what a caller may be told of err. The text of an error that it
// does not know may come from a back end, and goes only to the log.
func (m *Manager) Explain(ctx context.Context, err error) middleware.Problem {
	if refusal, ok := errors.AsType[*Refusal](translate(err)); ok {
		return refusal.Problem
	}
	if ctx.Err() == nil {
		m.logger.ErrorContext(ctx, "admin: a request failed", "error", err)
	}
	return middleware.Problem{
		Status: http.StatusServiceUnavailable, Reason: string(apikey.ReasonUnavailable),
		Detail: "The request could not be completed. Try again shortly.",
	}
}

// Explain calls [Manager.Explain].
func (s *Session) Explain(ctx context.Context, err error) middleware.Problem {
	return s.manager.Explain(ctx, err)
}

// translate turns the service's own refusals into a Refusal.
func translate(err error) error {
	if errors.Is(err, apikey.ErrNotFound) {
		return ErrNotFound
	}
	if errors.Is(err, apikey.ErrNoAlert) {
		return Refuse(http.StatusNotFound, "not_found", "There is no such undelivered alert.")
	}
	if errors.Is(err, apikey.ErrNoAccount) {
		return Refuse(http.StatusNotFound, "no_account", "The user has no account.")
	}
	if errors.Is(err, apikey.ErrNoStatement) {
		return Refuse(http.StatusNotFound, "not_found", "The account has no such statement.")
	}
	if conflict, ok := errors.AsType[*apikey.ReferenceConflictError](err); ok {
		detail := fmt.Sprintf("The reference was already used for %d of %q. Use a new one for another amount or meter.", conflict.Amount, conflict.Meter)
		return Refuse(http.StatusConflict, "reference_reused", detail, middleware.FieldProblem{Field: "reference", Message: "was already used"})
	}
	if _, ok := errors.AsType[*apikey.AccountTierError](err); ok {
		return Refuse(http.StatusConflict, "tier_of_account", "The key is on its account's tier. Change the tier of the account.")
	}
	if errors.Is(err, errors.ErrUnsupported) {
		return Refuse(http.StatusNotImplemented, "unsupported", "The application's store or cache does not support this.")
	}
	if validation, ok := errors.AsType[*apikey.ValidationError](err); ok {
		var invalid FieldErrors
		for _, f := range validation.Fields {
			invalid.Add(jsonPath(f.Field), jsonWords.Replace(f.Message))
		}
		return invalid.Err()
	}
	if state, ok := errors.AsType[*apikey.StateError](err); ok {
		advice := map[apikey.Status]string{apikey.StatusRevoked: ", which is final", apikey.StatusCompromised: ": rotate it first"}
		return Refuse(http.StatusConflict, "key_"+string(state.Status), fmt.Sprintf("The key is %s%s.", state.Status, advice[state.Status]))
	}
	if limit, ok := errors.AsType[*apikey.KeyLimitError](err); ok {
		detail := fmt.Sprintf("A user may hold at most %d keys", limit.Max)
		if limit.Tier != "" {
			detail += " on the " + limit.Tier + " tier"
		}
		return Refuse(http.StatusConflict, "too_many_keys", detail+". Revoke one first.")
	}
	if off, ok := errors.AsType[*apikey.DisabledError](err); ok {
		feature := map[string]string{
			"Disable.Rotation": "Rotation", "Disable.AllowLists": "Setting an IP allow-list", "Disable.RequestLog": "The request log",
		}[off.Setting]
		return Refuse(http.StatusConflict, "feature_disabled", cmp.Or(feature, "This feature")+" is switched off.")
	}
	if large, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return Refuse(http.StatusRequestEntityTooLarge, "body_too_large", fmt.Sprintf("The body must be at most %d bytes.", large.Limit))
	}
	return err
}

var (
	// jsonNames has the fields whose names differ by more than their first letter.
	jsonNames = map[string]string{
		"UserID": "userId", "UserIDPrefix": "userIdPrefix", "KeyID": "keyId", "AllowedIPs": "allowedIps", "Kinds": "kind", "Grace": "graceSeconds",
		"BurstWindow": "burstWindowNs", "BlockDuration": "blockDurationNs",
	}
	jsonWords = strings.NewReplacer("when From or To", "when from or to", "before From", "before from", "a NextCursor", "a nextCursor")

	// goStep matches a field's name or, so as to pass over it, a quoted map key.
	goStep = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|[A-Z][A-Za-z]*`)
)

// jsonPath turns a path such as "AllowedIPs[2]" into "allowedIps[2]".
func jsonPath(goPath string) string {
	goPath = strings.TrimPrefix(goPath, "Caps.") // Caps are the whole body of their request.
	return goStep.ReplaceAllStringFunc(goPath, func(step string) string {
		return cmp.Or(jsonNames[step], strings.ToLower(step[:1])+step[1:])
	})
}
