package apikey

import (
	"cmp"
	"context"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"

	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/internal/wire"
	"github.com/apikey/apikey/store"
)

// Page is one part of a list, newest first.
type Page[T any] struct {
	Items []T `json:"items"`

	// NextCursor is the query's Cursor for the next page, or empty on the last.
	NextCursor string `json:"nextCursor,omitempty"`
}

// KeyQuery selects keys. Fields left empty do not filter.
type KeyQuery struct {
	UserID      string
	Status      Status
	Tier        string
	Environment Environment
	Name        string // a part of the name, in any letter case

	Cursor string
	Limit  int // default 50, at most 1,000
}

// ListKeys returns a page of keys.
func (s *Service) ListKeys(ctx context.Context, q KeyQuery) (*Page[Key], error) {
	var m fieldErrors
	now := s.Now()
	limit := m.pageLimit(q.Limit)
	filter := store.KeyFilter{
		UserID: m.filterText("UserID", q.UserID), Tier: m.filterText("Tier", q.Tier), NameContains: m.filterText("Name", q.Name),
		Environment: string(q.Environment), Limit: limit + 1,
	}
	m.readCursor(q.Cursor, &filter.Before)
	m.check(q.Environment == "" || q.Environment.valid(), "Environment", environmentRule)
	switch q.Status {
	case "":
	case StatusActive, StatusSuspended:
		filter.States, filter.ExpiresAfter = []string{string(q.Status)}, now
	case StatusCompromised, StatusRevoked:
		filter.States = []string{string(q.Status)}
	case StatusExpired:
		filter.States, filter.ExpiresBy = []string{record.Active, record.Suspended}, now
	default:
		m.add("Status", "must be active, suspended, compromised, revoked or expired")
	}
	if err := m.err(); err != nil {
		return nil, err
	}
	found, err := s.readKeys(ctx, filter)
	if err != nil {
		return nil, err
	}
	return paginate(found, limit,
		func(k *store.Key) (*Key, error) { return s.decodeKey(k, now) },
		func(k *store.Key) string { return cursor(k.Seq) })
}

// SearchResult is what [Service.Search] found.
type SearchResult struct {
	UserIDs []string `json:"userIds"` // in rising order
	Keys    []Key    `json:"keys"`    // newest first

	// Secret says that the text is a secret, or looks like one.
	Secret bool `json:"secret"`

	// Text is what was searched for, trimmed. It is empty if Secret is set.
	Text string `json:"text"`
}

// searchLimit is the most that a search finds in each way.
const searchLimit = 20

// Search is for an operator who knows one thing about a customer. It finds users
// by the start of their ID, and keys by their ID, the start of their name in any
// letter case, their hint or its last four characters, or a secret that still
// opens them. It finds at most 20 in each way.
//
// Only the hash of a secret reaches the store. With a [store.KeySearcher], as
// both of this module's stores are, the time hardly grows with the number of keys.
func (s *Service) Search(ctx context.Context, text string) (*SearchResult, error) {
	var m fieldErrors
	text = m.filterText("text", strings.TrimSpace(text))
	if err := m.err(); err != nil {
		return nil, err
	}
	result := &SearchResult{UserIDs: []string{}, Keys: []Key{}}
	if text == "" {
		return result, nil
	}
	found, isSecret, err := s.searchSecret(ctx, text)
	if err == nil && !isSecret {
		result.Text = text
		result.UserIDs, found, err = s.searchText(ctx, text)
	}
	if err != nil {
		return nil, err
	}
	result.Secret = isSecret
	for i := range found {
		key, err := s.decodeKey(&found[i], s.Now())
		if err != nil {
			return nil, err
		}
		result.Keys = append(result.Keys, *key)
	}
	return result, nil
}

// searchSecret returns the key that text opens, and says whether text must be
// treated as a secret even if it opens none.
func (s *Service) searchSecret(ctx context.Context, text string) (found []store.Key, isSecret bool, err error) {
	// A secret is often pasted with the header or the scheme before it.
	words := strings.Fields(text)
	plain := words[len(words)-1]
	isSecret = secret.Redact(text) != text
	if !s.wellFormed(plain) {
		return nil, isSecret, nil
	}
	// The empty prefix makes almost any word well formed, so it proves nothing.
	hasPrefix := func(prefix string) bool { return prefix != "" && strings.HasPrefix(plain, prefix) }
	isSecret = isSecret || slices.ContainsFunc(s.cfg.ImportedPrefixes, hasPrefix)

	found, err = s.readKeys(ctx, store.KeyFilter{Hashes: s.hasher.Candidates(plain)})
	return found, isSecret || len(found) > 0, err
}

// searchText returns the users and the keys that match a text which is no secret.
func (s *Service) searchText(ctx context.Context, text string) (userIDs []string, found []store.Key, err error) {
	searcher, ok := s.cfg.Store.(store.KeySearcher)
	if !ok {
		searcher = scanningSearcher{s.cfg.Store}
	}
	ctx, cancel := context.WithTimeout(ctx, s.callTimeout())
	defer cancel()

	// People type the ellipsis of a hint as three dots.
	hint := strings.Replace(text, "...", "…", 1)
	userIDs, userErr := searcher.UsersByPrefix(ctx, text, searchLimit)
	named, nameErr := searcher.KeysByNamePrefix(ctx, text, searchLimit)
	hinted, hintErr := searcher.KeysByHintEnd(ctx, record.HintEnd(hint), searchLimit)
	if err := cmp.Or(userErr, nameErr, hintErr); err != nil {
		return nil, nil, failed("search keys", s.countFault(err))
	}
	found, err = s.readKeys(ctx, store.KeyFilter{IDs: slices.Concat([]string{text}, named, hinted)})

	// Four bytes in common do not make a hint match.
	found = slices.DeleteFunc(found, func(k store.Key) bool {
		matches := k.ID == text || slices.Contains(named, k.ID) || record.HintEndsWith(&k, hint)
		return !matches
	})
	return append([]string{}, userIDs...), found, err
}

// scanningSearcher does as much of a search as any store can.
type scanningSearcher struct{ store store.Keys }

func (s scanningSearcher) UsersByPrefix(ctx context.Context, wholeID string, _ int) ([]string, error) {
	keys, err := s.store.Keys(ctx, store.KeyFilter{UserID: wholeID, Limit: 1})
	return mapSlice(keys, func(k store.Key) string { return k.UserID }), err
}

func (s scanningSearcher) KeysByNamePrefix(ctx context.Context, part string, limit int) ([]string, error) {
	keys, err := s.store.Keys(ctx, store.KeyFilter{NameContains: part, Limit: limit})
	return mapSlice(keys, func(k store.Key) string { return k.ID }), err
}

func (scanningSearcher) KeysByHintEnd(context.Context, [4]byte, int) ([]string, error) {
	return nil, nil
}

// eachPage visits all the keys that match, filter.Limit at a time.
func (s *Service) eachPage(ctx context.Context, filter store.KeyFilter, visit func([]store.Key) error) error {
	for {
		keys, err := s.readKeys(ctx, filter)
		if err != nil || len(keys) == 0 {
			return err
		}
		if err := visit(keys); err != nil || len(keys) < filter.Limit {
			return err
		}
		filter.Before = keys[len(keys)-1].Seq
	}
}

// paginate makes a page of rows that were read with a limit of one more.
func paginate[Row, Item any](rows []Row, limit int, decode func(*Row) (*Item, error), cursorAfter func(*Row) string) (*Page[Item], error) {
	page := &Page[Item]{Items: make([]Item, min(len(rows), limit))}
	for i := range page.Items {
		item, err := decode(&rows[i])
		if err != nil {
			return nil, err
		}
		page.Items[i] = *item
	}
	if len(rows) > limit {
		page.NextCursor = cursorAfter(&rows[limit-1])
	}
	return page, nil
}

const (
	defaultPageLimit = 50
	maxPageLimit     = 1000
	maxFilterLen     = 1000
)

func (m *fieldErrors) pageLimit(limit int) int {
	m.check(limit >= 0 && limit <= maxPageLimit, "Limit", fmt.Sprintf("must be from 1 to %d", maxPageLimit))
	return cmp.Or(limit, defaultPageLimit)
}

func (m *fieldErrors) filterText(field, value string) string {
	m.check(len(value) <= maxFilterLen && text.Storable(value), field, fmt.Sprintf("must be at most %d bytes of UTF-8 without NUL", maxFilterLen))
	return value
}

func cursor(position ...int64) string {
	return base64.RawURLEncoding.EncodeToString(wire.AppendInts(nil, position...))
}

func (m *fieldErrors) readCursor(cursor string, position ...*int64) {
	if cursor == "" {
		return
	}
	raw, err := base64.RawURLEncoding.DecodeString(text.Head(cursor, 0))
	in := wire.NewReader(raw)
	ok := err == nil
	for _, n := range position {
		*n = in.Int()
		ok = ok && *n > 0
	}
	m.check(ok && len(in.Rest()) == 0, "Cursor", "is not a NextCursor of this list")
}
