package keyfile

// An import never lets a key do more than it could without saying so of its row.
// This file has the checks that hold for every format. A format's finish function
// adds what its own system enforces outside the export.

import (
	"errors"
	"fmt"
	"slices"

	"github.com/apikey/apikey"
	secrets "github.com/apikey/apikey/internal/secret"
)

func (row *Row) warn(message string) {
	if !slices.Contains(row.Warnings, message) {
		row.Warnings = append(row.Warnings, message)
	}
}

// checkWidening warns of, or refuses, an active row that has been read.
func (p *parser) checkWidening(r record, row *Row) error {
	p.warnOfDroppedColumns(r, row)
	if c, given := r.of(status); given && c.text == "" {
		row.warn("the status is empty, and the key is taken to be active")
	}
	if c, _ := r.of(allowedIPs); c.text != "" && len(row.Key.AllowedIPs) == 0 {
		row.warn("the allow-list is an empty list, which here admits every address")
	}
	if liftsLimit(row.Key.Overrides) {
		row.warn("an override is zero, which here means no limit")
	}
	return p.checkGrants(r, row)
}

// checkGrants looks at a row that the command would give its default permissions.
func (p *parser) checkGrants(r record, row *Row) error {
	if len(row.Key.Permissions)+len(row.Key.Roles) > 0 {
		p.survey.someGrants = true
		return nil
	}
	permitted, _ := r.of(permissions)
	switch {
	case permitted.text != "":
		return errors.New("has an empty list of permissions, and a key here needs one; " +
			"fill it in, or leave the column out with --ignore-column to give it --permission")
	case r.hasGrants() || p.file.settled.someGrants: // JSON often leaves out an empty list.
		row.warn("the key has no permissions or roles in the file, and gains those of --permission and --role")
	}
	return nil
}

// warnOfDroppedColumns names the restrictions that the options leave out.
func (p *parser) warnOfDroppedColumns(r record, row *Row) {
	for i, c := range r.cells[:min(len(r.cells), len(r.fields))] {
		dropped := r.chosen[i] && c.text != "" && !r.fields[i].restricts()
		if dropped && p.restricts(r.format, r.folded[i], c) {
			row.warn("the column " + quote(trim(r.columns[i])) + " is left out, and no longer limits the key")
		}
	}
}

// restricts reports whether a value would limit a key, had no option named its
// column. The format may be nil.
func (p *parser) restricts(in *format, column string, c cell) bool {
	f := p.file.names.usual[column]
	if f == unknown && in != nil {
		if slices.Contains(in.restrictions, column) {
			return true
		}
		f = in.fields[column]
	}
	switch word := Keyword(c.text); f {
	case status:
		active, _ := isActive(c.text) // An error gives false.
		return !active
	case revoked:
		return !slices.Contains(no, word) && !slices.Contains(noDate, word)
	case expiresAt:
		return !slices.Contains(noDate, word)
	}
	return f.restricts()
}

// liftsLimit reports whether a limit is zero, which to another system may mean
// that nothing is allowed.
func liftsLimit(o apikey.Overrides) bool {
	for _, limit := range []*int64{o.PerMinute, o.PerHour, o.PerDay, o.PerWeek, o.PerMonth, o.Total, o.Burst, o.Concurrent} {
		if limit != nil && *limit == 0 {
			return true
		}
	}
	for _, quota := range o.Named {
		if quota == (apikey.Quota{}) {
			return true
		}
	}
	return false
}

// stoppedKeys has the line of each inactive key. Where exports were joined, an
// older row may show the same key as active.
type stoppedKeys map[secrets.Digest]int

// note is for the first pass.
func (s stoppedKeys) note(row *Row) {
	if !row.Inactive {
		return
	}
	if digest, ok := digestOf(&row.Key); ok {
		s[digest] = row.Line
	}
}

// check is for the second pass, and refuses a row that another contradicts.
func (s stoppedKeys) check(row *Row) {
	if len(s) == 0 || row.Inactive || row.Err != nil {
		return
	}
	if digest, ok := digestOf(&row.Key); ok && s[digest] > 0 {
		row.Err = fmt.Errorf("line %d has the same key, and says that it is not active; remove the row that is wrong", s[digest])
	}
}

func digestOf(k *apikey.ImportRow) (digest secrets.Digest, ok bool) {
	if k.Secret != "" && len(k.Secret) <= secrets.MaxLen {
		return secrets.Sum(k.Secret), true
	}
	return secrets.ParseDigest(k.SHA256)
}
