package api

import (
	"github.com/apikey/apikey"
)

func listKeys(c *call) (*apikey.Page[apikey.Key], error) {
	var q apikey.KeyQuery
	if err := c.readQuery(paging(&q.Cursor, &q.Limit), params{
		"userId": text(&q.UserID), "status": text(&q.Status), "tier": text(&q.Tier),
		"environment": text(&q.Environment), "name": text(&q.Name),
	}); err != nil {
		return nil, err
	}
	return c.desk.Keys(c.ctx, q)
}

func getKey(c *call) (*apikey.Key, error) {
	if err := c.readQuery(); err != nil {
		return nil, err
	}
	return c.desk.Key(c.ctx, c.id)
}

func createKey(c *call) (*apikey.IssuedKey, error) {
	var userID string
	var req apikey.CreateRequest
	if err := c.readBody(fields{
		"userId": into(&userID), "name": into(&req.Name), "description": into(&req.Description),
		"tier": into(&req.Tier), "environment": into(&req.Environment),
		"permissions": into(&req.Permissions), "roles": into(&req.Roles), "expiresAt": into(&req.ExpiresAt),
		"allowedIps": into(&req.AllowedIPs), "metadata": into(&req.Metadata), "overrides": into(&req.Overrides),
	}); err != nil {
		return nil, err
	}
	issued, err := c.desk.Create(c.ctx, userID, req)
	if err == nil {
		c.w.Header().Set("Location", "keys/"+issued.ID)
	}
	return issued, err
}

func updateKey(c *call) (*apikey.Key, error) {
	var req apikey.UpdateRequest
	if err := c.readBody(fields{
		"name": patch(&req.Name), "description": patch(&req.Description),
		"permissions": patch(&req.Permissions), "roles": patch(&req.Roles), "expiresAt": patch(&req.ExpiresAt),
		"allowedIps": patch(&req.AllowedIPs), "metadata": patch(&req.Metadata), "overrides": patch(&req.Overrides),
	}); err != nil {
		return nil, err
	}
	return c.desk.Update(c.ctx, c.id, req)
}

func changeTier(c *call) (*apikey.TierChange, error) {
	var tier string
	if err := c.readBody(fields{"tier": into(&tier)}); err != nil {
		return nil, err
	}
	return c.desk.ChangeTier(c.ctx, c.id, tier)
}

func rotateKey(c *call) (*apikey.IssuedKey, error) {
	var grace int64
	if err := c.readBody(fields{"graceSeconds": into(&grace)}); err != nil {
		return nil, err
	}
	return c.desk.Rotate(c.ctx, c.id, seconds(grace))
}

func (c *call) readReason() (reason string, err error) {
	err = c.readBody(fields{"reason": into(&reason)})
	return reason, err
}

func suspendKey(c *call) (*apikey.Key, error) {
	reason, err := c.readReason()
	if err != nil {
		return nil, err
	}
	return c.desk.Suspend(c.ctx, c.id, reason)
}

func resumeKey(c *call) (*apikey.Key, error) {
	if err := c.readBody(nil); err != nil {
		return nil, err
	}
	return c.desk.Resume(c.ctx, c.id)
}

func revokeKey(c *call) (*apikey.Key, error) {
	reason, err := c.readReason()
	if err != nil {
		return nil, err
	}
	return c.desk.Revoke(c.ctx, c.id, reason)
}

type tally struct {
	Count int `json:"count"`
}

func revokeUserKeys(c *call) (*tally, error) {
	reason, err := c.readReason()
	if err != nil {
		return nil, err
	}
	n, err := c.desk.RevokeAll(c.ctx, c.id, reason)
	return &tally{n}, err
}

func deleteUserKeys(c *call) (*tally, error) {
	// A filter that was ignored here would cost every key.
	if err := c.readBody(nil); err != nil {
		return nil, err
	}
	n, err := c.desk.DeleteAll(c.ctx, c.id)
	return &tally{n}, err
}
