package backend

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/config"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/seal"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/store"
)

const (
	sampleSize    = 100
	sampleTimeout = 10 * time.Second
)

// checkFit compares the settings with the newest records. The store does not
// say how the application is set up, but what the application wrote shows it.
// It reports what it finds together with the misfits that are known already.
func checkFit(ctx context.Context, cfg *apikey.Config, opts Options, misfits []string) error {
	keys, envelopes, err := sample(ctx, cfg.Store)
	if err != nil {
		return fmt.Errorf("read the newest keys: %w", err)
	}
	keyring := cfg.Security.Keyring
	primaryInUse, err := tryKeyring(seal.Ring{Primary: keyring.Primary, Keys: keyring.Keys}, envelopes)
	primaryIsNew := keyring.Primary != "" && len(envelopes) > 0 && !primaryInUse
	switch {
	case err != nil:
		misfits = append(misfits, "keyring: the database is encrypted: "+strings.TrimPrefix(err.Error(), seal.ErrDecrypt.Error()+": "))
	case primaryIsNew && !opts.Lenient:
		opts.Warn(fmt.Sprintf("no recent record is encrypted with %q; a server that lacks that key cannot read what this command writes", keyring.Primary))
	}
	for _, rule := range defaultRules {
		for _, k := range keys {
			if misfit := rule(cfg, k); misfit != "" {
				misfits = append(misfits, misfit)
				break
			}
		}
	}

	if len(misfits) == 0 {
		return nil
	}
	message := "the settings do not fit this database; give the application's with --config (see \"apikey help config\"):\n" + strings.Join(misfits, "\n")
	if !opts.Lenient {
		return config.Errorf("%s", message)
	}
	opts.Warn(message)
	return nil
}

// sample returns the newest keys that may yet work, and recent envelopes. A key
// need have no private part, but the audit entry of its creation always has.
func sample(ctx context.Context, db apikey.Store) (keys []*record.Key, envelopes [][]byte, err error) {
	ctx, cancel := context.WithTimeout(ctx, sampleTimeout)
	defer cancel()
	stored, err := db.Keys(ctx, store.KeyFilter{States: []string{record.Active, record.Suspended, record.Compromised}, Limit: sampleSize})
	if err != nil {
		return nil, nil, err
	}
	for i := range stored {
		k, err := record.Decode(seal.Ring{}, &stored[i])
		if err != nil {
			return nil, nil, err
		}
		keys = append(keys, k)
		envelopes = append(envelopes, stored[i].Private)
	}
	entries, err := db.Audit(ctx, store.AuditFilter{Limit: sampleSize})
	if err != nil {
		return nil, nil, err
	}
	if len(keys) > 0 {
		own, err := db.Audit(ctx, store.AuditFilter{KeyID: keys[0].ID, Kinds: []string{string(apikey.AuditCreated), string(apikey.AuditImported)}, Limit: 1})
		if err != nil {
			return nil, nil, err
		}
		entries = append(entries, own...)
	}
	for _, e := range entries {
		envelopes = append(envelopes, e.Private)
	}
	return keys, slices.DeleteFunc(envelopes, func(e []byte) bool { return len(e) == 0 }), nil
}

// tryKeyring fails unless ring opens every envelope.
func tryKeyring(ring seal.Ring, envelopes [][]byte) (primaryInUse bool, err error) {
	for _, envelope := range envelopes {
		if _, err := (seal.Ring{Keys: ring.Keys}).Reseal(envelope); err != nil {
			return false, err
		}
		if changed, _ := ring.Reseal(envelope); changed == nil { // It opens, as just seen.
			primaryInUse = true
		}
	}
	return primaryInUse, nil
}

// defaultRules each say how a key shows that a setting which was left out is not
// at its default. A setting that is given is believed, since it may have changed.
var defaultRules = []func(*apikey.Config, *record.Key) string{
	func(cfg *apikey.Config, k *record.Key) string {
		if cfg.Prefix != "" || k.Origin != nil || secret.HasPrefix(k.Hint, "ak") {
			return ""
		}
		return fmt.Sprintf("prefix: key %s looks like %q", k.ID, k.Hint)
	},
	func(cfg *apikey.Config, k *record.Key) string {
		if hashes := k.Hashes(); cfg.Hash != "" || len(hashes) == 0 || secret.Algorithm(hashes[0][0]) == secret.SHA256 {
			return ""
		}
		return fmt.Sprintf("hash: key %s is not hashed with %s", k.ID, apikey.HashSHA256)
	},
	func(cfg *apikey.Config, k *record.Key) string {
		if cfg.Tiers != nil {
			return ""
		}
		var known []apikey.Permission
		var found bool
		for _, t := range apikey.DefaultTiers() {
			known = append(known, t.Permissions...)
			found = found || t.Name == k.Tier
		}
		if !found {
			return fmt.Sprintf("tiers: key %s is on %q, which is not a default tier", k.ID, k.Tier)
		}
		for _, p := range k.Permissions {
			if !slices.ContainsFunc(known, apikey.Permission(p).Covers) {
				return fmt.Sprintf("tiers: key %s has %q, which no default tier allows", k.ID, p)
			}
		}
		return ""
	},
	func(cfg *apikey.Config, k *record.Key) string {
		if cfg.Roles != nil || len(k.Roles) == 0 {
			return ""
		}
		return fmt.Sprintf("roles: key %s has the role %q", k.ID, k.Roles[0])
	},
}
