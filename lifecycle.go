package apikey

import (
	"cmp"
	"context"
	"time"

	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/secret"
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
	if checkUserID(userID) != nil { // no store can be asked about such a user
		var m fieldErrors
		s.newRecord(&m, userID, &req, s.Now())
		return nil, m.err()
	}
	var issued *IssuedKey
	err := s.transact(ctx, []string{userID}, func(ctx context.Context, tx *transaction) error {
		// The request is checked under the user's lock, against the tier that an
		// account has then.
		k := &record.Key{ID: newID(keyIDPrefix), UserID: userID, Tier: req.Tier}
		if err := tx.joinAccount(ctx, k); err != nil {
			return err
		}
		var m fieldErrors
		s.fillRecord(&m, k, &req, tx.now)
		if err := cmp.Or(m.err(), s.allowListsOn(req.AllowedIPs)); err != nil {
			return err
		}
		plain := s.issueSecret(k, nil)
		k.Created = record.At(tx.now)
		if err := tx.save(ctx, &draft{Key: k, audit: AuditEntry{Kind: AuditCreated}}); err != nil {
			return err
		}
		issued = &IssuedKey{Key: *view(k, record.Use{}, tx.now), Secret: plain}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return issued, nil
}

// newRecord checks req, and returns a key that has no secret yet.
func (s *Service) newRecord(m *fieldErrors, userID string, req *CreateRequest, now time.Time) *record.Key {
	k := &record.Key{ID: newID(keyIDPrefix), UserID: userID, Tier: req.Tier}
	s.fillRecord(m, k, req, now)
	return k
}

// fillRecord checks req for a new key that has its user and tier, and sets the rest.
func (s *Service) fillRecord(m *fieldErrors, k *record.Key, req *CreateRequest, now time.Time) {
	k.Environment = string(req.Environment)
	m.checkUserID(k.UserID)
	m.checkStoreHolds(s.cfg.Store, "UserID", k.UserID)
	if s.catalog.tiers[k.Tier] == nil {
		m.add("Tier", s.catalog.unknownTier(k.Tier))
	}
	m.check(req.Environment.valid(), "Environment", environmentRule)
	s.apply(m, k, &UpdateRequest{
		Name: &req.Name, Description: &req.Description, Permissions: &req.Permissions, Roles: &req.Roles,
		ExpiresAt: &req.ExpiresAt, AllowedIPs: &req.AllowedIPs, Metadata: &req.Metadata, Overrides: &req.Overrides,
	}, now)
}

// issueSecret gives k a new secret, beside the old ones that go on working.
func (s *Service) issueSecret(k *record.Key, old []record.Secret) string {
	plain := secret.New(s.cfg.Prefix, k.Environment, s.cfg.TokenBytes)
	k.Secrets = append([]record.Secret{{Hash: s.hasher.Hash(plain)}}, old...)
	k.Hint = secret.Hint(plain)
	k.Generation++
	return plain
}

func (s *Service) allowListsOn(list []string) error {
	if s.cfg.Disable.AllowLists && len(list) > 0 {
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
		if err := s.allowListsOn(*req.AllowedIPs); err != nil {
			return nil, err
		}
	}
	d, err := s.changeKey(ctx, id, func(d *draft) error {
		if err := d.editable(); err != nil {
			return err
		}
		var m fieldErrors
		s.apply(&m, d.Key, &req, d.now)
		d.audit.Kind = AuditUpdated
		return m.err()
	})
	if err != nil {
		return nil, err
	}
	return s.viewOf(d)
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
	d, err := s.changeKey(ctx, id, func(d *draft) (err error) {
		if err := d.editable(); err != nil {
			return err
		}
		var old []record.Secret
		for _, kept := range d.Secrets {
			if end := record.At(d.now.Add(req.Grace)); kept.Until == 0 || kept.Until > end {
				kept.Until = end
			}
			if d.Compromise == nil && !kept.Until.Reached(d.now) && len(old) < maxOldSecrets {
				old = append(old, kept)
			}
		}
		plain = s.issueSecret(d.Key, old)
		d.Rotated = record.At(d.now)
		d.Compromise = nil
		d.audit.Kind = AuditRegenerated
		d.force = true
		use, err = s.useOf(d.Key, d.totals) // now, so that no error can lose a stored secret
		return err
	})
	if err != nil {
		return nil, err
	}
	return &IssuedKey{Key: *view(d.Key, use, d.now), Secret: plain}, nil
}

// SuspendKey stops a key until it is resumed. The reason is for operators, and
// is never sent to the key's clients. Like every reason, it is cut to 1,000 bytes.
func (s *Service) SuspendKey(ctx context.Context, id, reason string) error {
	_, err := s.changeKey(ctx, id, func(d *draft) error {
		if d.Revocation != nil {
			return &StateError{KeyID: id, Status: StatusRevoked}
		}
		if mark := d.mark(reason); d.Suspension == nil || d.Suspension.Reason != mark.Reason {
			d.Suspension = mark
			d.audit.Kind = AuditSuspended
			d.force = true // a new reason alone is no change of an audited field
		}
		return nil
	})
	return err
}

// ResumeKey lifts a suspension, if there is one. A key that is revoked or
// compromised gives a [*StateError].
func (s *Service) ResumeKey(ctx context.Context, id string) error {
	_, err := s.changeKey(ctx, id, func(d *draft) error {
		if state, _ := d.State(); state == record.Revoked || state == record.Compromised {
			return &StateError{KeyID: id, Status: Status(state)}
		}
		d.Suspension = nil
		d.audit.Kind = AuditResumed
		return nil
	})
	return err
}

// RevokeKey ends a key for good: on this node by the time it returns, and on
// all others within a second. Revoking a key again changes nothing.
func (s *Service) RevokeKey(ctx context.Context, id, reason string) error {
	_, err := s.changeKey(ctx, id, func(d *draft) error {
		d.revoke(reason)
		return nil
	})
	return err
}

// RevokeUserKeys revokes all of a user's keys, and returns how many were not
// revoked before.
func (s *Service) RevokeUserKeys(ctx context.Context, userID, reason string) (int, error) {
	return s.changeUser(ctx, userID, unrevoked, func(d *draft) { d.revoke(reason) })
}

func (d *draft) revoke(reason string) {
	if d.Revocation == nil {
		d.Revocation = d.mark(reason)
		d.audit.Kind = AuditRevoked
	}
}

// DeleteUserKeys removes all of a user's keys and their usage for good, and
// returns how many there were. The audit log keeps who did what to each key and
// why, but not the values that changed.
//
// The user's counters on shared tiers leave the cache too. If only that fails, the
// error comes with the number of keys, and the call can be repeated.
func (s *Service) DeleteUserKeys(ctx context.Context, userID string) (int, error) {
	deleted, err := s.changeUser(ctx, userID, nil, func(d *draft) {
		d.audit.Kind = AuditDeleted
		d.force = true
		d.delete = true
	})
	if err != nil {
		return deleted, err
	}
	return deleted, s.forgetSubjects(ctx, s.catalog.sharedSubjects(userID))
}
