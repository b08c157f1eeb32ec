package api

import (
	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/access"
)

func listKeys(r *request) (*apikey.Page[apikey.Key], error) {
	var q apikey.KeyQuery
	err := r.readQuery(paging(&q.Cursor, &q.Limit), params{
		"userId":      text(&q.UserID),
		"status":      text(&q.Status),
		"tier":        text(&q.Tier),
		"environment": text(&q.Environment),
		"name":        text(&q.Name),
	})
	if err != nil {
		return nil, err
	}
	return r.session.Keys(r.ctx, q)
}

func getKey(r *request) (*apikey.Key, error) {
	if err := r.readQuery(); err != nil {
		return nil, err
	}
	return r.session.Key(r.ctx, r.id)
}

func createKey(r *request) (*apikey.IssuedKey, error) {
	var userID string
	var req apikey.CreateRequest
	err := r.readBody(fields{
		"userId":      into(&userID),
		"name":        into(&req.Name),
		"description": into(&req.Description),
		"tier":        into(&req.Tier),
		"environment": into(&req.Environment),
		"permissions": into(&req.Permissions),
		"roles":       into(&req.Roles),
		"expiresAt":   into(&req.ExpiresAt),
		"allowedIps":  into(&req.AllowedIPs),
		"metadata":    into(&req.Metadata),
		"overrides":   into(&req.Overrides),
	})
	if err != nil {
		return nil, err
	}
	issued, err := r.session.Create(r.ctx, userID, req)
	if err == nil {
		r.w.Header().Set("Location", "keys/"+issued.ID)
	}
	return issued, err
}

func updateKey(r *request) (*apikey.Key, error) {
	var req apikey.UpdateRequest
	err := r.readBody(fields{
		"name":        patch(&req.Name),
		"description": patch(&req.Description),
		"permissions": patch(&req.Permissions),
		"roles":       patch(&req.Roles),
		"expiresAt":   patch(&req.ExpiresAt),
		"allowedIps":  patch(&req.AllowedIPs),
		"metadata":    patch(&req.Metadata),
		"overrides":   patch(&req.Overrides),
	})
	if err != nil {
		return nil, err
	}
	return r.session.Update(r.ctx, r.id, req)
}

func changeTier(r *request) (*apikey.TierChange, error) {
	var tier string
	if err := r.readBody(fields{"tier": into(&tier)}); err != nil {
		return nil, err
	}
	return r.session.ChangeTier(r.ctx, r.id, tier)
}

func rotateKey(r *request) (*apikey.IssuedKey, error) {
	var grace int64
	if err := r.readBody(fields{"graceSeconds": into(&grace)}); err != nil {
		return nil, err
	}
	return r.session.Rotate(r.ctx, r.id, seconds(grace))
}

func (r *request) readReason() (reason string, err error) {
	err = r.readBody(fields{"reason": into(&reason)})
	return reason, err
}

func suspendKey(r *request) (*apikey.Key, error) {
	reason, err := r.readReason()
	if err != nil {
		return nil, err
	}
	return r.session.Suspend(r.ctx, r.id, reason)
}

func resumeKey(r *request) (*apikey.Key, error) {
	if err := r.readBody(nil); err != nil {
		return nil, err
	}
	return r.session.Resume(r.ctx, r.id)
}

func revokeKey(r *request) (*apikey.Key, error) {
	reason, err := r.readReason()
	if err != nil {
		return nil, err
	}
	return r.session.Revoke(r.ctx, r.id, reason)
}

func revokeUserKeys(r *request) (*changed, error) {
	reason, err := r.readReason()
	if err != nil {
		return nil, err
	}
	n, err := r.session.RevokeAll(r.ctx, r.id, reason)
	return &changed{Count: n}, err
}

func deleteUserKeys(r *request) (*changed, error) {
	// A filter that was ignored here would cost every key.
	if err := r.readBody(nil); err != nil {
		return nil, err
	}
	n, err := r.session.DeleteAll(r.ctx, r.id)
	return &changed{Count: n}, err
}

func setCaps(r *request) (*apikey.Key, error) {
	var caps apikey.Caps
	if err := r.readBody(fieldsOf(&caps)); err != nil {
		return nil, err
	}
	return r.session.SetCaps(r.ctx, r.id, caps)
}

func resetLimits(r *request) (*apikey.RateLimit, error) {
	if err := r.readBody(nil); err != nil {
		return nil, err
	}
	if err := r.session.ResetLimits(r.ctx, r.id); err != nil {
		return nil, err
	}
	return r.session.Limits(r.ctx, r.id)
}

func spendForKey(r *request) (*apikey.SpendResult, error) {
	req := apikey.SpendRequest{Units: -1} // A report without units is refused, and keeps its reference free.
	if err := r.readBody(fieldsOf(&req)); err != nil {
		return nil, err
	}
	return r.session.SpendForKey(r.ctx, r.id, req)
}

// search is a POST although it changes nothing, since its text may be a secret,
// and URLs end up in logs.
func search(r *request) (*access.SearchResult, error) {
	var text string
	if err := r.readBody(fields{"text": into(&text)}); err != nil {
		return nil, err
	}
	return r.session.Search(r.ctx, text)
}
