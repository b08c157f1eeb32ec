package apikey

import (
	"cmp"
	"context"
	"encoding/base64"
	"fmt"

	"github.com/apikey/apikey/internal/record"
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
