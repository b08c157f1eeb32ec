package access

import (
	"cmp"
	"context"
	"reflect"
	"slices"
	"time"

	"github.com/apikey/apikey"
)

const operatorsField = "can be set only by an operator"

var errSuspended = forbidden("The key is suspended. Only an operator can change or revoke it.")

// isSet reports whether o differs from the tier in anything.
func isSet(o apikey.Overrides) bool {
	if len(o.Named)+len(o.Entitlements) > 0 {
		return true
	}
	// A map that is empty but not nil sets nothing.
	o.Named = nil
	o.Entitlements = nil
	return !reflect.ValueOf(o).IsZero()
}

// Create issues a key. A user may leave userID empty.
func (s *Session) Create(ctx context.Context, userID string, req apikey.CreateRequest) (*apikey.IssuedKey, error) {
	userID, err := s.scope(userID)
	if err != nil {
		return nil, err
	}
	if !s.Operator {
		offer, err := s.Offer(ctx)
		if err != nil {
			return nil, err
		}
		// The service puts the key on the account's tier, whatever is asked for.
		req.Tier = cmp.Or(offer.AccountTier, req.Tier)
		if err := s.checkTier(offer, req.Tier); err != nil {
			return nil, err
		}
		var invalid FieldErrors
		invalid.checkGrants(grants{req.Permissions, req.Roles}, grants{}, s.Choices)
		if len(req.Metadata) > 0 {
			invalid.Add("metadata", operatorsField)
		}
		if isSet(req.Overrides) {
			invalid.Add("overrides", operatorsField)
		}
		if err := invalid.forbid(); err != nil {
			return nil, err
		}
	}
	return s.svc.CreateKey(ctx, userID, req)
}

// Update changes a key.
func (s *Session) Update(ctx context.Context, id string, req apikey.UpdateRequest) (*apikey.Key, error) {
	return change(ctx, s, id, func(k *apikey.Key) (*apikey.Key, error) {
		dropUnchanged(&req, k)
		// The service itself refuses to change a revoked key, and says why.
		if !s.Operator && k.Status != apikey.StatusRevoked {
			if err := s.checkUpdate(ctx, k, &req); err != nil {
				return nil, err
			}
		}
		return s.redacted(s.svc.UpdateKey(ctx, id, req))
	})
}

// dropUnchanged lets a caller send back what they may not change, and an expiry
// that has passed.
func dropUnchanged(req *apikey.UpdateRequest, k *apikey.Key) {
	if req.ExpiresAt != nil && req.ExpiresAt.Equal(k.ExpiresAt) {
		req.ExpiresAt = nil
	}
	if req.AllowedIPs != nil && slices.Equal(*req.AllowedIPs, k.AllowedIPs) {
		req.AllowedIPs = nil
	}
	if req.Permissions != nil && slices.Equal(*req.Permissions, k.Permissions) {
		req.Permissions = nil
	}
	if req.Roles != nil && slices.Equal(*req.Roles, k.Roles) {
		req.Roles = nil
	}
}

// checkUpdate refuses what a user may not change about their own key.
func (s *Session) checkUpdate(ctx context.Context, k *apikey.Key, req *apikey.UpdateRequest) error {
	rights, err := s.Rights(ctx, k)
	if err != nil {
		return err
	}
	if !rights.Edit {
		return errSuspended
	}
	offer, err := s.Offer(ctx)
	if err != nil {
		return err
	}
	// What a user may grant on their own tiers says nothing of another: "*"
	// would there be much more.
	var choices Choices
	if offer.Tier(k.Tier).Name != "" {
		choices = s.Choices
	}
	var wanted grants
	if req.Permissions != nil {
		wanted.permissions = *req.Permissions
	}
	if req.Roles != nil {
		wanted.roles = *req.Roles
	}
	var invalid FieldErrors
	invalid.checkGrants(wanted, grants{k.Permissions, k.Roles}, choices)
	const imposed = "was set for you, and only an operator can change it"
	if req.ExpiresAt != nil && !rights.EditExpiry {
		invalid.Add("expiresAt", imposed)
	}
	if req.AllowedIPs != nil && !rights.EditAllowList {
		invalid.Add("allowedIps", imposed)
	}
	if req.Metadata != nil {
		invalid.Add("metadata", operatorsField)
	}
	if req.Overrides != nil {
		invalid.Add("overrides", operatorsField)
	}
	return invalid.forbid()
}

// ChangeTier moves a key to another tier.
func (s *Session) ChangeTier(ctx context.Context, id, tier string) (*apikey.TierChange, error) {
	return change(ctx, s, id, func(k *apikey.Key) (*apikey.TierChange, error) {
		if !s.Operator {
			offer, err := s.Offer(ctx)
			if err != nil {
				return nil, err
			}
			if offer.AccountTier != "" {
				return nil, s.OperatorOnly("change the tier of an account")
			}
			if err := s.checkTier(offer, tier); err != nil {
				return nil, err
			}
			if !s.Movable(k) {
				return nil, s.OperatorOnly("move this key, since it has limits or grants that you could not give it")
			}
		}
		moved, err := s.svc.ChangeTier(ctx, id, tier)
		if err == nil {
			s.redactKey(moved.Key)
		}
		return moved, err
	})
}

// Movable reports whether the caller may move k to a tier that is on offer. A
// wildcard or a role gives more on a higher tier, and leaving a custom one drops
// its limits, so a user may move only a key that they could have made.
func (s *Session) Movable(k *apikey.Key) bool {
	if s.Operator {
		return true
	}
	var beyondChoices FieldErrors
	beyondChoices.checkGrants(grants{k.Permissions, k.Roles}, grants{}, s.Choices)
	return len(beyondChoices) == 0 && !isSet(k.Overrides)
}

// Rotate gives a key a new secret. That is how its user recovers from a
// compromise, and it lifts no suspension.
func (s *Session) Rotate(ctx context.Context, id string, grace time.Duration) (*apikey.IssuedKey, error) {
	return change(ctx, s, id, func(*apikey.Key) (*apikey.IssuedKey, error) {
		issued, err := s.svc.RegenerateKey(ctx, id, apikey.RegenerateRequest{Grace: grace})
		if err == nil {
			s.redactKey(&issued.Key)
		}
		return issued, err
	})
}

// Suspend stops a key until it is resumed.
func (s *Session) Suspend(ctx context.Context, id, reason string) (*apikey.Key, error) {
	return s.setStatus(ctx, id, func(*apikey.Key) error {
		if err := s.OperatorOnly("suspend a key"); err != nil {
			return err
		}
		return s.svc.SuspendKey(ctx, id, reason)
	})
}

// Resume lifts a suspension.
func (s *Session) Resume(ctx context.Context, id string) (*apikey.Key, error) {
	return s.setStatus(ctx, id, func(*apikey.Key) error {
		if err := s.OperatorOnly("resume a key"); err != nil {
			return err
		}
		return s.svc.ResumeKey(ctx, id)
	})
}

// Revoke ends a key for good.
func (s *Session) Revoke(ctx context.Context, id, reason string) (*apikey.Key, error) {
	return s.setStatus(ctx, id, func(k *apikey.Key) error {
		if err := s.checkNotSuspended(ctx, k); err != nil {
			return err
		}
		return s.svc.RevokeKey(ctx, id, reason)
	})
}

// checkNotSuspended refuses a user a change to a key that is suspended.
func (s *Session) checkNotSuspended(ctx context.Context, k *apikey.Key) error {
	if s.Operator {
		return nil
	}
	suspended, err := s.suspended(ctx, k)
	if suspended {
		return errSuspended
	}
	return err
}

// setStatus calls set, and returns the key as it then is.
func (s *Session) setStatus(ctx context.Context, id string, set func(*apikey.Key) error) (*apikey.Key, error) {
	return change(ctx, s, id, func(k *apikey.Key) (*apikey.Key, error) {
		if err := set(k); err != nil {
			return nil, err
		}
		return s.Key(ctx, id)
	})
}

// RevokeAll revokes a user's keys, and returns how many were not revoked before.
func (s *Session) RevokeAll(ctx context.Context, userID, reason string) (int, error) {
	if err := s.operatorOnlyFor(userID, "revoke all of a user's keys at once"); err != nil {
		return 0, err
	}
	return s.svc.RevokeUserKeys(ctx, userID, reason)
}

// DeleteAll removes a user's keys and the usage that they may be billed for.
func (s *Session) DeleteAll(ctx context.Context, userID string) (int, error) {
	if err := s.operatorOnlyFor(userID, "delete keys"); err != nil {
		return 0, err
	}
	return s.svc.DeleteUserKeys(ctx, userID)
}
