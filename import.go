package apikey

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/store"
)

// ImportRow is a key that was issued elsewhere. The rules of [CreateRequest]
// hold, except that it may have expired.
type ImportRow struct {
	UserID string `json:"userId"`
	CreateRequest

	// Give either the Secret, which is 16 to 256 printable ASCII characters, or
	// its SHA256 in hex or base64. Either way it works only if it begins with
	// one of Config.ImportedPrefixes.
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

	// Err is a [*ValidationError] or a [*KeyLimitError] if the row was refused.
	Err error
}

const (
	importChunk = 250 // rows in one transaction
	maxHintLen  = 32
)

// ImportKeys stores keys that were issued elsewhere, and returns one result for
// each row, in order. A bad row does not stop the others. If the store fails,
// the results of the rows done so far come with the error, and it is safe to
// import all the rows again.
func (s *Service) ImportKeys(ctx context.Context, req ImportRequest) ([]ImportResult, error) {
	if len(s.cfg.ImportedPrefixes) == 0 {
		return nil, &DisabledError{Setting: "ImportedPrefixes"}
	}
	job := importJob{svc: s, dryRun: req.DryRun}
	results := make([]ImportResult, 0, len(req.Rows))
	for rows := range slices.Chunk(req.Rows, importChunk) {
		done, err := job.run(ctx, rows)
		if err != nil {
			return results, err
		}
		if results = append(results, done...); req.Progress != nil {
			req.Progress(len(results))
		}
	}
	return results, nil
}

type importJob struct {
	svc    *Service
	dryRun bool

	// These last for one transaction, or for the whole of a dry run, since the
	// store then never learns of earlier rows.
	owners map[string]keyOwner // by hash
	held   map[holding]int
}

type keyOwner struct{ keyID, userID string }

// importee is a valid row, with every hash that it may be stored under.
type importee struct {
	key    *record.Key
	hashes [][]byte
	result *ImportResult
}

func (j *importJob) run(ctx context.Context, rows []ImportRow) ([]ImportResult, error) {
	results := make([]ImportResult, len(rows))
	var valid []importee
	var users []string
	var hashes [][]byte
	for i := range rows {
		in := importee{result: &results[i]}
		if in.key, in.hashes, results[i].Err = j.svc.importedRecord(&rows[i]); results[i].Err == nil {
			valid, users, hashes = append(valid, in), append(users, in.key.UserID), append(hashes, in.hashes...)
		}
	}
	if len(valid) == 0 {
		return results, nil
	}
	if j.owners == nil || !j.dryRun {
		j.owners, j.held = map[string]keyOwner{}, map[holding]int{}
	}
	return results, j.svc.transact(ctx, distinct(users), func(ctx context.Context, tx *transaction) error {
		existing, err := tx.open(ctx, store.KeyFilter{Hashes: hashes})
		if err != nil {
			return err
		}
		for _, d := range existing {
			for _, hash := range d.Hashes() {
				j.owners[string(hash)] = keyOwner{d.ID, d.UserID}
			}
		}
		tx.held = j.held
		for _, in := range valid {
			if err := j.add(ctx, tx, in); err != nil {
				return err
			}
		}
		if j.dryRun {
			tx.writes = nil
		}
		return nil
	})
}

func (j *importJob) add(ctx context.Context, tx *transaction, in importee) error {
	for _, hash := range in.hashes {
		switch owner, taken := j.owners[string(hash)]; {
		case taken && owner.userID == in.key.UserID:
			*in.result = ImportResult{KeyID: owner.keyID, Existed: true}
			return nil
		case taken:
			in.result.Err = invalid("Secret", "belongs to a key of another user")
			return nil
		}
	}
	err := tx.save(ctx, &draft{Key: in.key, audit: AuditEntry{Kind: AuditImported}})
	if limit, full := errors.AsType[*KeyLimitError](err); full {
		in.result.Err = limit
		return nil
	}
	if !j.dryRun {
		in.result.KeyID = in.key.ID
	}
	j.owners[string(in.key.Origin)] = keyOwner{in.result.KeyID, in.key.UserID}
	return err
}

func (s *Service) importedRecord(row *ImportRow) (k *record.Key, hashes [][]byte, err error) {
	var m fieldErrors
	epoch, now := time.Unix(0, 0), s.Now()
	req := row.CreateRequest
	if !req.ExpiresAt.IsZero() && !req.ExpiresAt.After(epoch) {
		m.add("ExpiresAt", "must be after 1970")
		req.ExpiresAt = time.Time{}
	}
	k = s.newRecord(&m, row.UserID, &req, epoch)
	m.redactQuoted(s.cfg.ImportedPrefixes)
	m.check(s.allowListsOn(req.AllowedIPs) == nil, "AllowedIPs", "are switched off by Config.Disable.AllowLists")
	if k.Created = record.At(now); !row.CreatedAt.IsZero() {
		k.Created = record.At(row.CreatedAt)
		m.check(row.CreatedAt.After(epoch) && row.CreatedAt.Before(now.Add(day)), "CreatedAt", "must be after 1970 and not in the future")
	}

	var digest secret.Digest
	switch plain, sum := strings.TrimSpace(row.Secret), strings.TrimSpace(row.SHA256); {
	case plain == "" && sum == "":
		m.add("Secret", "is required, unless SHA256 is given")
	case plain == "":
		digest, k.Hint = m.digest(sum), strings.TrimSpace(row.Hint)
		hashes = s.hasher.DigestCandidates(digest)
		m.checkText("Hint", k.Hint, 0, maxHintLen)
		m.check(len(k.Hint) > secret.MaxLen || secret.Sum(k.Hint) != digest, "Hint", noSecretRule)
	case !s.wellFormed(plain):
		m.add("Secret", fmt.Sprintf("must be %d to %d printable ASCII characters, without commas or quotes, that begin with one of %q",
			secret.MinImportedLen, secret.MaxLen, s.cfg.ImportedPrefixes))
	default:
		digest, hashes, k.Hint = secret.Sum(plain), s.hasher.Candidates(plain), secret.Hint(plain)
		m.check(sum == "" || m.digest(sum) == digest, "SHA256", "is not the hash of Secret")
		m.check(!mentions(k, plain), "Secret", "must not appear in another field")
	}
	k.Origin = s.hasher.HashDigest(digest)
	k.Secrets, k.Generation = []record.Secret{{Hash: k.Origin}}, 1
	return k, hashes, m.err()
}

// mentions reports whether plain is in one of k's free texts.
func mentions(k *record.Key, plain string) bool {
	quoted, _ := json.Marshal(plain) // a string always encodes
	return strings.Contains(k.UserID+"\n"+k.Name+"\n"+k.Description, plain) || bytes.Contains(k.Metadata, quoted[1:len(quoted)-1])
}

// redactQuoted cuts imported secrets out of the values that messages quote. A
// file whose columns have slipped puts one in any field.
func (m *fieldErrors) redactQuoted(prefixes []string) {
	for i, mistake := range *m {
		parts := strings.Split(mistake.Message, `"`)
		for j, part := range parts {
			if secret.Importable(strings.TrimSpace(part), prefixes) {
				parts[j] = secret.Redacted
			}
		}
		(*m)[i].Message = strings.Join(parts, `"`)
	}
}

// digest reads a SHA-256 sum, also as PostgreSQL prints a bytea.
func (m *fieldErrors) digest(sum string) (digest secret.Digest) {
	if len(sum) <= secret.MaxLen {
		raw, err := hex.DecodeString(strings.TrimPrefix(strings.TrimPrefix(sum, `\x`), "0x"))
		if err != nil || len(raw) != len(digest) {
			raw, err = base64.RawStdEncoding.DecodeString(strings.NewReplacer("-", "+", "_", "/").Replace(strings.TrimRight(sum, "=")))
		}
		if err == nil && len(raw) == len(digest) {
			return secret.Digest(raw)
		}
	}
	m.add("SHA256", "must be 32 bytes in hex or base64")
	return digest
}
