package access

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/secret"
)

// SearchResult is what an operator's search found.
type SearchResult struct {
	// Users has the IDs of the users who match, with an account or without.
	Users    []string         `json:"users"`
	Accounts []apikey.Account `json:"accounts"`
	Keys     []apikey.Key     `json:"keys"`

	// Secret says that the text is, or looks like, a secret. It must then not be
	// shown again.
	Secret bool `json:"secret"`
}

// MostFound is the most that a search finds in each way.
const MostFound = 20

// Search finds users and keys as [apikey.Service.Search] does, and accounts by
// the start of their user's ID. The text may be a secret, so it must come in a
// request's body, and never in its URL.
func (s *Session) Search(ctx context.Context, text string) (*SearchResult, error) {
	if err := s.OperatorOnly("search all users and keys"); err != nil {
		return nil, err
	}
	found, err := s.svc.Search(ctx, shortened(text))
	if err != nil {
		return nil, err
	}
	result := &SearchResult{Users: found.UserIDs, Accounts: []apikey.Account{}, Keys: found.Keys, Secret: found.Secret}
	if found.Text == "" {
		return result, nil
	}
	if len(result.Keys) == 0 {
		result.Keys, err = s.keysOnceHinted(ctx, found.Text)
		if err != nil {
			return nil, err
		}
	}
	accounts, err := s.svc.ListAccounts(ctx, apikey.AccountQuery{UserIDPrefix: found.Text, Limit: MostFound})
	if errors.Is(err, errors.ErrUnsupported) {
		return result, nil
	}
	if err != nil {
		return nil, err
	}
	// An account may have no keys yet.
	result.Accounts = accounts.Items
	for _, account := range accounts.Items {
		result.Users = append(result.Users, account.UserID)
	}
	slices.Sort(result.Users)
	result.Users = slices.Compact(result.Users)
	return result, nil
}

// shortened returns the secret in a pasted text, which may be too long to search for.
func shortened(text string) string {
	parts := secret.Within(text)
	if i := slices.IndexFunc(parts, secret.Valid); i >= 0 {
		return parts[i]
	}
	return text
}

// keysOnceHinted returns the keys that had a hint before they were rotated. Only the
// audit log knows those, so it reads as many of the latest rotations as history does.
func (s *Session) keysOnceHinted(ctx context.Context, text string) ([]apikey.Key, error) {
	const endLen = 4 // of a hint
	keys := []apikey.Key{}
	hint := strings.Replace(text, "...", "…", 1)
	if _, end, _ := strings.Cut(hint, "…"); len(end) != endLen && len(hint) != endLen {
		return keys, nil
	}
	var ids []string
	hadHint := func(c apikey.Change) bool { return c.Field == "hint" && strings.HasSuffix(c.From, hint) }
	_, err := s.history(ctx, apikey.AuditQuery{Kinds: []apikey.AuditKind{apikey.AuditRegenerated}}, func(e *apikey.AuditEntry) bool {
		if slices.ContainsFunc(e.Changes, hadHint) && !slices.Contains(ids, e.KeyID) {
			ids = append(ids, e.KeyID)
		}
		return len(ids) < MostFound
	})
	if err != nil {
		return nil, err
	}
	for _, id := range ids {
		switch k, err := s.svc.GetKey(ctx, id); {
		case err == nil:
			keys = append(keys, *k)
		case !errors.Is(err, apikey.ErrNotFound):
			return nil, err
		}
	}
	return keys, nil
}
