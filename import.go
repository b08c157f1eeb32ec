package apikey

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/apikey/apikey/internal/audit"
	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/keystore"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/store"
)

// ImportRow is a key that was issued elsewhere. The rules of [CreateRequest]
// hold, except that it may have expired, and that a Name, Description, Hint or
// CreatedAt that breaks them is repaired: see [ImportResult].Repairs.
type ImportRow struct {
	UserID string `json:"userId"`
	CreateRequest

	// Give either the Secret, which is 16 to 256 printable ASCII characters, or
	// its SHA256 in hex or base64. Either way it works only if it begins with
	// one of Config.ImportedPrefixes. For a token of Laravel Sanctum, such as
	// "12|abc…", SHA256 is the hash of what follows the bar, as Sanctum stores it.
	Secret string `json:"secret,omitempty"`
	SHA256 string `json:"sha256,omitempty"`

	// Hint is up to 32 characters to show for a key that is given by its hash.
	Hint string `json:"hint,omitempty"`

	CreatedAt time.Time `json:"createdAt,omitzero"` // default now
}

// ImportRequest is a set of keys to import.
type ImportRequest struct {
	Rows []ImportRow

	// DryRun gives the results that the import would have, and changes nothing.
	DryRun bool

	// Progress, if set, is told from time to time how many rows are done.
	Progress func(rows int)
}

// ImportResult is the outcome for one row.
type ImportResult struct {
	// KeyID is empty if the row was refused, or is new in a dry run.
	KeyID string

	// Existed says that the user had this key already, which stays as it is,
	// even if it has since been edited, regenerated or revoked.
	Existed bool

	// Repairs says, for a person to read, which fields of a new key were changed
	// to fit the rules. It is empty if none was.
	Repairs string

	// Warning says, for a person to read, how a new key may do more than its row
	// allows: a key whose user has an account goes on that account's tier.
	Warning string

	// Err is a [*ValidationError] or a [*KeyLimitError] if the row was refused.
	Err error
}

const (
	importChunk  = 250 // rows in one transaction
	maxHintLen   = 32
	importedName = "Imported key"
)

// ImportKeys stores keys that were issued elsewhere, and returns one result for
// each row, in order. A bad row does not stop the others. If the store fails,
// the results of the rows done so far come with the error, and it is safe to
// import all the rows again.
//
// For more rows than should be in memory at once, use an [Importer].
func (s *Service) ImportKeys(ctx context.Context, req ImportRequest) ([]ImportResult, error) {
	importer, err := s.NewImporter(ImportOptions{DryRun: req.DryRun})
	if err != nil {
		return nil, err
	}
	results := make([]ImportResult, 0, len(req.Rows))
	for rows := range slices.Chunk(req.Rows, importChunk) {
		done, err := importer.Import(ctx, rows)
		results = append(results, done...)
		if err != nil {
			return results, err
		}
		if req.Progress != nil {
			req.Progress(len(results))
		}
	}
	return results, nil
}

// ImportOptions configures an [Importer].
type ImportOptions struct {
	// DryRun gives the results that the import would have, and changes nothing.
	DryRun bool
}

// Importer is one import whose rows arrive a part at a time. It keeps nothing of
// earlier parts, except in a dry run, which must remember each key's hash and
// user to foretell repeats and caps. It is not safe for concurrent use.
type Importer struct {
	svc    *Service
	dryRun bool

	// These last for one transaction, or for the whole of a dry run, since the
	// store then never learns of earlier rows.
	owners map[string]keyOwner // by hash
	held   keystore.Held
}

// keyOwner is the key that has a hash. Its ID is empty if a dry run made it up.
type keyOwner struct{ keyID, userID string }

// NewImporter starts an import. It returns a [*DisabledError] unless
// Config.ImportedPrefixes is set.
func (s *Service) NewImporter(opts ImportOptions) (*Importer, error) {
	if len(s.cfg.ImportedPrefixes) == 0 {
		return nil, &DisabledError{Setting: "ImportedPrefixes"}
	}
	return &Importer{svc: s, dryRun: opts.DryRun}, nil
}

// Import imports the next rows, with the results that [Service.ImportKeys] gives.
func (im *Importer) Import(ctx context.Context, rows []ImportRow) ([]ImportResult, error) {
	results := make([]ImportResult, 0, len(rows))
	for chunk := range slices.Chunk(rows, importChunk) {
		done, err := im.importChunk(ctx, chunk)
		if err != nil {
			return results, err
		}
		results = append(results, done...)
	}
	return results, nil
}

// importedKey is a valid row on its way to the store.
type importedKey struct {
	key     *record.Key
	hashes  [][]byte // every hash under which it may be stored already
	repairs []string
	result  *ImportResult
}

// importChunk imports rows in one transaction.
func (im *Importer) importChunk(ctx context.Context, rows []ImportRow) ([]ImportResult, error) {
	results := make([]ImportResult, len(rows))
	var valid []importedKey
	var users []string
	var hashes [][]byte
	for i, row := range rows {
		in, err := im.check(row)
		if err != nil {
			results[i].Err = err
			continue
		}
		in.result = &results[i]
		valid = append(valid, in)
		users = append(users, in.key.UserID)
		hashes = append(hashes, in.hashes...)
	}
	if len(valid) == 0 {
		return results, nil
	}
	if im.owners == nil || !im.dryRun {
		im.owners = map[string]keyOwner{}
		im.held = keystore.Held{}
	}
	err := im.svc.keys.Transact(ctx, collect.Distinct(users), func(ctx context.Context, tx *keystore.Tx) error {
		existing, err := tx.Open(ctx, store.KeyFilter{Hashes: hashes})
		if err != nil {
			return err
		}
		for _, d := range existing {
			for _, hash := range d.Hashes() {
				im.owners[string(hash)] = keyOwner{d.ID, d.UserID}
			}
		}
		tx.Held = im.held
		for _, in := range valid {
			if err := im.add(ctx, tx, in); err != nil {
				return err
			}
		}
		if im.dryRun {
			tx.Writes = nil
		}
		return nil
	})
	return results, err
}

// add saves a key unless it exists or its user may have no more, and fills in
// its result. An error is a fault of the store.
func (im *Importer) add(ctx context.Context, tx *keystore.Tx, in importedKey) error {
	for _, hash := range in.hashes {
		switch owner, taken := im.owners[string(hash)]; {
		case taken && owner.userID == in.key.UserID:
			*in.result = ImportResult{KeyID: owner.keyID, Existed: true}
			return nil
		case taken:
			in.result.Err = invalid("Secret", "belongs to a key of another user")
			return nil
		}
	}
	in.key.ID = tx.NewID(record.KeyPrefix)
	askedTier := in.key.Tier
	err := tx.Save(ctx, keystore.NewDraft(in.key, audit.Imported))
	if limit, full := errors.AsType[*KeyLimitError](err); full {
		in.result.Err = limit
		return nil
	}
	if !im.dryRun {
		in.result.KeyID = in.key.ID
	}
	in.result.Repairs = strings.Join(in.repairs, "; ")
	if in.key.Tier != askedTier {
		in.result.Warning = fmt.Sprintf("the key is on the tier of its user's account, %q, and not on %q", in.key.Tier, askedTier)
	}
	im.owners[string(in.key.Origin)] = keyOwner{in.result.KeyID, in.key.UserID}
	return err
}

// check makes the key of a row, or returns a [*ValidationError].
func (im *Importer) check(row ImportRow) (importedKey, error) {
	s := im.svc
	row.Secret = strings.TrimSpace(row.Secret)
	row.SHA256 = strings.TrimSpace(row.SHA256)
	repairs := row.repair(s.Now())

	m := s.checker()
	epoch := time.Unix(0, 0)
	if !row.ExpiresAt.IsZero() && !row.ExpiresAt.After(epoch) {
		m.add("ExpiresAt", "must be after 1970")
		row.ExpiresAt = time.Time{}
	}
	k := &record.Key{UserID: row.UserID, Tier: row.Tier}
	m.create(k, &row.CreateRequest, epoch) // as of 1970, so that it may have expired
	m.redactQuoted(s.cfg.ImportedPrefixes)
	m.check(s.cfg.Disable.checkAllowList(row.AllowedIPs) == nil, "AllowedIPs", "are switched off by Config.Disable.AllowLists")

	var digest secret.Digest
	var hashes [][]byte
	switch {
	case row.Secret == "" && row.SHA256 == "":
		m.add("Secret", "is required, unless SHA256 is given")
	case row.Secret == "":
		digest = m.digest(row.SHA256)
		hashes = s.hasher.DigestCandidates(digest)
		k.Hint = row.Hint
	case !s.hasher.WellFormed(row.Secret):
		m.add("Secret", fmt.Sprintf("must be %d to %d printable ASCII characters, without commas or quotes, that begin with one of %q",
			secret.MinImportedLen, secret.MaxLen, s.cfg.ImportedPrefixes))
	default:
		digest = secret.Sum(row.Secret)
		hashes = s.hasher.Candidates(row.Secret)
		k.Hint = secret.Hint(row.Secret)
		m.check(row.SHA256 == "" || m.digest(row.SHA256).Matches(row.Secret), "SHA256", "is not the hash of Secret")
		m.check(!mentions(k, row.Secret), "Secret", "must not appear in another field")
	}
	k.Created = record.At(row.CreatedAt)
	k.Origin = s.hasher.HashDigest(digest)
	k.Secrets = []record.Secret{{Hash: k.Origin}}
	k.Generation = 1
	return importedKey{key: k, hashes: hashes, repairs: repairs}, m.err()
}

// repair fits to the rules those fields that have no bearing on what a key may
// do, so that none of them costs a customer their key. It says what it changed,
// without quoting a value, which might be a secret.
func (row *ImportRow) repair(now time.Time) (repairs []string) {
	mend := func(field string, value *string, most int) {
		mended, changes := text.Mend(*value, row.Secret, most)
		*value = mended
		for _, change := range changes {
			repairs = append(repairs, field+": "+change)
		}
	}
	row.Name = strings.TrimSpace(row.Name)
	mend("name", &row.Name, maxNameLen)
	mend("description", &row.Description, maxDescriptionLen)

	row.Name = strings.TrimSpace(row.Name) // a cut may have left spaces at the end
	switch {
	case row.Name == "":
		row.Name = importedName
		repairs = append(repairs, fmt.Sprintf("name: was empty, and is now %q", importedName))
	case utf8.RuneCountInString(row.Name) < minNameLen:
		row.Name += " key"
		repairs = append(repairs, fmt.Sprintf("name: was too short, and is now %q", row.Name))
	}

	row.Hint = strings.TrimSpace(row.Hint)
	if row.Secret == "" && !row.hintIsFit() {
		row.Hint = "" // not cut, since a long one may be most of the secret
		repairs = append(repairs, fmt.Sprintf("hint: left out, since it must be up to %d characters of text and not the secret", maxHintLen))
	}

	plausible := row.CreatedAt.After(time.Unix(0, 0)) && row.CreatedAt.Before(now.Add(day))
	if !plausible {
		if !row.CreatedAt.IsZero() {
			repairs = append(repairs, "createdAt: was before 1970 or in the future, and is now the time of the import")
		}
		row.CreatedAt = now
	}
	return repairs
}

func (row *ImportRow) hintIsFit() bool {
	var m fieldErrors
	m.checkText("Hint", row.Hint, 0, maxHintLen)
	digest, _ := secret.ParseDigest(row.SHA256) // a bad one is refused later
	return m.err() == nil && !digest.Matches(row.Hint)
}

// mentions reports whether plain is in k's user or metadata. Programs act on
// those, so they are never repaired.
func mentions(k *record.Key, plain string) bool {
	quoted, _ := json.Marshal(plain) // a string always encodes
	return strings.Contains(k.UserID, plain) || bytes.Contains(k.Metadata, quoted[1:len(quoted)-1])
}

// redactQuoted cuts imported secrets out of the values that messages quote. A
// file whose columns have slipped puts one in any field.
func (m *fieldErrors) redactQuoted(prefixes []string) {
	for i, fault := range *m {
		parts := strings.Split(fault.Message, `"`)
		for j, part := range parts {
			if secret.Importable(strings.TrimSpace(part), prefixes) {
				parts[j] = secret.Redacted
			}
		}
		(*m)[i].Message = strings.Join(parts, `"`)
	}
}

// digest reads the field SHA256.
func (m *fieldErrors) digest(sum string) secret.Digest {
	digest, ok := secret.ParseDigest(sum)
	m.check(ok, "SHA256", "must be 32 bytes in hex or base64")
	return digest
}
