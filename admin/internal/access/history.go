package access

import (
	"context"
	"errors"
	"maps"

	"github.com/apikey/apikey"
)

// A key's record does not say who set a field, and its status shows expiry or
// compromise in place of a suspension. The audit log, which keeps changes for
// ever, knows both.

const (
	historyPage  = 500
	historyPages = 20 // A user can make a key's history as long as they like.
)

// history visits entries, newest first, until visit returns false. It reports
// false if there were too many to read.
func (s *Session) history(ctx context.Context, q apikey.AuditQuery, visit func(*apikey.AuditEntry) bool) (complete bool, err error) {
	q.Limit = historyPage
	for range historyPages {
		page, err := s.svc.AuditLog(ctx, q)
		if err != nil {
			return false, err
		}
		for i := range page.Items {
			if !visit(&page.Items[i]) {
				return true, nil
			}
		}
		if page.NextCursor == "" {
			return true, nil
		}
		q.Cursor = page.NextCursor
	}
	return false, nil
}

var suspensionKinds = []apikey.AuditKind{apikey.AuditSuspended, apikey.AuditResumed}

// suspended reports whether a suspension stands, even beneath another status.
func (s *Session) suspended(ctx context.Context, k *apikey.Key) (bool, error) {
	if k.Status != apikey.StatusExpired && k.Status != apikey.StatusCompromised {
		return k.Status == apikey.StatusSuspended, nil
	}
	last, err := s.svc.AuditLog(ctx, apikey.AuditQuery{KeyID: k.ID, Kinds: suspensionKinds, Limit: 1})
	if err != nil {
		return false, err
	}
	return len(last.Items) > 0 && last.Items[0].Kind == apikey.AuditSuspended, nil
}

// holdsSuspendedKey reports whether any key of the calling user is suspended.
func (s *Session) holdsSuspendedKey(ctx context.Context) (bool, error) {
	var candidates []string
	seen := map[string]bool{}
	complete, err := s.history(ctx, apikey.AuditQuery{UserID: s.Name, Kinds: suspensionKinds}, func(e *apikey.AuditEntry) bool {
		if !seen[e.KeyID] && e.Kind == apikey.AuditSuspended {
			candidates = append(candidates, e.KeyID)
		}
		seen[e.KeyID] = true
		return true
	})
	if !complete { // When in doubt, the user is refused.
		return true, err
	}
	for _, id := range candidates {
		switch k, err := s.svc.GetKey(ctx, id); {
		case errors.Is(err, apikey.ErrNotFound):
		case err != nil:
			return true, err
		case k.Status != apikey.StatusRevoked:
			return true, nil
		}
	}
	return false, nil
}

// imposed returns those of the fields "expiresAt" and "allowedIps" whose values
// someone other than the calling user gave to k.
func (s *Session) imposed(ctx context.Context, k *apikey.Key) (map[string]bool, error) {
	// A user cannot change an imposed value, so its last change tells whose it
	// is. Until that is found, it counts as imposed.
	imposed := map[string]bool{}
	if !k.ExpiresAt.IsZero() {
		imposed["expiresAt"] = true
	}
	if len(k.AllowedIPs) > 0 {
		imposed["allowedIps"] = true
	}
	if len(imposed) == 0 {
		return imposed, nil
	}
	undecided := maps.Clone(imposed)
	q := apikey.AuditQuery{KeyID: k.ID, Kinds: []apikey.AuditKind{apikey.AuditCreated, apikey.AuditUpdated}}
	_, err := s.history(ctx, q, func(e *apikey.AuditEntry) bool {
		for _, c := range e.Changes {
			if undecided[c.Field] {
				imposed[c.Field] = !s.isUser(e.Actor)
				delete(undecided, c.Field)
			}
		}
		return len(undecided) > 0
	})
	return imposed, err
}

// Rights says what the caller may do to one key, so that a page offers no more.
type Rights struct {
	Suspended bool

	Edit, Rotate, Suspend, Resume, Revoke bool
	EditExpiry, EditAllowList             bool
}

// Rights returns what the caller may do to a key that Key returned.
func (s *Session) Rights(ctx context.Context, k *apikey.Key) (Rights, error) {
	if k.Status == apikey.StatusRevoked {
		return Rights{}, nil
	}
	suspended, err := s.suspended(ctx, k)
	if err != nil {
		return Rights{}, err
	}
	if s.ReadOnly {
		return Rights{Suspended: suspended}, nil
	}
	if s.Operator {
		return Rights{
			Suspended:     suspended,
			Edit:          true,
			Rotate:        true,
			Suspend:       !suspended,
			Resume:        suspended && k.Status != apikey.StatusCompromised,
			Revoke:        true,
			EditExpiry:    true,
			EditAllowList: true,
		}, nil
	}
	if suspended { // Revoking it would leave the user free to replace it.
		return Rights{Suspended: true, Rotate: true}, nil
	}
	imposed, err := s.imposed(ctx, k)
	return Rights{
		Edit:          true,
		Rotate:        true,
		Revoke:        true,
		EditExpiry:    !imposed["expiresAt"],
		EditAllowList: !imposed["allowedIps"],
	}, err
}
