package access

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/apikey/apikey"
)

// Refusals says why requests are being refused with a key that this session has returned.
func (s *Session) Refusals(ctx context.Context, k *apikey.Key) ([]apikey.Refusal, error) {
	if _, err := s.scope(k.UserID); err != nil {
		return nil, err
	}
	return s.svc.KeyRefusals(ctx, k.ID)
}

// LatelyRefused returns the IDs of the last few keys of a user that had a request refused.
func (s *Session) LatelyRefused(ctx context.Context, userID string, most int) ([]string, error) {
	kinds := []apikey.AuditKind{apikey.AuditAccessDenied, apikey.AuditLimitExceeded}
	log, err := s.Audit(ctx, apikey.AuditQuery{UserID: userID, Kinds: kinds, Limit: 100})
	if err != nil {
		return nil, err
	}
	var ids []string
	for _, e := range log.Items {
		if len(ids) < most && !slices.Contains(ids, e.KeyID) {
			ids = append(ids, e.KeyID)
		}
	}
	return ids, nil
}

// Suspicion is a key that still works, with the latest report of its suspicious use.
type Suspicion struct {
	Key   *apikey.Key
	Entry apikey.AuditEntry
}

// suspicionLasts is how long a report needs a person, if none follows it.
const suspicionLasts = 24 * time.Hour

// Suspicions returns the keys that were reported in the last day, and have not been
// stopped, rotated or dismissed since. The latest report comes first.
func (s *Session) Suspicions(ctx context.Context, most int) (open []Suspicion, err error) {
	if err := s.OperatorOnly("see suspicious use"); err != nil {
		return nil, err
	}
	seen := map[string]bool{}
	// The time is not part of the query, which can then use the index of kinds.
	_, readErr := s.history(ctx, apikey.AuditQuery{Kinds: []apikey.AuditKind{apikey.AuditSuspicious}}, func(e *apikey.AuditEntry) bool {
		if s.Now().Sub(e.Time) > suspicionLasts {
			return false
		}
		if seen[e.KeyID] {
			return true
		}
		seen[e.KeyID] = true
		var k *apikey.Key
		k, err = s.suspect(ctx, e.KeyID)
		if k != nil {
			open = append(open, Suspicion{k, *e})
		}
		return err == nil && len(open) < most
	})
	return open, errors.Join(err, readErr)
}

// suspect returns a key that was reported, or nil if somebody has seen to it.
func (s *Session) suspect(ctx context.Context, id string) (*apikey.Key, error) {
	k, err := s.svc.GetKey(ctx, id)
	if errors.Is(err, apikey.ErrNotFound) {
		return nil, nil
	}
	if err != nil || k.Status != apikey.StatusActive {
		return nil, err
	}
	kinds := []apikey.AuditKind{apikey.AuditSuspicious, apikey.AuditSuspicionDismissed, apikey.AuditRegenerated}
	last, err := s.svc.AuditLog(ctx, apikey.AuditQuery{KeyID: id, Kinds: kinds, Limit: 1})
	if err != nil || len(last.Items) == 0 || last.Items[0].Kind != apikey.AuditSuspicious {
		return nil, err
	}
	return k, nil
}

// DismissSuspicion takes a key off the list of Suspicions, until it is reported again.
func (s *Session) DismissSuspicion(ctx context.Context, id, reason string) error {
	if _, err := s.key(ctx, id); err != nil {
		return err
	}
	if err := s.OperatorOnly("dismiss a suspicion"); err != nil {
		return err
	}
	return s.svc.DismissSuspicion(ctx, id, reason)
}
