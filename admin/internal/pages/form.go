package pages

import (
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/access"
)

// form is what was typed, and what was wrong with it. Inputs have the names that
// the same fields have in JSON.
type form struct {
	url.Values
	invalid access.FieldErrors // found while reading it

	Problem string
	Errors  map[string]string // by input
}

// Checked reports whether value is among those of an input.
func (f *form) Checked(name, value string) bool { return slices.Contains(f.Values[name], value) }

// field is one input of a form.
type field struct{ Name, Label, Hint, Placeholder, Value, Error string }

// Field describes an input for the templates that draw one.
func (f *form) Field(name, label, hint string) field {
	return field{Name: name, Label: label, Hint: hint, Value: f.Get(name), Error: f.Errors[name]}
}

// NumberField describes an input whose placeholder says what leaving it empty means.
func (f *form) NumberField(name, label, placeholder string) field {
	input := f.Field(name, label, "")
	input.Placeholder = placeholder
	return input
}

// maxAmount is the largest number of units that the service takes.
const maxAmount = 1_000_000_000_000_000

// wholeNumber allows commas only between thousands, so that "1,5" is not read as 15.
var wholeNumber = regexp.MustCompile(`^(\d+|\d{1,3}(,\d{3})+)$`)

// filled reports whether an input has more than spaces.
func (f *form) filled(name string) bool { return strings.TrimSpace(f.Get(name)) != "" }

// amount reads a number as the pages write it. An empty input gives zero.
func (f *form) amount(name string) int64 {
	if !f.filled(name) {
		return 0
	}
	typed := strings.TrimSpace(f.Get(name))
	n, err := strconv.ParseInt(strings.ReplaceAll(typed, ",", ""), 10, 64)
	if err != nil || !wholeNumber.MatchString(typed) || n > maxAmount {
		f.invalid.Add(name, "must be a whole number from 0 to 10^15, such as 50,000")
	}
	return n
}

// refuse puts err into the form, which is then shown again.
func (v *view) refuse(f *form, err error) {
	problem := v.Session.Explain(v.ctx, err)
	v.status = problem.Status
	f.Problem = problem.Detail
	f.Errors = map[string]string{}
	for _, e := range problem.Errors {
		name, _, _ := strings.Cut(e.Field, "[")
		sentence := strings.ToUpper(e.Message[:1]) + e.Message[1:] + "."
		f.Errors[name] = strings.TrimSpace(f.Errors[name] + " " + sentence)
	}
}

// text undoes the CRLF that browsers send for a line break.
func (f *form) text(name string) string { return strings.ReplaceAll(f.Get(name), "\r\n", "\n") }

// list returns the values of an input, split at spaces and commas.
func (f *form) list(name string) []string {
	return strings.FieldsFunc(f.Get(name), func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
}

func (f *form) permissions() (all []apikey.Permission) {
	for _, p := range slices.Concat(f.Values["permissions"], f.list("morePermissions")) {
		all = append(all, apikey.Permission(p))
	}
	return all
}

func (f *form) expiry() time.Time {
	if f.Get("expiresAt") == "" {
		return time.Time{}
	}
	t, err := time.Parse(time.DateOnly, f.Get("expiresAt"))
	if err != nil || t.IsZero() {
		f.invalid.Add("expiresAt", "must be a date in the future, such as 2030-01-15")
	}
	return t
}

// override is one of the limits that an operator can set in a form.
type override struct {
	Name, Label string
	of          func(*apikey.Overrides) **int64
}

var overrides = []override{
	{"overrides.perMinute", "Per minute", func(o *apikey.Overrides) **int64 { return &o.PerMinute }},
	{"overrides.perHour", "Per hour", func(o *apikey.Overrides) **int64 { return &o.PerHour }},
	{"overrides.perDay", "Per day", func(o *apikey.Overrides) **int64 { return &o.PerDay }},
	{"overrides.perWeek", "Per week", func(o *apikey.Overrides) **int64 { return &o.PerWeek }},
	{"overrides.perMonth", "Per month", func(o *apikey.Overrides) **int64 { return &o.PerMonth }},
	{"overrides.total", "In all", func(o *apikey.Overrides) **int64 { return &o.Total }},
	{"overrides.burst", "Burst", func(o *apikey.Overrides) **int64 { return &o.Burst }},
	{"overrides.concurrent", "In flight", func(o *apikey.Overrides) **int64 { return &o.Concurrent }},
}

// overrides returns o with the limits that the form has inputs for, and whether
// it has any.
func (f *form) overrides(o apikey.Overrides) (_ apikey.Overrides, given bool) {
	for _, limit := range overrides {
		if !f.Has(limit.Name) {
			continue
		}
		given = true
		*limit.of(&o) = nil
		if typed := strings.TrimSpace(f.Get(limit.Name)); typed != "" {
			n, err := strconv.ParseInt(typed, 10, 64)
			if err != nil {
				f.invalid.Add(limit.Name, "must be a whole number")
			}
			*limit.of(&o) = &n
		}
	}
	return o, given
}

// formOf fills a form from a key.
func formOf(k *apikey.Key) *form {
	f := &form{Values: url.Values{
		"version": {k.UpdatedAt.Format(time.RFC3339Nano)}, "name": {k.Name}, "description": {k.Description},
		"roles": k.Roles, "allowedIps": {strings.Join(k.AllowedIPs, "\n")},
	}}
	for _, p := range k.Permissions {
		f.Add("permissions", string(p))
	}
	if !k.ExpiresAt.IsZero() {
		f.Set("expiresAt", k.ExpiresAt.UTC().Format(time.DateOnly))
	}
	f.setOverrides(k.Overrides)
	return f
}

func (f *form) setOverrides(o apikey.Overrides) {
	for _, limit := range overrides {
		if n := *limit.of(&o); n != nil {
			f.Set(limit.Name, strconv.FormatInt(*n, 10))
		}
	}
}

// OverrideFields describes the inputs for the limits that an operator can set.
func (f *form) OverrideFields() []field {
	var fields []field
	for _, limit := range overrides {
		fields = append(fields, f.NumberField(limit.Name, limit.Label, "As the tier"))
	}
	return fields
}

// Overridden reports whether the form has a limit, or an error about them.
func (f *form) Overridden() bool {
	filled := func(o override) bool { return f.Get(o.Name) != "" }
	return f.Errors["overrides"] != "" || slices.ContainsFunc(overrides, filled)
}

var errStale = access.Refuse(http.StatusConflict, "stale", "The key changed while you were editing it, so nothing was saved. This is how it is now.")
