package access

import (
	"context"

	"github.com/apikey/apikey"
)

// Balance returns what is left of an account's meters, for its live keys or its
// test keys.
func (s *Session) Balance(ctx context.Context, userID string, environment apikey.Environment) (*apikey.Balance, error) {
	account, err := s.limitedAccount(ctx, userID)
	if err != nil {
		return nil, err
	}
	return s.svc.Balance(ctx, account.UserID, environment)
}

// AccountLimits returns the state of the limits that an account's live keys
// share, or its test keys.
func (s *Session) AccountLimits(ctx context.Context, userID string, environment apikey.Environment) (*apikey.RateLimit, error) {
	account, err := s.limitedAccount(ctx, userID)
	if err != nil {
		return nil, err
	}
	return s.svc.CheckAccountRateLimit(ctx, account.UserID, environment)
}

// limitedAccount returns an account, if its tier exists to give it limits.
func (s *Session) limitedAccount(ctx context.Context, userID string) (*apikey.Account, error) {
	account, err := s.Account(ctx, userID)
	if err != nil {
		return nil, err
	}
	return account, s.checkTierExists(account.Tier, "account")
}

// SetCaps replaces a key's caps. They can only lower a limit, so a user may set
// them on any key that they may edit.
func (s *Session) SetCaps(ctx context.Context, id string, caps apikey.Caps) (*apikey.Key, error) {
	return change(ctx, s, id, func(k *apikey.Key) (*apikey.Key, error) {
		if err := s.checkNotSuspended(ctx, k); err != nil {
			return nil, err
		}
		return s.redacted(s.svc.SetKeyCaps(ctx, id, caps))
	})
}

const resetCounters = "reset rate-limit counters"

// ResetLimits resets a key's rate-limit counters.
func (s *Session) ResetLimits(ctx context.Context, id string) error {
	k, err := s.key(ctx, id)
	if err != nil {
		return err
	}
	if err := s.OperatorOnly(resetCounters); err != nil {
		return err
	}
	if err := s.checkTierExists(k.Tier, "key"); err != nil {
		return err
	}
	return s.svc.ResetRateLimits(ctx, id)
}

// SpendForKey charges the units of a job to a key, once for each reference.
func (s *Session) SpendForKey(ctx context.Context, id string, req apikey.SpendRequest) (*apikey.SpendResult, error) {
	if _, err := s.key(ctx, id); err != nil {
		return nil, err
	}
	if err := s.OperatorOnly("report units"); err != nil {
		return nil, err
	}
	return s.svc.SpendForKey(ctx, id, req)
}

// ResetAccountLimits resets the rate-limit counters that an account's keys share.
func (s *Session) ResetAccountLimits(ctx context.Context, userID string) error {
	if err := s.operatorOnlyFor(userID, resetCounters); err != nil {
		return err
	}
	if _, err := s.limitedAccount(ctx, userID); err != nil {
		return err
	}
	return s.svc.ResetAccountRateLimits(ctx, userID)
}
