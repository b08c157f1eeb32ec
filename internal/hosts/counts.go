package hosts

import (
	"context"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/window"
)

// Books is a host that gives stored usage in every window, as a Service's does.
type Books interface {
	// Stored returns what a subject has used, with all that this node has counted.
	Stored(ctx context.Context, subject string) (window.Counts, error)

	// StoredOfEach returns what is in the store now for each of many subjects, of which
	// the busiest come first.
	StoredOfEach(ctx context.Context, subjects []string) (map[string]window.Counts, error)
}

// Stored asks the host that attached last, for the windows that it knows.
func (s *Set) Stored(ctx context.Context, subject string) (window.Counts, error) {
	counts := window.Counts{}
	add := func(quota string, released cache.Count) {
		count := window.Count{At: window.Moment(released.At)}
		copy(count.In[:], released.In[:])
		counts[quota] = count
	}
	switch host := s.last().(type) {
	case nil:
		return nil, errNoHost
	case Books:
		return host.Stored(ctx, subject)
	case cache.MeterHost:
		restored, err := host.RestoreCounts(ctx, subject)
		for quota, count := range restored {
			add(quota, count)
		}
		return counts, err
	default:
		spends, err := host.Restore(ctx, subject)
		for quota, spend := range spends {
			add(quota, cache.CountOf(spend))
		}
		return counts, err
	}
}

// StoredOfEach asks the host that attached last. It reports false if that is no [Books],
// or has failed.
func (s *Set) StoredOfEach(ctx context.Context, subjects []string) (map[string]window.Counts, bool) {
	books, ok := s.last().(Books)
	if !ok {
		return nil, false
	}
	stored, err := books.StoredOfEach(ctx, subjects)
	return stored, err == nil
}
