package keyfile

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/apikey/apikey"
)

// unkey is Unkey's table keys, whose hash is the SHA-256 of the whole key in
// base64, or the answer of its apis.listKeys, which has no hash.
//
// Unkey also verifies a key against other tables. An export may join them, under
// the names that Unkey's own query gives their columns.
var unkey = &format{
	name: "Unkey",
	matches: func(l *layout) bool {
		return l.has("start") && l.has("hash", "plaintext", "keyid", "keyauthid", "workspaceid")
	},
	fields: map[string]field{
		"plaintext": secret, "start": hint, "meta": metadata, "createdatm": createdAt, "deletedatm": revoked,
	},
	restrictions: slices.Concat(unkeyLimits, unkeyCredits, unkeyDeletions, []string{
		"workspaceenabled", "forworkspaceid", "keyauthid", "apiid",
	}),
	others: []string{
		"pk", "workspaceid", "updatedatm", "pendingmigrationid", "identity", "identityid", "externalid",
		"refill", "refillamount", "refillday", "lastrefillat", "ratelimitasync", "ratelimitduration",
	},
	hashColumn: "hash",
	finish:     finishUnkey,
}

var (
	unkeyLimits    = []string{"ratelimit", "ratelimits", "ratelimitlimit"}
	unkeyCredits   = []string{"credits", "remaining", "remainingrequests"}
	unkeyDeletions = []string{"apideletedatm", "keyauthdeletedatm"}
)

// unkeyEnvironments has the usual words in what is free text for Unkey.
var unkeyEnvironments = map[apikey.Environment]apikey.Environment{
	"production": "live", "prod": "live",
	"development": "test", "dev": "test", "staging": "test", "sandbox": "test",
}

func finishUnkey(p *parser, r record, row *Row) error {
	if err := p.setUnkeyStatus(r, row); err != nil || row.Inactive {
		return err
	}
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
		row.warn("Unkey's rate limits are not imported; the limits of the key's tier apply")
	}
	p.warnOfUnkeyTables(r, row)
	return p.setUnkeyCredits(r, row)
}

// setUnkeyStatus stops a key whose API, keyspace or workspace was stopped.
func (p *parser) setUnkeyStatus(r record, row *Row) error {
	for _, column := range unkeyDeletions {
		if deleted := r.get(column); deleted.text != "" {
			if err := p.set(row, revoked, deleted); err != nil {
				return fmt.Errorf("the deletion of its API: %w", err)
			}
		}
	}
	if enabled := r.get("workspaceenabled"); enabled.text != "" {
		if err := p.set(row, status, enabled); err != nil {
			return fmt.Errorf("workspace_enabled: %w", err)
		}
	}
	return nil
}

// keyspaceID matches what is safe to show whole, as it is no misplaced secret.
var keyspaceID = regexp.MustCompile(`^(ks|key_auth|api)_\w{1,40}$`)

// warnOfUnkeyTables says what Unkey checked that the export does not show.
func (p *parser) warnOfUnkeyTables(r record, row *Row) {
	keyspace := "its keyspace"
	if id := r.get("keyauthid", "apiid").text; id != "" {
		p.survey.keyspaces.add(id)
		if !keyspaceID.MatchString(id) {
			id = quote(id)
		}
		keyspace = "keyspace " + id
	}
	if p.file.settled.severalKeyspaces {
		row.warn("the key worked only for the API of " + keyspace + ", and now works wherever the file's other keys do")
	}

	// The API lists no key of a deleted API, and leaves out what a key does not have.
	fromTable := r.has("hash", "keyauthid", "workspaceid")
	if fromTable && !r.has("apideletedatm") {
		row.warn("the export does not say whether the API of " + keyspace + " was deleted; if it was, the key works again")
	}
	var unseen []string
	if !slices.Contains(r.fields, allowedIPs) {
		unseen = append(unseen, "IP allow-list")
	}
	if fromTable && !r.hasGrants() {
		unseen = append(unseen, "permissions")
	}
	if fromTable && !r.has("ratelimits") {
		unseen = append(unseen, "named rate limits")
	}
	if fromTable && !r.has(unkeyCredits...) {
		unseen = append(unseen, "credits")
	}
	if len(unseen) > 0 {
		row.warn("what Unkey keeps in other tables is not in the export, and no longer applies: " + strings.Join(unseen, ", "))
	}
}

// setUnkeyCredits turns the uses that a key has left into its lifetime quota.
func (p *parser) setUnkeyCredits(r record, row *Row) error {
	credits := objectIn(r.get("credits"))
	if cmp.Or(r.get("refill", "refillamount"), credits.get("refill")).text != "" {
		row.warn("Unkey's credits that refill are not imported; the quotas of the key's tier apply")
		return nil
	}
	remaining := cmp.Or(r.get("remaining", "remainingrequests"), credits.get("remaining")).text
	if remaining == "" {
		return nil
	}
	uses, err := strconv.ParseInt(withoutPoint(remaining), 10, 64)
	switch own := row.Key.Overrides.Total; {
	case err != nil:
		return fmt.Errorf("remaining: %s is not a whole number", quote(remaining))
	case uses <= 0: // A quota of zero would be no limit.
		row.Inactive = true
	case own == nil, *own == 0, *own > uses:
		row.Key.Overrides.Total = &uses
	}
	return nil
}
