package keyfile

import (
	"cmp"
	"errors"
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

	// others are its remaining columns: finish reads them, or they have no bearing.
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
	if slices.Contains(f.others, column) {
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
		p.survey.sawModel(model)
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
	return nil
}

// kong is the answer of Kong's GET /key-auths, or its table keyauth_credentials.
var kong = &format{
	name: "Kong key-auth",
	matches: func(l *layout) bool {
		return l.has("key") && l.has("consumer", "consumerid") && l.has("createdat", "ttl", "tags")
	},
	others: []string{"consumer", "consumerid", "ttl", "tags", "wsid"},
	finish: finishKong,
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

	ttl := r.get("ttl")
	if ttl.text == "" || !k.ExpiresAt.IsZero() {
		return nil
	}
	// The API gives the seconds that are left, and the table the moment of expiry.
	if seconds, err := strconv.Atoi(withoutPoint(ttl.text)); err == nil && seconds >= 0 && seconds <= maxKongTTL {
		k.ExpiresAt = p.file.opts.Now.Add(time.Duration(seconds) * time.Second)
		p.survey.warn("Kong's ttl is the time that was left at the export, and is counted from now; " +
			"keys that have one last longer by the age of the file")
		return nil
	}
	if err := p.set(row, expiresAt, ttl); err != nil {
		return fmt.Errorf("ttl: %w", err)
	}
	return nil
}

// unkey is Unkey's table keys, whose hash is the SHA-256 of the whole key in
// base64, or the answer of its apis.listKeys, which has no hash.
var unkey = &format{
	name: "Unkey",
	matches: func(l *layout) bool {
		return l.has("start") && l.has("hash", "plaintext", "keyid", "keyauthid", "workspaceid")
	},
	fields: map[string]field{
		"plaintext": secret, "start": hint, "meta": metadata, "createdatm": createdAt, "deletedatm": revoked,
	},
	others: slices.Concat(unkeyLimits, []string{
		"pk", "apiid", "keyauthid", "workspaceid", "forworkspaceid", "updatedatm", "pendingmigrationid",
		"identity", "identityid", "externalid", "credits", "remaining", "remainingrequests",
		"refill", "refillamount", "refillday", "lastrefillat", "ratelimitasync", "ratelimitduration",
	}),
	hashColumn: "hash",
	finish:     finishUnkey,
}

var unkeyLimits = []string{"ratelimit", "ratelimits", "ratelimitlimit"}

// unkeyEnvironments has the usual words in what is free text for Unkey.
var unkeyEnvironments = map[apikey.Environment]apikey.Environment{
	"production": "live", "prod": "live",
	"development": "test", "dev": "test", "staging": "test", "sandbox": "test",
}

func finishUnkey(p *parser, r record, row *Row) error {
	k := &row.Key
	switch {
	case r.get("forworkspaceid").text != "":
		return errors.New("is a root key, which manages Unkey itself and is no customer's")
	case r.get("pendingmigrationid").text != "" && k.Secret == "":
		return fmt.Errorf("is still being migrated into Unkey, so its hash is another system's, which %w", errUnverifiable)
	case k.Secret == "" && k.SHA256 == "":
		return errors.New("has neither a hash nor a plaintext; Unkey's API gives only recoverable keys, with decrypt, so export its table of keys")
	case k.Secret == "" && k.Hint != "":
		p.checkPrefix(k.Hint, `some keys have a start that "importedPrefixes" does not cover, and will not be admitted until it does`)
	}
	k.Environment = cmp.Or(unkeyEnvironments[k.Environment], k.Environment)

	identity := objectIn(r.get("identity"))
	k.UserID = cmp.Or(k.UserID, r.get("externalid").text, identity.get("externalid").text)
	if k.UserID == "" {
		k.UserID = cmp.Or(r.get("identityid").text, identity.get("id").text, r.get("keyid", "id").text)
		p.survey.warn("some keys have no owner ID or external ID, so their user is Unkey's ID of the identity, or else of the key")
	}

	if limits := cmp.Or(r.get(unkeyLimits...), identity.get("ratelimits")); limits.text != "" && limits.text != "[]" {
		p.survey.warn("Unkey's rate limits are not imported; the limits of each key's tier apply")
	}
	return p.setUnkeyCredits(r, row)
}

// setUnkeyCredits turns the uses that a key has left into its lifetime quota.
func (p *parser) setUnkeyCredits(r record, row *Row) error {
	credits := objectIn(r.get("credits"))
	if cmp.Or(r.get("refill", "refillamount"), credits.get("refill")).text != "" {
		p.survey.warn("Unkey's credits that refill are not imported; the quotas of each key's tier apply")
		return nil
	}
	remaining := cmp.Or(r.get("remaining", "remainingrequests"), credits.get("remaining")).text
	if remaining == "" || row.Key.Overrides.Total != nil {
		return nil
	}
	uses, err := strconv.ParseInt(withoutPoint(remaining), 10, 64)
	switch {
	case err != nil:
		return fmt.Errorf("remaining: %s is not a whole number", quote(remaining))
	case uses <= 0: // A quota of zero would be no limit.
		row.Inactive = true
	default:
		row.Key.Overrides.Total = &uses
	}
	return nil
}

// django is Django REST framework's table authtoken_token, whose key is the secret.
var django = &format{
	name: "Django REST framework",
	matches: func(l *layout) bool {
		return len(l.columns) == 3 && l.has("key") && l.has("created") && l.has("user", "userid")
	},
}

const djangoTokenModel = "authtoken.token"

// djangoModel returns the model of an object that "manage.py dumpdata" wrote.
func djangoModel(o object) (model string, ok bool) {
	if len(o.names) > 3 || !slices.Contains(o.names, "model") || !o.get("fields").nested {
		return "", false
	}
	return o.get("model").text, true
}

// djangoToken turns a dumped token into a row of its table.
func djangoToken(dumped object) object {
	row := objectIn(dumped.get("fields"))
	if !slices.Contains(row.names, "key") {
		row.names = append(row.names, "key")
		row.cells = append(row.cells, dumped.get("pk"))
	}
	return row
}

// djangoAPIKey is the table of the package djangorestframework-api-key. It is
// recognised so that each row can say that its hash cannot be verified.
var djangoAPIKey = &format{
	name: "Django REST framework API Key",
	matches: func(l *layout) bool {
		return l.has("hashedkey") && l.has("prefix") && l.has("revoked") && l.has("expirydate")
	},
	fields: map[string]field{"prefix": hint},
}
