package apikey

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/apikey/apikey/internal/audit"
	"github.com/apikey/apikey/internal/catalog"
	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/keystore"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/middleware"
)

// CreateRequest describes a new key. Name, Tier, Environment, and a permission
// or a role are required. If the user has an account, the key is on its tier, and
// Tier may be empty.
type CreateRequest struct {
	Name        string      `json:"name"`                  // 3 to 100 characters
	Description string      `json:"description,omitempty"` // at most 1,000 characters
	Tier        string      `json:"tier"`
	Environment Environment `json:"environment"`

	// Permissions and Roles each hold at most 100 entries that the tier allows.
	Permissions []Permission `json:"permissions,omitempty"`
	Roles       []string     `json:"roles,omitempty"`

	// ExpiresAt is zero for a key that never expires.
	ExpiresAt time.Time `json:"expiresAt,omitzero"`

	// AllowedIPs holds at most 100 IP addresses and CIDR ranges. If it has any,
	// the key works from nowhere else.
	AllowedIPs []string `json:"allowedIps,omitempty"`

	// Metadata is at most 8 KiB as JSON. The entries "source" and "userAgent"
	// conventionally say where the key was created.
	Metadata map[string]any `json:"metadata,omitempty"`

	Overrides Overrides `json:"overrides,omitzero"`
}

// CreateKey issues a key to a user, whose ID is any text of up to 255
// characters. It returns a [*ValidationError] with every invalid field, or a
// [*KeyLimitError] if the user may hold no more keys.
func (s *Service) CreateKey(ctx context.Context, userID string, req CreateRequest) (*IssuedKey, error) {
	k := &record.Key{ID: record.NewID(record.KeyPrefix), UserID: userID, Tier: req.Tier}
	check := s.checker()
	if checkUserID(userID) != nil { // no store can be asked about such a user
		check.create(k, &req, s.Now())
		return nil, check.err()
	}
	var issued *IssuedKey
	err := s.keys.Transact(ctx, []string{userID}, func(ctx context.Context, tx *keystore.Tx) error {
		// The request is checked under the user's lock, against the tier that an
		// account has then.
		if err := tx.JoinAccount(ctx, k); err != nil {
			return err
		}
		check.create(k, &req, tx.Now)
		if err := cmp.Or(check.err(), s.cfg.Disable.checkAllowList(req.AllowedIPs)); err != nil {
			return err
		}
		plain := s.issueSecret(k, nil)
		k.Created = record.At(tx.Now)
		if err := tx.Save(ctx, keystore.NewDraft(k, audit.Created)); err != nil {
			return err
		}
		issued = &IssuedKey{Key: *view(k, record.Use{}, tx.Now), Secret: plain}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return issued, nil
}

// issueSecret gives k a new secret, beside the old ones that go on working.
func (s *Service) issueSecret(k *record.Key, old []record.Secret) string {
	plain := secret.New(s.cfg.Prefix, k.Environment, s.cfg.TokenBytes)
	k.Secrets = append([]record.Secret{{Hash: s.hasher.Hash(plain)}}, old...)
	k.Hint = secret.Hint(plain)
	k.Generation++
	return plain
}

func (off *Switches) checkAllowList(list []string) error {
	if off.AllowLists && len(list) > 0 {
		return &DisabledError{Setting: "Disable.AllowLists"}
	}
	return nil
}

// UpdateRequest describes a change to a key. A nil field stays as it is, and
// any other is replaced whole, within the bounds of [CreateRequest]. A pointer
// to the zero value clears a field.
type UpdateRequest struct {
	Name        *string         `json:"name,omitempty"`
	Description *string         `json:"description,omitempty"`
	Permissions *[]Permission   `json:"permissions,omitempty"`
	Roles       *[]string       `json:"roles,omitempty"`
	ExpiresAt   *time.Time      `json:"expiresAt,omitempty"`
	AllowedIPs  *[]string       `json:"allowedIps,omitempty"`
	Metadata    *map[string]any `json:"metadata,omitempty"`
	Overrides   *Overrides      `json:"overrides,omitempty"`
}

// UpdateKey changes a key that is not revoked. Updates of different fields both
// last, even if they race.
func (s *Service) UpdateKey(ctx context.Context, id string, req UpdateRequest) (*Key, error) {
	if req.AllowedIPs != nil {
		if err := s.cfg.Disable.checkAllowList(*req.AllowedIPs); err != nil {
			return nil, err
		}
	}
	d, err := s.keys.Change(ctx, id, func(d *keystore.Draft) error {
		if err := editable(d); err != nil {
			return err
		}
		check := s.checker()
		check.update(d.Key, &req, d.Now)
		d.Audit.Kind = audit.Updated
		return check.err()
	})
	return viewChanged(d, err)
}

// editable is the rule for changing what a key is: it must not be revoked, and
// its private part must be readable.
func editable(d *keystore.Draft) error {
	if d.Revocation != nil {
		return &StateError{KeyID: d.ID, Status: StatusRevoked}
	}
	if d.Sealed != nil {
		return d.Sealed.Err
	}
	return nil
}

// RegenerateRequest describes the replacement of a secret.
type RegenerateRequest struct {
	// Grace is how long the old secret goes on working, up to a year. A
	// compromised key gets none.
	Grace time.Duration
}

const (
	maxGrace      = 366 * day
	maxOldSecrets = 10
)

// RegenerateKey gives a key a new secret. Its ID, counters and history stay.
// Its failed attempts and a mark of compromise are cleared; a suspension is
// not. No earlier secret works beyond the grace period, and ten at most within it.
func (s *Service) RegenerateKey(ctx context.Context, id string, req RegenerateRequest) (*IssuedKey, error) {
	if s.cfg.Disable.Rotation {
		return nil, &DisabledError{Setting: "Disable.Rotation"}
	}
	if req.Grace < 0 || req.Grace > maxGrace {
		return nil, invalid("Grace", "must be from zero to a year")
	}
	var plain string
	var use record.Use
	d, err := s.keys.Change(ctx, id, func(d *keystore.Draft) (err error) {
		if err := editable(d); err != nil {
			return err
		}
		var old []record.Secret
		for _, kept := range d.Secrets {
			if end := record.At(d.Now.Add(req.Grace)); kept.Until == 0 || kept.Until > end {
				kept.Until = end
			}
			if d.Compromise == nil && !kept.Until.Reached(d.Now) && len(old) < maxOldSecrets {
				old = append(old, kept)
			}
		}
		if len(old) == 0 && len(d.Secrets) > 0 { // so that a client who still sends it can be told from a stranger
			old = []record.Secret{{Hash: d.Secrets[0].Hash, Until: record.LongAgo}}
		}
		plain = s.issueSecret(d.Key, old)
		d.Rotated = record.At(d.Now)
		d.Compromise = nil
		d.Audit.Kind = audit.Regenerated
		d.Force = true
		use, err = d.Use() // now, so that no error can lose a stored secret
		return err
	})
	if err != nil {
		return nil, err
	}
	return &IssuedKey{Key: *view(d.Key, use, d.Now), Secret: plain}, nil
}

// SuspendKey stops a key until it is resumed. The reason is for operators, and
// is never sent to the key's clients. Like every reason, it is cut to 1,000 bytes.
func (s *Service) SuspendKey(ctx context.Context, id, reason string) error {
	_, err := s.keys.Change(ctx, id, func(d *keystore.Draft) error {
		if d.Revocation != nil {
			return &StateError{KeyID: id, Status: StatusRevoked}
		}
		if mark := d.Mark(reason); d.Suspension == nil || d.Suspension.Reason != mark.Reason {
			d.Suspension = mark
			d.Audit.Kind = audit.Suspended
			d.Force = true // a new reason alone is no change of an audited field
		}
		return nil
	})
	return err
}

// ResumeKey lifts a suspension, if there is one. A key that is revoked or
// compromised gives a [*StateError].
func (s *Service) ResumeKey(ctx context.Context, id string) error {
	_, err := s.keys.Change(ctx, id, func(d *keystore.Draft) error {
		if state, _ := d.State(); state == record.Revoked || state == record.Compromised {
			return &StateError{KeyID: id, Status: Status(state)}
		}
		d.Suspension = nil
		d.Audit.Kind = audit.Resumed
		return nil
	})
	return err
}

// RevokeKey ends a key for good: on this node by the time it returns, and on
// all others within a second. Revoking a key again changes nothing.
func (s *Service) RevokeKey(ctx context.Context, id, reason string) error {
	_, err := s.keys.Change(ctx, id, func(d *keystore.Draft) error {
		revoke(d, reason)
		return nil
	})
	return err
}

// RevokeUserKeys revokes all of a user's keys, and returns how many were not
// revoked before.
func (s *Service) RevokeUserKeys(ctx context.Context, userID, reason string) (int, error) {
	if err := checkUserID(userID); err != nil {
		return 0, err
	}
	return s.keys.ChangeUser(ctx, userID, record.Unrevoked, func(d *keystore.Draft) { revoke(d, reason) })
}

func revoke(d *keystore.Draft, reason string) {
	if d.Revocation == nil {
		d.Revocation = d.Mark(reason)
		d.Audit.Kind = audit.Revoked
	}
}

// DeleteUserKeys removes all of a user's keys and their usage for good, and
// returns how many there were. The audit log keeps who did what to each key and
// why, but not the values that changed.
//
// The user's counters on shared tiers leave the cache too. If only that fails, the
// error comes with the number of keys, and the call can be repeated.
func (s *Service) DeleteUserKeys(ctx context.Context, userID string) (int, error) {
	if err := checkUserID(userID); err != nil {
		return 0, err
	}
	deleted, err := s.keys.ChangeUser(ctx, userID, nil, func(d *keystore.Draft) {
		d.Audit.Kind = audit.Deleted
		d.Force = true
		d.Delete = true
	})
	if err != nil {
		return deleted, err
	}
	subjects := collect.Map(s.catalog.SharedTiers(), func(tier string) string { return limit.SharedSubject(tier, userID) })
	return deleted, s.limiter.Forget(ctx, subjects...)
}

// checker collects the invalid fields of a request that names tiers and roles, or
// that gives a text to the store. Creating, updating and importing a key share it.
type checker struct {
	fieldErrors
	catalog *catalog.Catalog
	store   Store
}

func (s *Service) checker() *checker {
	return &checker{catalog: s.catalog, store: s.cfg.Store}
}

// create checks req for a new key that has its user and tier, and sets the rest.
func (m *checker) create(k *record.Key, req *CreateRequest, now time.Time) {
	k.Environment = string(req.Environment)
	m.checkUserID(k.UserID)
	m.checkStoreHolds(m.store, "UserID", k.UserID)
	m.note("Tier", m.catalog.CheckTier(k.Tier))
	m.check(req.Environment.valid(), "Environment", environmentRule)
	m.update(k, &UpdateRequest{
		Name:        &req.Name,
		Description: &req.Description,
		Permissions: &req.Permissions,
		Roles:       &req.Roles,
		ExpiresAt:   &req.ExpiresAt,
		AllowedIPs:  &req.AllowedIPs,
		Metadata:    &req.Metadata,
		Overrides:   &req.Overrides,
	}, now)
}

// update checks the fields that req sets, and writes them to k.
func (m *checker) update(k *record.Key, req *UpdateRequest, now time.Time) {
	if req.Name != nil {
		k.Name = strings.TrimSpace(*req.Name)
		m.checkText("Name", k.Name, minNameLen, maxNameLen)
		m.checkStoreHolds(m.store, "Name", k.Name)
	}
	if req.Description != nil {
		k.Description = *req.Description
		m.checkText("Description", k.Description, 0, maxDescriptionLen)
	}
	if req.ExpiresAt != nil {
		k.ExpiresAt = req.ExpiresAt.UTC().Truncate(time.Microsecond)
		m.check(k.ExpiresAt.IsZero() || k.ExpiresAt.After(now), "ExpiresAt", "must be in the future")
		m.check(k.ExpiresAt.Year() <= maxYear, "ExpiresAt", "is too far away; leave it zero for a key that never expires")
	}
	if req.Permissions != nil || req.Roles != nil {
		m.applyGrants(k, req)
	}
	if req.AllowedIPs != nil {
		k.AllowedIPs = m.allowList(*req.AllowedIPs)
	}
	if req.Metadata != nil {
		k.Metadata = m.metadata(*req.Metadata)
	}
	if req.Overrides != nil {
		k.Overrides = m.overrides(m.catalog, *req.Overrides)
		t := m.catalog.Tiers[k.Tier]
		needsOwnLimits := t != nil && t.Custom && !k.Account
		m.check(!needsOwnLimits || req.Overrides.setsLimit(), "Overrides", customRule)
	}
}

// applyGrants checks only what is new to the key, so that a tier or role that
// has changed since does not block other edits.
func (m *checker) applyGrants(k *record.Key, req *UpdateRequest) {
	t := m.catalog.Tiers[k.Tier]
	before := len(m.fieldErrors)
	if req.Permissions != nil && m.checkListLen("Permissions", len(*req.Permissions)) {
		for i, p := range *req.Permissions {
			why := m.catalog.CheckGrant(t, string(p))
			m.check(why == "" || slices.Contains(k.Permissions, string(p)), indexed("Permissions", i), why)
		}
		k.Permissions = collect.WithoutRepeats(collect.Convert[string](*req.Permissions))
	}
	if req.Roles != nil && m.checkListLen("Roles", len(*req.Roles)) {
		for i, role := range *req.Roles {
			if slices.Contains(k.Roles, role) {
				continue
			}
			m.check(m.catalog.Roles[role] != nil, indexed("Roles", i), text.Quote(role)+" is not a role")
			for _, p := range m.catalog.Roles[role] {
				m.note(indexed("Roles", i), m.catalog.CheckGrant(t, p))
			}
		}
		k.Roles = collect.WithoutRepeats(*req.Roles)
	}
	if len(m.fieldErrors) == before {
		m.check(len(k.Permissions)+len(k.Roles) > 0, "Permissions", "must hold at least one permission, unless there is a role")
	}
}

func (m *fieldErrors) allowList(entries []string) []string {
	if !m.checkListLen("AllowedIPs", len(entries)) {
		return nil
	}
	var list []string
	for i, entry := range entries {
		switch prefix, err := middleware.ParsePrefix(entry); {
		case err != nil:
			m.add(indexed("AllowedIPs", i), text.Quote(entry)+" is not an IP address or a CIDR range")
		case prefix.IsSingleIP():
			list = append(list, prefix.Addr().String())
		default:
			list = append(list, prefix.String())
		}
	}
	return collect.WithoutRepeats(list)
}

func (m *fieldErrors) metadata(metadata map[string]any) json.RawMessage {
	if len(metadata) == 0 {
		return nil
	}
	encoded, err := json.Marshal(metadata)
	switch {
	case err != nil:
		m.add("Metadata", "is not JSON: "+text.Reason(err.Error()))
	case len(encoded) > maxMetadataBytes:
		m.add("Metadata", fmt.Sprintf("must be at most %d bytes as JSON", maxMetadataBytes))
	case !text.StorableJSON(encoded):
		m.add("Metadata", text.StorableRule)
	case text.HoldsSecret(string(encoded)):
		m.add("Metadata", text.NoSecretRule)
	}
	return encoded
}
