package keyfile

import (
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
)

// synonyms has the other names of each field, folded.
var synonyms = map[field][]string{
	userID:      {"user", "owner", "ownerid"},
	name:        {"keyname", "label"},
	description: {"note", "notes"},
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
	sha256:      {"hash", "keyhash", "tokenhash"},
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
type names map[string]field

func newNames(opts Options) (names, error) {
	known := names{}
	for f, others := range synonyms {
		if f != ignored {
			known[fold(string(f))] = f
		}
		for _, other := range others {
			known[other] = f
		}
	}
	n := maps.Clone(known)
	for _, from := range slices.Sorted(maps.Keys(opts.Rename)) {
		f := known.field(opts.Rename[from])
		if f == unknown {
			return nil, fmt.Errorf("--column: %q is not a field; \"apikey help import\" lists them", opts.Rename[from])
		}
		n[fold(from)] = f
	}
	for _, column := range opts.Ignore {
		n[fold(column)] = ignored
	}
	return n, nil
}

func (n names) field(column string) field { return n[fold(column)] }

// fields returns the field of each column. Only one without a name is unknown.
func (n names) fields(columns []string) ([]field, error) {
	fields := make([]field, len(columns))
	first := map[field]string{}
	var strangers []string
	for i, column := range columns {
		fields[i], column = n.field(column), trim(column)
		switch other, taken := first[fields[i]]; {
		case fields[i] == ignored, column == "":
		case fields[i] == unknown:
			strangers = append(strangers, quote(column))
		case taken:
			return nil, fmt.Errorf("%s and %s both give the field %s; remove one, or use --ignore-column", quote(other), quote(column), fields[i])
		default:
			first[fields[i]] = column
		}
	}
	if len(strangers) > 0 {
		return nil, fmt.Errorf("no field is known as %s; use --column NAME=FIELD or --ignore-column NAME",
			strings.Join(strangers[:min(len(strangers), 20)], ", "))
	}
	return fields, nil
}
