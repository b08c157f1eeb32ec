package access

import (
	"context"
	"errors"
	"slices"

	"github.com/apikey/apikey"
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

// accountsFound is the most accounts that a search returns.
const accountsFound = 20

// Search finds users and keys as [apikey.Service.Search] does, and accounts by
// the start of their user's ID. The text may be a secret, so it must come in a
// request's body, and never in its URL.
func (s *Session) Search(ctx context.Context, text string) (*SearchResult, error) {
	if err := s.OperatorOnly("search all users and keys"); err != nil {
		return nil, err
	}
	found, err := s.svc.Search(ctx, text)
	if err != nil {
		return nil, err
	}
	result := &SearchResult{Users: found.UserIDs, Accounts: []apikey.Account{}, Keys: found.Keys, Secret: found.Secret}
	if found.Text == "" {
		return result, nil
	}
	accounts, err := s.svc.ListAccounts(ctx, apikey.AccountQuery{UserIDPrefix: found.Text, Limit: accountsFound})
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
