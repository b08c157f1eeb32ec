// Package hosttest stands in for a Service in the tests of a cache.
package hosttest

import (
	"context"
	"maps"
	"sync"

	"github.com/apikey/apikey/cache"
)

// Store is stored usage. It is safe for concurrent use, and the zero value is
// empty.
type Store struct {
	mu       sync.Mutex
	spends   map[string]map[string]cache.Spend
	counts   map[string]map[string]cache.Count
	err      error
	restores int
}

// Add records spend on one of a subject's quotas.
func (s *Store) Add(subject, name string, spend cache.Spend) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.spends == nil {
		s.spends = map[string]map[string]cache.Spend{}
	}
	if s.spends[subject] == nil {
		s.spends[subject] = map[string]cache.Spend{}
	}
	spend.Add(s.spends[subject][name])
	s.spends[subject][name] = spend
}

// Fail makes Restore return err, or work again if err is nil.
func (s *Store) Fail(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.err = err
}

// Restore implements part of [cache.Host].
func (s *Store) Restore(_ context.Context, subject string) (map[string]cache.Spend, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.restores++
	if s.err != nil {
		return nil, s.err
	}
	return maps.Clone(s.spends[subject]), nil
}

// Restores returns how often Restore has been called.
func (s *Store) Restores() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.restores
}

// Host implements [cache.Host].
type Host struct {
	*Store

	// Noticed holds a value if a notice has come since the last was received.
	Noticed chan struct{}
}

// NewHost returns a host that restores from s.
func (s *Store) NewHost() *Host { return &Host{Store: s, Noticed: make(chan struct{}, 1)} }

// Notice implements [cache.Host].
func (h *Host) Notice() {
	select {
	case h.Noticed <- struct{}{}:
	default:
	}
}
