package access

import (
	"context"
	"reflect"
	"slices"
	"time"

	"github.com/apikey/apikey"
)

const operatorsField = "can be set only by an operator"

var errSuspended = forbidden("The key is suspended. Only an operator can change or revoke it.")

func isSet(o apikey.Overrides) bool {
	if len(o.Named)+len(o.Entitlements) > 0 {
		return true
	}
	o.Named, o.Entitlements = nil, nil
	return !reflect.ValueOf(o).IsZero()
}

// Create issues a key. A user may leave userID empty.
func (d *Desk) Create(ctx context.Context, userID string, req apikey.CreateRequest) (*apikey.IssuedKey, error) {
	userID, err := d.scope(userID)
	if err != nil {
		return nil, err
	}
	if !d.Operator {
		if err := d.checkTier(ctx, req.Tier); err != nil {
			return nil, err
		}
		var m Mistakes
		m.checkGrants(grants{req.Permissions, req.Roles}, grants{}, d.Choices)
		if len(req.Metadata) > 0 {
			m.Add("metadata", operatorsField)
		}
		if isSet(req.Overrides) {
			m.Add("overrides", operatorsField)
		}
		if err := m.forbid(); err != nil {
			return nil, err
		}
	}
	return d.svc.CreateKey(ctx, userID, req)
}

// Update changes a key.
func (d *Desk) Update(ctx context.Context, id string, req apikey.UpdateRequest) (*apikey.Key, error) {
	return change(ctx, d, id, func(k *apikey.Key) (*apikey.Key, error) {
		dropUnchanged(&req, k)
		if !d.Operator && k.Status != apikey.StatusRevoked { // which the service refuses
			if err := d.checkUpdate(ctx, k, &req); err != nil {
				return nil, err
			}
		}
		return d.shown(d.svc.UpdateKey(ctx, id, req))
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

func (d *Desk) checkUpdate(ctx context.Context, k *apikey.Key, req *apikey.UpdateRequest) error {
	rights, err := d.Rights(ctx, k)
	if err != nil {
		return err
	}
	if !rights.Edit {
		return errSuspended
	}
	offer, err := d.Offer(ctx)
	if err != nil {
		return err
	}
	// What a user may grant on their own tiers says nothing of another: "*"
	// would there be much more.
	var choices Choices
	if offer.Tier(k.Tier).Name != "" {
		choices = d.Choices
	}
	var wanted grants
	if req.Permissions != nil {
		wanted.permissions = *req.Permissions
	}
	if req.Roles != nil {
		wanted.roles = *req.Roles
	}
	var m Mistakes
	m.checkGrants(wanted, grants{k.Permissions, k.Roles}, choices)
	const imposed = "was set for you, and only an operator can change it"
	if req.ExpiresAt != nil && !rights.EditExpiry {
		m.Add("expiresAt", imposed)
	}
	if req.AllowedIPs != nil && !rights.EditAllowList {
		m.Add("allowedIps", imposed)
	}
	if req.Metadata != nil {
		m.Add("metadata", operatorsField)
	}
	if req.Overrides != nil {
		m.Add("overrides", operatorsField)
	}
	return m.forbid()
}

// ChangeTier moves a key to another tier.
func (d *Desk) ChangeTier(ctx context.Context, id, tier string) (*apikey.TierChange, error) {
	return change(ctx, d, id, func(k *apikey.Key) (*apikey.TierChange, error) {
		if !d.Operator {
			if err := d.checkTier(ctx, tier); err != nil {
				return nil, err
			}
			if !d.Movable(k) {
				return nil, d.OperatorOnly("move this key, since it has limits or grants that you could not give it")
			}
		}
		moved, err := d.svc.ChangeTier(ctx, id, tier)
		if err == nil {
			d.redactKey(moved.Key)
		}
		return moved, err
	})
}

// Movable reports whether the caller may move k to a tier that is on offer. A
// wildcard or a role gives more on a higher tier, and leaving a custom one drops
// its limits, so a user may move only a key that they could have made.
func (d *Desk) Movable(k *apikey.Key) bool {
	var m Mistakes
	m.checkGrants(grants{k.Permissions, k.Roles}, grants{}, d.Choices)
	return d.Operator || len(m) == 0 && !isSet(k.Overrides)
}

// Rotate gives a key a new secret. That is how its user recovers from a
// compromise, and it lifts no suspension.
func (d *Desk) Rotate(ctx context.Context, id string, grace time.Duration) (*apikey.IssuedKey, error) {
	return change(ctx, d, id, func(*apikey.Key) (*apikey.IssuedKey, error) {
		issued, err := d.svc.RegenerateKey(ctx, id, apikey.RegenerateRequest{Grace: grace})
		if err == nil {
			d.redactKey(&issued.Key)
		}
		return issued, err
	})
}

// Suspend stops a key until it is resumed.
func (d *Desk) Suspend(ctx context.Context, id, reason string) (*apikey.Key, error) {
	return d.setStatus(ctx, id, func(*apikey.Key) error {
		if err := d.OperatorOnly("suspend a key"); err != nil {
			return err
		}
		return d.svc.SuspendKey(ctx, id, reason)
	})
}

// Resume lifts a suspension.
func (d *Desk) Resume(ctx context.Context, id string) (*apikey.Key, error) {
	return d.setStatus(ctx, id, func(*apikey.Key) error {
		if err := d.OperatorOnly("resume a key"); err != nil {
			return err
		}
		return d.svc.ResumeKey(ctx, id)
	})
}

// Revoke ends a key for good.
func (d *Desk) Revoke(ctx context.Context, id, reason string) (*apikey.Key, error) {
	return d.setStatus(ctx, id, func(k *apikey.Key) error {
		if !d.Operator {
			rights, err := d.Rights(ctx, k)
			if err != nil {
				return err
			}
			if rights.Suspended {
				return errSuspended
			}
		}
		return d.svc.RevokeKey(ctx, id, reason)
	})
}

func (d *Desk) setStatus(ctx context.Context, id string, set func(*apikey.Key) error) (*apikey.Key, error) {
	return change(ctx, d, id, func(k *apikey.Key) (*apikey.Key, error) {
		if err := set(k); err != nil {
			return nil, err
		}
		return d.Key(ctx, id)
	})
}

// RevokeAll revokes a user's keys, and returns how many were not revoked before.
func (d *Desk) RevokeAll(ctx context.Context, userID, reason string) (int, error) {
	if _, err := d.scope(userID); err != nil {
		return 0, err
	}
	if err := d.OperatorOnly("revoke all of a user's keys at once"); err != nil {
		return 0, err
	}
	return d.svc.RevokeUserKeys(ctx, userID, reason)
}

// DeleteAll removes a user's keys and the usage that they may be billed for.
func (d *Desk) DeleteAll(ctx context.Context, userID string) (int, error) {
	if _, err := d.scope(userID); err != nil {
		return 0, err
	}
	if err := d.OperatorOnly("delete keys"); err != nil {
		return 0, err
	}
	return d.svc.DeleteUserKeys(ctx, userID)
}
