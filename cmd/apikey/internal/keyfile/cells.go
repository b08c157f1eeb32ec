package keyfile

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/config"
	"github.com/apikey/apikey/cmd/apikey/internal/dates"
)

// cell is one value of a row, trimmed. A null is empty.
type cell struct {
	text   string
	nested bool // text is a JSON array or object
}

// record is the values of one row, before they are understood. A short row of
// CSV has fewer cells than columns.
type record struct {
	*layout
	cells []cell
}

// get returns the first value under one of the folded names, for a format to read
// in its own way. It passes over columns that the options have decided.
func (r record) get(folded ...string) cell {
	for _, name := range folded {
		i := slices.Index(r.folded, name)
		if i >= 0 && i < len(r.cells) && !r.chosen[i] && r.cells[i].text != "" {
			return r.cells[i]
		}
	}
	return cell{}
}

// of returns the value of a field, and whether a column gives that field.
func (r record) of(f field) (c cell, given bool) {
	i := slices.Index(r.fields, f)
	if i >= 0 && i < len(r.cells) {
		c = r.cells[i]
	}
	return c, i >= 0
}

// rowOf reports every fault of the row at once.
func (p *parser) rowOf(r record) (row Row) {
	p.survey.sawFormat(r.format)
	var faults []string
	unnamed := false
	for i, c := range r.cells[:min(len(r.cells), len(r.fields))] {
		f := r.fields[i]
		if c.text == "" || f == ignored {
			continue
		}
		if f == unknown {
			if !unnamed { // A row can have thousands of them.
				faults = append(faults, fmt.Sprintf(`column %d has a value but no name; name it, or use --ignore-column ""`, i+1))
			}
			unnamed = true
			continue
		}
		if f == secret && r.format.storesHash(r.folded[i], c.text) {
			f = sha256 // whatever the options say: the hash must never open the key
		}
		if f == secret {
			p.survey.sawSecret(r.columns[i], c.text)
		}
		switch err := p.set(&row, f, c); {
		case err == nil:
		case f.cosmetic():
			row.Repairs = append(row.Repairs, trim(r.columns[i])+": left out, since it "+strings.TrimPrefix(err.Error(), quote(c.text)+" "))
		default:
			faults = append(faults, trim(r.columns[i])+": "+err.Error())
		}
	}

	wanted := len(faults) == 0 && !row.Inactive
	if wanted && r.format != nil && r.format.finish != nil {
		if err := r.format.finish(p, r, &row); err != nil {
			faults = append(faults, err.Error())
		}
	}
	if len(faults) == 0 && !row.Inactive && row.Key.Secret == "" && row.Key.SHA256 == "" {
		faults = append(faults, "has neither a secret nor a sha256")
	}
	if len(faults) == 0 && !row.Inactive {
		if err := p.checkWidening(r, &row); err != nil {
			faults = append(faults, err.Error())
		}
	}
	if len(faults) > 0 {
		row.Err = errors.New(strings.Join(faults, "; "))
	}
	return row
}

// check applies the limits to a value of the field f.
func (c cell) check(f field) error {
	switch {
	case c.nested && !f.structured():
		return errors.New("must be a single value")
	case len(c.text) > maxFieldBytes && !f.cosmetic(): // The service cuts those that are.
		return fmt.Errorf("is longer than %d KiB", maxFieldBytes>>10)
	case f.structured() && nestsTooDeep(c.text):
		return fmt.Errorf("is nested more than %d levels deep", maxDepth)
	}
	return nil
}

// nestsTooDeep reads text as JSON for as long as it is that.
func nestsTooDeep(text string) bool {
	if strings.Count(text, "[")+strings.Count(text, "{") <= maxDepth {
		return false
	}
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.UseNumber()
	for depth := 0; depth <= maxDepth; {
		token, err := decoder.Token()
		if err != nil {
			return false
		}
		switch token {
		case json.Delim('['), json.Delim('{'):
			depth++
		case json.Delim(']'), json.Delim('}'):
			depth--
		}
	}
	return true
}

func (p *parser) set(row *Row, f field, c cell) (err error) {
	if err := c.check(f); err != nil {
		return err
	}
	active := true
	switch k := &row.Key; f {
	case userID:
		k.UserID, err = readUserID(c.text)
	case name:
		k.Name = c.text
	case description:
		k.Description = c.text
	case comment:
		k.Description = cmp.Or(k.Description, c.text)
	case tier:
		k.Tier = c.text
	case environment:
		k.Environment = apikey.Environment(Keyword(c.text))
	case secret:
		k.Secret = c.text
		err = checkSecret(c.text)
	case sha256:
		k.SHA256 = c.text
		err = checkHash(c.text)
	case hint:
		k.Hint = c.text
	case permissions:
		k.Permissions, err = list[apikey.Permission](c.text, separators+" \u00a0")
	case roles:
		k.Roles, err = list[string](c.text, separators)
	case allowedIPs:
		k.AllowedIPs, err = list[string](c.text, separators+" \u00a0")
	case expiresAt:
		k.ExpiresAt, err = p.date(c.text)
	case createdAt:
		k.CreatedAt, err = p.date(c.text)
	case metadata:
		err = Object(c.text, &k.Metadata)
	case overrides:
		err = Object(c.text, &k.Overrides)
	case status:
		active, err = isActive(c.text)
	case revoked:
		active, err = p.isUnrevoked(c.text)
	}
	if err == nil && !active {
		row.Inactive = true
	}
	return err
}

var (
	// wholeFloat is a whole number as a data frame prints it. A float holds up to
	// 15 digits exactly.
	wholeFloat = regexp.MustCompile(`^(\d{1,15})\.0+$`)

	// thousands is a number such as 7.000, which in much of Europe is not 7.
	thousands = regexp.MustCompile(`^[1-9]\d{0,2}\.000$`)

	// rounded is what a spreadsheet or a data frame makes of a longer number.
	rounded = regexp.MustCompile(`^\d+([.,]\d+)?[eE]\+\d+$|^\d+\.0+$`)
)

// withoutPoint turns 12.0 into 12.
func withoutPoint(text string) string {
	if m := wholeFloat.FindStringSubmatch(text); m != nil && !thousands.MatchString(text) {
		return m[1]
	}
	return text
}

func readUserID(text string) (string, error) {
	text = withoutPoint(text)
	if rounded.MatchString(text) {
		return text, fmt.Errorf("%s looks like a number that a spreadsheet rewrote; export the column as text", quote(text))
	}
	return text, nil
}

const separators = ",;|\n\t"

// list reads a JSON array, an array as PostgreSQL or Python prints it, or
// entries with separators between them.
func list[S ~string](text, separators string) ([]S, error) {
	var entries []S
	if text[0] == '[' && json.Unmarshal([]byte(text), &entries) == nil {
		for i := range entries {
			entries[i] = S(trim(string(entries[i])))
		}
		return entries, nil
	}
	if json.Valid([]byte(text)) && (text[0] == '[' || text[0] == '{') && text != "{}" {
		return nil, errors.New("must be a list of strings")
	}
	entries = nil
	for entry := range strings.FieldsFuncSeq(strings.Trim(text, "[]{}"), func(r rune) bool { return strings.ContainsRune(separators, r) }) {
		if entry = strings.Trim(trim(entry), `"'`); entry != "" {
			entries = append(entries, S(entry))
		}
	}
	return entries, nil
}

// Object reads one JSON object into v, and keeps the digits of its numbers.
func Object[T any](text string, v *T) error {
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.UseNumber()
	decoder.DisallowUnknownFields()
	err := decoder.Decode(v)
	_, end := decoder.Token()
	moreFollows := err == nil && !errors.Is(end, io.EOF)
	if moreFollows || !strings.HasPrefix(strings.TrimSpace(text), "{") {
		return errors.New("must be one JSON object")
	}
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return fmt.Errorf("%s must be %s", quote(wrong.Field), config.KindOf(wrong.Type))
	}
	if err != nil {
		return fmt.Errorf("must be a JSON object: %s", Redact(strings.TrimPrefix(err.Error(), "json: ")))
	}
	return nil
}

// noDate has the ways to say that there is none. The last two are MySQL's.
var noDate = []string{"never", "none", "n/a", "-", "infinity", "0000-00-00", "0000-00-00 00:00:00"}

func (p *parser) date(text string) (time.Time, error) {
	if slices.Contains(noDate, Keyword(text)) {
		return time.Time{}, nil
	}
	if p.dates.Order == "" {
		p.survey.sawDate(text)
	}
	switch t, err := p.dates.Read(text); {
	case errors.Is(err, dates.ErrOrder):
		p.survey.ambiguousDates = true
		return t, fmt.Errorf("%s %w; use --date-order dmy or mdy", quote(text), err)
	case err != nil:
		return t, fmt.Errorf("%s %w", quote(text), err)
	case t.Year() >= 9999: // a database's "never"
		return time.Time{}, nil
	default:
		return t, nil
	}
}

var (
	yes = []string{"true", "t", "yes", "y", "1"}
	no  = []string{"false", "f", "no", "n", "0"}
)

func isActive(text string) (bool, error) {
	switch word := withoutPoint(Keyword(text)); {
	case slices.Contains(yes, word), word == "active", word == "enabled":
		return true, nil
	case slices.Contains(no, word),
		slices.Contains([]string{"inactive", "disabled", "revoked", "suspended", "compromised", "expired", "deleted"}, word):
		return false, nil
	}
	return false, fmt.Errorf("%s does not say whether the key is active; write true or false", quote(text))
}

// isUnrevoked reads a flag, or the date of a revocation.
func (p *parser) isUnrevoked(text string) (bool, error) {
	if word := withoutPoint(Keyword(text)); slices.Contains(yes, word) || slices.Contains(no, word) {
		return slices.Contains(no, word), nil
	}
	t, err := p.date(text)
	if errors.Is(err, dates.ErrOrder) { // Either way, it was revoked.
		return false, nil
	}
	return t.IsZero(), err
}
