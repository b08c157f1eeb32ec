package keystore

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/store"
)

// searchLimit is the most that a search finds in each way.
const searchLimit = 20

// Found is the outcome of a search.
type Found struct {
	UserIDs []string
	Keys    []store.Key

	// Secret says that the query must be treated as a secret, even if it opens no key.
	Secret bool
}

// Search does what apikey's Service.Search describes, for a query that is not blank.
func (ks *Keys) Search(ctx context.Context, query string) (Found, error) {
	found, err := ks.searchSecret(ctx, query)
	if err != nil || found.Secret {
		return found, err
	}
	return ks.searchText(ctx, query)
}

func (ks *Keys) searchSecret(ctx context.Context, query string) (found Found, err error) {
	found.Secret = text.HoldsSecret(query)
	var hashes [][]byte
	var imported bool
	for _, plain := range secret.Within(query) {
		if !ks.cfg.Hasher.WellFormed(plain) {
			continue
		}
		hashes = append(hashes, ks.cfg.Hasher.Candidates(plain)...)
		// The empty prefix makes almost any word well formed, so it proves nothing.
		hasPrefix := func(prefix string) bool { return prefix != "" && strings.HasPrefix(plain, prefix) }
		imported = imported || slices.ContainsFunc(ks.cfg.Hasher.ImportedPrefixes, hasPrefix)
	}
	if len(hashes) == 0 {
		return found, nil
	}
	found.Keys, err = ks.Find(ctx, store.KeyFilter{Hashes: hashes})
	found.Secret = found.Secret || imported || len(found.Keys) > 0
	return found, err
}

func (ks *Keys) searchText(ctx context.Context, query string) (Found, error) {
	searcher, ok := ks.cfg.Store.(store.KeySearcher)
	if !ok {
		searcher = scanningSearcher{ks.cfg.Store}
	}
	ctx, cancel := context.WithTimeout(ctx, ks.cfg.Timeout)
	defer cancel()

	// People type the ellipsis of a hint as three dots.
	hint := strings.Replace(query, "...", "…", 1)
	userIDs, userErr := searcher.UsersByPrefix(ctx, query, searchLimit)
	named, nameErr := searcher.KeysByNamePrefix(ctx, query, searchLimit)
	hinted, hintErr := searcher.KeysByHintEnd(ctx, record.HintEnd(hint), searchLimit)
	if err := cmp.Or(userErr, nameErr, hintErr); err != nil {
		return Found{}, ks.cfg.Faults.In("search keys", err)
	}
	keys, err := ks.Find(ctx, store.KeyFilter{IDs: slices.Concat([]string{query}, named, hinted)})

	// Four bytes in common do not make a hint match.
	keys = slices.DeleteFunc(keys, func(k store.Key) bool {
		matches := k.ID == query || slices.Contains(named, k.ID) || record.HintEndsWith(&k, hint)
		return !matches
	})
	return Found{UserIDs: userIDs, Keys: keys}, err
}

// scanningSearcher does as much of a search as any store can.
type scanningSearcher struct{ store store.Keys }

func (s scanningSearcher) UsersByPrefix(ctx context.Context, wholeID string, _ int) ([]string, error) {
	keys, err := s.store.Keys(ctx, store.KeyFilter{UserID: wholeID, Limit: 1})
	return collect.Map(keys, func(k store.Key) string { return k.UserID }), err
}

func (s scanningSearcher) KeysByNamePrefix(ctx context.Context, part string, limit int) ([]string, error) {
	keys, err := s.store.Keys(ctx, store.KeyFilter{NameContains: part, Limit: limit})
	return collect.Map(keys, func(k store.Key) string { return k.ID }), err
}

func (scanningSearcher) KeysByHintEnd(context.Context, [4]byte, int) ([]string, error) {
	return nil, nil
}
