package checkup

// Nodes find out from one note in the store whether they share their limits. A node that
// finds another cache's name there writes its own. After a restart that happens once, and
// in a fleet that shares a cache it does not happen at all. Only nodes that run side by
// side on different caches go on overwriting each other.

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"log/slog"
	"time"

	"github.com/apikey/apikey/doctor"
	"github.com/apikey/apikey/internal/lease"
	"github.com/apikey/apikey/store"
)

const (
	sharingNote  = "cache_in_use"
	sharingEvery = 2 * time.Second

	// Nodes may overlap for allowedOverlap, as they do in a rolling restart. An overlap
	// has ended once there has been no sign of it for overlapEndsAfter.
	allowedOverlap   = 10 * time.Second
	overlapEndsAfter = 30 * time.Second
)

var notShared = doctor.Finding{
	Code:    "limits_not_shared",
	AtRisk:  true,
	Problem: "Several nodes serve from this database with different caches, such as one in each node's memory, so limits are not shared. Each node can admit a whole quota or allowance.",
	Remedy:  "Give every node pgcache.New(store) on PostgreSQL, or rediscache.New on one Redis, or run only one node. After a rolling restart this clears by itself.",
}

// cacheNote is what the store keeps.
type cacheNote struct {
	Cache string `json:"cache"`

	// The first and the latest sign of the last overlap.
	OverlapFrom time.Time `json:"overlapFrom,omitzero"`
	OverlapTo   time.Time `json:"overlapTo,omitzero"`
}

// overlapping allows for a writer whose clock is ahead.
func (n *cacheNote) overlapping(now time.Time) bool {
	return now.Sub(n.OverlapTo).Abs() < overlapEndsAfter
}

// readCacheNote takes a note that it cannot read for none, which the next writer replaces.
func readCacheNote(ctx context.Context, notes store.Notes) (cacheNote, error) {
	data, err := notes.Note(ctx, sharingNote)
	var note cacheNote
	if err != nil || json.Unmarshal(data, &note) != nil {
		return cacheNote{}, err
	}
	return note, nil
}

// CacheInUse returns the name of the cache that a node last said it counts in, or nothing.
func CacheInUse(ctx context.Context, notes store.Notes) (string, error) {
	note, err := readCacheNote(ctx, notes)
	return note.Cache, err
}

// Sharing is a [doctor.Examiner] of whether a store's nodes share their limits. It is
// not safe for concurrent use.
type Sharing struct {
	store lease.Store // nil if the store keeps no notes
	cache func() string
	now   func() time.Time

	noted bool // the note has had this node's cache
}

// NewSharing returns one node's Sharing. The function names the node's cache. While
// that name is empty, examinations only read.
func NewSharing(s store.Upkeep, cache func() string, now func() time.Time) *Sharing {
	keeper, _ := s.(lease.Store)
	return &Sharing{store: keeper, cache: cache, now: now}
}

// Watch returns a Watcher that follows s.
func (s *Sharing) Watch(logger *slog.Logger) *Watcher {
	w := New(s, logger)
	w.subject = "the nodes' choice of cache"
	w.interval = sharingEvery
	return w
}

// Examine implements [doctor.Examiner].
func (s *Sharing) Examine(ctx context.Context) ([]doctor.Finding, error) {
	if s.store == nil {
		return nil, nil
	}
	note, err := readCacheNote(ctx, s.store)
	if err != nil {
		return nil, err
	}
	switch cache := s.cache(); cache {
	case "":
	case note.Cache:
		s.noted = true
	default:
		if err := s.overwrite(ctx, cache); err != nil {
			return nil, err
		}
	}
	if note.overlapping(s.now()) && note.OverlapTo.Sub(note.OverlapFrom) >= allowedOverlap {
		return []doctor.Finding{notShared}, nil
	}
	return nil, nil
}

// overwrite puts this node's cache in the note, unless another node comes between. The
// lease is taken for no time, as a store accepts a note only from its last holder.
func (s *Sharing) overwrite(ctx context.Context, cache string) error {
	holder := rand.Text()
	if given, err := s.store.Lease(ctx, sharingNote, holder, 0); err != nil || !given {
		return err
	}
	note, err := readCacheNote(ctx, s.store)
	if err != nil {
		return err
	}

	displaced := s.noted && note.Cache != cache && note.Cache != ""
	if displaced {
		now := s.now()
		if !note.overlapping(now) {
			note.OverlapFrom = now
		}
		note.OverlapTo = now
	}
	note.Cache = cache
	data, err := json.Marshal(note)
	if err != nil {
		return err
	}
	written, err := s.store.PutNote(ctx, sharingNote, holder, data)
	s.noted = s.noted || written
	return err
}
