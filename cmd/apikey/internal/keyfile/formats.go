package keyfile

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/apikey/apikey"
)

// format is the export of another system. All names of columns are folded.
type format struct {
	name    string
	matches func(*layout) bool

	// fields gives the columns that are not among the usual names.
	fields map[string]field

	// restrictions are the columns that finish reads to limit a key.
	restrictions []string

	// others are its remaining columns, which limit no key.
	others []string

	// hashColumn holds a SHA-256, whatever its name suggests.
	hashColumn string

	// finish, if set, completes an active row whose fields have been read.
	finish func(*parser, record, *Row) error
}

var formats = []*format{sanctum, kong, unkey, django, djangoAPIKey}

// recognise returns the format that has such columns, or nil.
func recognise(l *layout) *format {
	for _, f := range formats {
		if f.matches(l) {
			return f
		}
	}
	return nil
}

func (f *format) fieldOf(column string) field {
	if slices.Contains(f.restrictions, column) || slices.Contains(f.others, column) {
		return ignored
	}
	return f.fields[column]
}

// storesHash reports whether a value is the system's hash; f may be nil. The value
// counts too, since a team may have put the tokens themselves under the same header.
func (f *format) storesHash(column, text string) bool {
	return f != nil && column == f.hashColumn && looksLikeDigest(text)
}

// checkPrefix warns if a hashed secret that begins with start could not be admitted.
func (p *parser) checkPrefix(start, warning string) {
	agrees := func(prefix string) bool { return strings.HasPrefix(start, prefix) || strings.HasPrefix(prefix, start) }
	if !slices.ContainsFunc(p.file.opts.Prefixes, agrees) {
		p.survey.warn(warning)
	}
}

// sanctum is Laravel's table personal_access_tokens. A client sends "<id>|<token>",
// and the column token is the SHA-256 of what follows the bar.
var sanctum = &format{
	name: "Laravel Sanctum",
	matches: func(l *layout) bool {
		earlyTable := l.has("abilities") && l.has("lastusedat") // with user_id for an owner
		return l.has("token") && (l.has("tokenableid", "tokenabletype") || earlyTable)
	},
	fields:     map[string]field{"tokenableid": userID, "abilities": permissions},
	others:     []string{"tokenabletype"},
	hashColumn: "token",
	finish:     finishSanctum,
}

func finishSanctum(p *parser, r record, row *Row) error {
	// User 7 and Team 7 are different owners, and must not share keys.
	if model := r.get("tokenabletype").text; model != "" && row.Key.UserID != "" && r.gives("tokenableid", userID) {
		p.survey.ownerModels.add(model)
		if p.file.settled.severalModels {
			row.Key.UserID = model + ":" + row.Key.UserID
		}
	}
	if id := r.get("id").text; id != "" && row.Key.Secret == "" {
		p.checkPrefix(id+"|", `Sanctum's tokens begin with their ID, which "importedPrefixes" does not cover; `+
			`unless it has your token_prefix, make it [""], here and in the application`)
		if r.gives("token", secret) && len(id) < 20 { // A UUID is too long for a hint.
			row.Key.Hint = cmp.Or(row.Key.Hint, id+"|…")
		}
	}
	row.warn(`the "expiration" of config/sanctum.php is not in the export, and no longer applies`)
	isPattern := func(ability apikey.Permission) bool { return strings.HasSuffix(string(ability), ":*") }
	if slices.ContainsFunc(row.Key.Permissions, isPattern) {
		row.warn(`an ability that ends in ":*" was only a name to Sanctum, and is a wildcard here`)
	}
	return nil
}

// kong is the answer of Kong's GET /key-auths, or its table keyauth_credentials.
var kong = &format{
	name: "Kong key-auth",
	matches: func(l *layout) bool {
		return l.has("key") && l.has("consumer", "consumerid") && l.has("createdat", "ttl", "tags")
	},
	restrictions: []string{"ttl"},
	others:       []string{"consumer", "consumerid", "tags", "wsid"},
	finish:       finishKong,
}

// maxKongTTL parts a number of seconds from a Unix time, which has ten digits.
const maxKongTTL = 999_999_999

func finishKong(p *parser, r record, row *Row) error {
	k := &row.Key
	consumer := r.get("consumer", "consumerid")
	if consumer.nested {
		consumer = objectIn(consumer).get("id")
	}
	if k.UserID == "" {
		if err := p.set(row, userID, consumer); err != nil {
			return fmt.Errorf("consumer: %w", err)
		}
	}

	if tags := r.get("tags"); tags.text != "" && k.Metadata == nil {
		switch entries, err := list[string](tags.text, ","); {
		case err != nil:
			row.Repairs = append(row.Repairs, "tags: left out, since it "+err.Error())
		case len(entries) > 0:
			k.Metadata = map[string]any{"tags": entries}
		}
	}

	row.warn("Kong's routes, workspaces and plugins, such as acl, ip-restriction and rate-limiting, are not in the export, and no longer apply")
	return p.setKongExpiry(r.get("ttl"), row)
}

// setKongExpiry reads a ttl, which in the API is the seconds that are left, and in
// the table the moment of expiry. An earlier expiry in another column stands.
func (p *parser) setKongExpiry(ttl cell, row *Row) error {
	if ttl.text == "" {
		return nil
	}
	var end time.Time
	if seconds, err := strconv.Atoi(withoutPoint(ttl.text)); err == nil && seconds >= 0 && seconds <= maxKongTTL {
		end = p.file.opts.Now.Add(time.Duration(seconds) * time.Second)
		row.warn("Kong's ttl is the time that was left at the export, and is counted from now, so the key lasts longer by the age of the file")
	} else if end, err = p.date(ttl.text); err != nil {
		return fmt.Errorf("ttl: %w", err)
	}
	endsSooner := !end.IsZero() && end.Before(row.Key.ExpiresAt)
	if row.Key.ExpiresAt.IsZero() || endsSooner {
		row.Key.ExpiresAt = end
	}
	return nil
}
