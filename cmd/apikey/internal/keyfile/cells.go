package keyfile

import (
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

// rowOf reports every fault of the row at once.
func (p *parser) rowOf(columns []string, fields []field, cells []cell) (row Row) {
	var faults []string
	for i, c := range cells[:min(len(cells), len(fields))] {
		if c.text == "" || fields[i] == ignored {
			continue
		}
		if fields[i] == unknown {
			faults = append(faults, fmt.Sprintf(`column %d has a value but no name; name it, or use --ignore-column ""`, i+1))
		} else if err := p.set(&row, fields[i], c); err != nil {
			faults = append(faults, trim(columns[i])+": "+err.Error())
		}
	}
	if len(faults) == 0 && !row.Inactive && row.Key.Secret == "" && row.Key.SHA256 == "" {
		faults = append(faults, "has neither a secret nor a sha256")
	}
	if len(faults) > 0 {
		row.Err = errors.New(strings.Join(faults, "; "))
	}
	return row
}

// rounded matches what a spreadsheet or a data frame makes of a long number.
var rounded = regexp.MustCompile(`^\d+([.,]\d+)?[eE]\+\d+$|^\d+\.0+$`)

func (p *parser) set(row *Row, f field, c cell) (err error) {
	if c.nested && !slices.Contains([]field{permissions, roles, allowedIPs, metadata, overrides}, f) {
		return errors.New("must be a single value")
	}
	var active bool
	switch k := &row.Key; f {
	case userID:
		if k.UserID = c.text; rounded.MatchString(c.text) {
			err = fmt.Errorf("%s looks like a number that a spreadsheet rewrote; export the column as text", quote(c.text))
		}
	case name:
		k.Name = c.text
	case description:
		k.Description = c.text
	case tier:
		k.Tier = c.text
	case environment:
		k.Environment = apikey.Environment(strings.ToLower(c.text))
	case secret:
		k.Secret = c.text
	case sha256:
		k.SHA256 = c.text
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
		row.Inactive = row.Inactive || err == nil && !active
	case revoked:
		active, err = p.isUnrevoked(c.text)
		row.Inactive = row.Inactive || err == nil && !active
	}
	return err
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
	if _, end := decoder.Token(); !strings.HasPrefix(strings.TrimSpace(text), "{") || err == nil && !errors.Is(end, io.EOF) {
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
	if slices.Contains(noDate, strings.ToLower(text)) {
		return time.Time{}, nil
	}
	switch t, err := p.dates.Read(text); {
	case errors.Is(err, dates.ErrOrder):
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
	switch word := strings.ToLower(text); {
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
	if word := strings.ToLower(text); slices.Contains(yes, word) || slices.Contains(no, word) {
		return slices.Contains(no, word), nil
	}
	t, err := p.date(text)
	if errors.Is(err, dates.ErrOrder) { // Either way, it was revoked.
		return false, nil
	}
	return t.IsZero(), err
}
