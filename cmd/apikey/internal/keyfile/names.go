package keyfile

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"
)

// field is what a column holds.
type field string

const (
	unknown field = ""
	ignored field = "-"

	userID      field = "userId"
	name        field = "name"
	description field = "description"
	tier        field = "tier"
	environment field = "environment"
	permissions field = "permissions"
	roles       field = "roles"
	expiresAt   field = "expiresAt"
	createdAt   field = "createdAt"
	allowedIPs  field = "allowedIps"
	metadata    field = "metadata"
	overrides   field = "overrides"
	secret      field = "secret"
	sha256      field = "sha256"
	hint        field = "hint"
	status      field = "status"
	revoked     field = "revoked"

	// comment is free text, which serves as the description if there is none.
	comment field = "comment"
)

// cosmetic reports whether the field has no bearing on what a key may do. A
// fault in such a field never costs a row.
func (f field) cosmetic() bool {
	return f == name || f == description || f == comment || f == hint || f == createdAt
}

// restricts reports whether the field can limit what a key may do.
func (f field) restricts() bool {
	return slices.Contains([]field{tier, environment, permissions, roles, expiresAt, allowedIPs, overrides, status, revoked}, f)
}

// structured reports whether the field's value may be a JSON array or object.
func (f field) structured() bool {
	return f == permissions || f == roles || f == allowedIPs || f == metadata || f == overrides
}

// synonyms has the other names of each field, folded.
var synonyms = map[field][]string{
	userID:      {"user", "owner", "ownerid"},
	name:        {"keyname", "label"},
	description: {"note", "notes"},
	comment:     {"comments", "remark", "remarks"},
	tier:        {"plan", "ratelimittier"},
	environment: {"env"},
	permissions: {"permission", "scope", "scopes"},
	roles:       {"role"},
	expiresAt:   {"expires", "expireson", "expiry", "expirydate", "expiration", "expirationdate", "validuntil"},
	createdAt:   {"created", "createdon", "issuedat"},
	allowedIPs:  {"allowedip", "allowlist", "ipallowlist", "ipwhitelist"},
	metadata:    nil,
	overrides:   nil,
	secret:      {"key", "apikey", "token"},
	sha256:      {"hash", "keyhash", "tokenhash", "hashedkey"},
	hint:        {"keyprefix"},
	status:      {"active", "isactive", "enabled"},
	revoked:     {"isrevoked", "revokedat", "deletedat", "disabled"},

	// These have no bearing on what a key may do.
	ignored: {"id", "keyid", "updatedat", "lastused", "lastusedat", "usagecount"},
}

// fold makes "User ID", "user_id" and "userId" the same.
func fold(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, s)
}

// names finds the field of a column by its folded name.
type names struct {
	usual  map[string]field
	chosen map[string]field // by the options, which outrank all else
}

func newNames(opts Options) (names, error) {
	n := names{usual: map[string]field{}, chosen: map[string]field{}}
	for f, others := range synonyms {
		if f != ignored {
			n.usual[fold(string(f))] = f
		}
		for _, other := range others {
			n.usual[other] = f
		}
	}
	for _, from := range slices.Sorted(maps.Keys(opts.Rename)) {
		f := n.usual[fold(opts.Rename[from])]
		if f == unknown {
			return names{}, fmt.Errorf("--column: %q is not a field; \"apikey help import\" lists them", opts.Rename[from])
		}
		n.chosen[fold(from)] = f
	}
	for _, column := range opts.Ignore {
		n.chosen[fold(column)] = ignored
	}
	return n, nil
}

// field returns what a column holds in a file of no known format.
func (n names) field(column string) field {
	folded := fold(column)
	return cmp.Or(n.chosen[folded], n.usual[folded])
}

// layout says what the columns of a header, or the members of an object, hold.
type layout struct {
	columns []string // as the file spells them
	folded  []string
	fields  []field
	chosen  []bool  // the options decided the field
	format  *format // nil if none was recognised

	// err says why rows cannot be read by this layout. Without one, only a column
	// that has no name is unknown.
	err error
}

func (n names) layoutOf(columns []string) *layout {
	l := &layout{columns: columns}
	for _, column := range columns {
		l.folded = append(l.folded, fold(column))
	}
	l.format = recognise(l)
	for _, folded := range l.folded {
		f := cmp.Or(n.chosen[folded], n.usual[folded])
		if f == unknown && l.format != nil {
			f = l.format.fieldOf(folded)
		}
		l.fields = append(l.fields, f)
		l.chosen = append(l.chosen, n.chosen[folded] != unknown)
	}
	l.err = l.check()
	return l
}

// maxUnknownShown bounds the columns that one message names.
const maxUnknownShown = 20

func (l *layout) check() error {
	first := map[field]string{}
	var strangers []string
	for i, f := range l.fields {
		column := trim(l.columns[i])
		switch other, taken := first[f]; {
		case f == ignored, f == comment, column == "":
		case f == unknown:
			if len(strangers) < maxUnknownShown {
				strangers = append(strangers, quote(column))
			}
		case taken:
			return fmt.Errorf("%s and %s both give the field %s; remove one, or use --ignore-column", quote(other), quote(column), f)
		default:
			first[f] = column
		}
	}
	if len(strangers) > 0 {
		return fmt.Errorf("no field is known as %s; use --column NAME=FIELD or --ignore-column NAME", strings.Join(strangers, ", "))
	}
	return nil
}

// has reports whether there is a column with any of the folded names.
func (l *layout) has(folded ...string) bool {
	return slices.ContainsFunc(folded, func(name string) bool { return slices.Contains(l.folded, name) })
}

// gives reports whether the column with a folded name is read as f.
func (l *layout) gives(folded string, f field) bool {
	i := slices.Index(l.folded, folded)
	return i >= 0 && l.fields[i] == f
}

// hasGrants reports whether a column is read as permissions or as roles.
func (l *layout) hasGrants() bool {
	return slices.Contains(l.fields, permissions) || slices.Contains(l.fields, roles)
}

// holdsKeys reports whether the columns are those of a list of keys.
func (l *layout) holdsKeys() bool {
	return l.format != nil || slices.Contains(l.fields, secret) || slices.Contains(l.fields, sha256)
}

// countFields returns how many different fields the columns name.
func (l *layout) countFields() int {
	named := map[field]bool{}
	for _, f := range l.fields {
		named[f] = true
	}
	delete(named, unknown)
	return len(named)
}
