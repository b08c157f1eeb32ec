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

// Mistakes collects what is wrong with fields, under their names in JSON.
type Mistakes []middleware.FieldProblem

// Add notes a mistake, unless there are a hundred already.
func (m *Mistakes) Add(field, message string) {
	if len(*m) < 100 {
		*m = append(*m, middleware.FieldProblem{Field: field, Message: message})
	}
}

// Err refuses the request as invalid, or is nil if there is no mistake.
func (m Mistakes) Err() error {
	if len(m) == 0 {
		return nil
	}
	return Refuse(http.StatusUnprocessableEntity, "invalid_request", "Some fields are not valid.", m...)
}

func (m Mistakes) forbid() error {
	if len(m) == 0 {
		return nil
	}
	return forbidden("Some fields ask for more than you are allowed.", m...)
}

// Echo makes a caller's text fit to be repeated: short, and without secrets.
func Echo(s string) string { return text.Clean(s, 80) }

// Explain returns what a caller may be told of err. The text of an error that it
// does not know may come from a back end, and goes only to the log.
func (o *Office) Explain(ctx context.Context, err error) middleware.Problem {
	if refusal, ok := errors.AsType[*Refusal](translate(err)); ok {
		return refusal.Problem
	}
	if ctx.Err() == nil {
		o.logger.ErrorContext(ctx, "admin: a request failed", "error", err)
	}
	return middleware.Problem{
		Status: http.StatusServiceUnavailable, Reason: string(apikey.ReasonUnavailable),
		Detail: "The request could not be completed. Try again shortly.",
	}
}

// Explain is that of the desk's Office.
func (d *Desk) Explain(ctx context.Context, err error) middleware.Problem {
	return d.office.Explain(ctx, err)
}

// translate turns the service's own refusals into a Refusal.
func translate(err error) error {
	if errors.Is(err, apikey.ErrNotFound) {
		return ErrNotFound
	}
	if invalid, ok := errors.AsType[*apikey.ValidationError](err); ok {
		var m Mistakes
		for _, f := range invalid.Fields {
			m.Add(jsonPath(f.Field), jsonWords.Replace(f.Message))
		}
		return m.Err()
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
		"UserID": "userId", "KeyID": "keyId", "AllowedIPs": "allowedIps", "Kinds": "kind", "Grace": "graceSeconds",
		"BurstWindow": "burstWindowNs", "BlockDuration": "blockDurationNs",
	}
	jsonWords = strings.NewReplacer("when From or To", "when from or to", "before From", "before from", "a NextCursor", "a nextCursor")

	// goStep matches a field's name or, so as to pass over it, a quoted map key.
	goStep = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|[A-Z][A-Za-z]*`)
)

// jsonPath turns a path such as "AllowedIPs[2]" into "allowedIps[2]".
func jsonPath(goPath string) string {
	return goStep.ReplaceAllStringFunc(goPath, func(step string) string {
		return cmp.Or(jsonNames[step], strings.ToLower(step[:1])+step[1:])
	})
}
