package hosttest

import (
	"context"
	"maps"

	"github.com/apikey/apikey/cache"
)

// SetCount records all windows of one of a subject's counters.
func (s *Store) SetCount(subject, name string, count cache.Count) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.counts == nil {
		s.counts = map[string]map[string]cache.Count{}
	}
	if s.counts[subject] == nil {
		s.counts[subject] = map[string]cache.Count{}
	}
	s.counts[subject][name] = count
}

// RestoreCounts implements [cache.MeterHost].
func (s *Store) RestoreCounts(ctx context.Context, subject string) (map[string]cache.Count, error) {
	spends, err := s.Restore(ctx, subject)
	if err != nil {
		return nil, err
	}
	counts := map[string]cache.Count{}
	for name, spend := range spends {
		counts[name] = cache.CountOf(spend)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.Copy(counts, s.counts[subject])
	return counts, nil
}
