package pages

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/apikey/apikey/admin/internal/access"
	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/price"
)

// form is what was typed, and what was wrong with it. Inputs have the names that
// the same fields have in JSON.
type form struct {
	url.Values
	invalid access.FieldErrors // found while reading it

	Problem  string
	Errors   map[string]string // by input
	Warnings []string          // that await confirmation
	drawn    map[string]bool   // the inputs that the page has shown so far
}

// digest stands for what was typed, and some further text.
func (f *form) digest(further string) string {
	typed := maps.Clone(f.Values)
	typed.Del(versionInput)
	typed.Del(confirmedInput)
	sum := sha256.Sum256([]byte(typed.Encode() + " " + further))
	return hex.EncodeToString(sum[:12])
}

// identity is the same each time that one form is submitted with the same contents.
func (f *form) identity(target *url.URL) string {
	if !f.filled(referenceInput) {
		return ""
	}
	return f.digest(target.String())
}

var errUnconfirmed = errors.New("the form's warnings have not been confirmed")

// confirm returns an error if an input is invalid, or if there are warnings that have
// not been shown with these very inputs. Their figures may have moved on since.
func (f *form) confirm(warnings ...string) error {
	if err := f.invalid.Err(); err != nil {
		return err
	}
	token := f.digest(strconv.Itoa(len(warnings)))
	if len(warnings) == 0 || f.Get(confirmedInput) == token {
		return nil
	}
	f.Warnings = warnings
	f.Set(confirmedInput, token)
	return errUnconfirmed
}

// catchUp reports whether the state differs from the one that the form showed. An input
// that was left alone then takes its new value, so that saving again undoes nothing unseen.
func (f *form) catchUp(state url.Values) (stale bool) {
	if !f.Has(versionInput) { // like a request without If-Match
		return false
	}
	shown, _ := url.ParseQuery(f.Get(versionInput)) // What cannot be read counts as changed.
	names := maps.Clone(shown)
	maps.Copy(names, state)
	for name := range names {
		before, now := valueText(shown[name]), valueText(state[name])
		if before == now {
			continue
		}
		if valueText(f.Values[name]) == before {
			f.Values[name] = state[name]
		}
		f.note(name, "Changed meanwhile, from "+cmp.Or(before, "empty")+" to "+cmp.Or(now, "empty")+".")
		stale = true
	}
	return stale
}

func valueText(values []string) string {
	return strings.ReplaceAll(strings.Join(slices.Sorted(slices.Values(values)), ", "), "\r\n", "\n")
}

func (f *form) note(name, sentence string) {
	if f.Errors == nil {
		f.Errors = map[string]string{}
	}
	f.Errors[name] = strings.TrimSpace(f.Errors[name] + " " + sentence)
}

// refuse puts err into the form, which is then shown again.
func (v *view) refuse(f *form, err error) {
	problem := v.Session.Explain(v.ctx, err)
	v.status = problem.Status
	f.Problem = problem.Detail
	for _, e := range problem.Errors {
		name, _, _ := strings.Cut(e.Field, "[")
		f.note(name, title(e.Message)+".")
	}
}

// Unplaced returns the errors that no input has shown.
func (f *form) Unplaced() (sentences []string) {
	for _, name := range slices.Sorted(maps.Keys(f.Errors)) {
		if !f.drawn[name] {
			sentences = append(sentences, fieldLabel(name)+": "+f.Errors[name])
		}
	}
	return sentences
}

// Checked reports whether value is among those of an input.
func (f *form) Checked(name, value string) bool { return slices.Contains(f.Values[name], value) }

// field is one input of a form.
type field struct {
	Name, Label, Hint, Placeholder, Value, Error string

	Keyboard string // that a phone shows
	List     string // the ID of a list of suggestions
}

// fieldGroup is some inputs under one legend.
type fieldGroup struct {
	Legend string
	Fields []field
}

// Field describes an input for the templates that draw one.
func (f *form) Field(name, label, hint string) field {
	if f.drawn == nil {
		f.drawn = map[string]bool{}
	}
	f.drawn[name] = true
	return field{Name: name, Label: label, Hint: hint, Value: f.Get(name), Error: f.Errors[name]}
}

// NumberField describes an input for an amount, whose placeholder says what leaving it
// empty means.
func (f *form) NumberField(u unit, name, label, placeholder string) field {
	input := f.Field(name, label, "")
	input.Placeholder = placeholder
	input.Keyboard = "numeric"
	if u.Money {
		input.Keyboard = "decimal"
	}
	return input
}

// filled reports whether an input has more than spaces.
func (f *form) filled(name string) bool { return f.trimmed(name) != "" }

func (f *form) trimmed(name string) string { return strings.TrimSpace(f.Get(name)) }

// amount reads every number that a form takes. An empty input gives zero.
func (f *form) amount(u unit, name string) int64 {
	if !f.filled(name) {
		return 0
	}
	n, ok := u.parse(f.trimmed(name))
	switch {
	case !ok && u.Money:
		f.invalid.Add(name, "must be an amount of "+u.Name+" with at most six decimal places, such as 1,250.50")
	case !ok:
		f.invalid.Add(name, "must be a whole number from 0 to 10^15, such as 50,000")
	}
	return n
}

// number allows commas only between thousands, so that "1,5" is not read as 15.
var number = regexp.MustCompile(`^(\d+|[1-9]\d{0,2}(,\d{3})+)(\.\d+)?$`)

// parse reads an amount as the pages write it, with or without its commas and its currency.
func (u unit) parse(typed string) (n int64, ok bool) {
	var err error
	if u.Money {
		symbol := strings.TrimRight(price.Format(0, u.Name), "0. ")
		typed = strings.TrimSpace(strings.TrimPrefix(typed, symbol))
		n, err = price.Parse(strings.ReplaceAll(typed, ",", ""))
	} else {
		n, err = strconv.ParseInt(strings.ReplaceAll(typed, ",", ""), 10, 64)
	}
	return n, err == nil && number.MatchString(typed) && n <= billing.MaxAmount
}

// text undoes the CRLF that browsers send for a line break.
func (f *form) text(name string) string { return strings.ReplaceAll(f.Get(name), "\r\n", "\n") }

// list returns the values of an input, split at spaces and commas.
func (f *form) list(name string) []string {
	return strings.FieldsFunc(f.Get(name), func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
}

// expiry reads the input "expiresAt". An empty one gives the zero time.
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
