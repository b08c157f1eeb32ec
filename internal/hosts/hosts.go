// Package hosts keeps the services that are attached to a cache, and runs the
// cache's background work for as long as there is one.
package hosts

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/apikey/apikey/cache"
)

var errNoHost = errors.New("the cache is not attached to a service")

// Set is safe for concurrent use. The zero value is empty.
type Set struct {
	mu    sync.Mutex // orders attaching and detaching
	hosts atomic.Pointer[[]*cache.Host]
	stop  func(context.Context) error
}

// Attach adds host. It calls start for the first host, and the detach of the
// last one calls what start returned.
func (s *Set) Attach(host cache.Host, start func() (stop func(context.Context) error)) (detach func(context.Context) error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	hosts := append(slices.Clone(s.list()), &host)
	s.hosts.Store(&hosts)
	if len(hosts) == 1 {
		s.stop = start()
	}
	return func(ctx context.Context) (err error) {
		s.mu.Lock()
		defer s.mu.Unlock()
		rest := slices.DeleteFunc(slices.Clone(s.list()), func(h *cache.Host) bool { return h == &host })
		if len(rest) == 0 && s.stop != nil {
			err, s.stop = s.stop(ctx), nil
		}
		s.hosts.Store(&rest)
		return err
	}
}

func (s *Set) list() []*cache.Host {
	if hosts := s.hosts.Load(); hosts != nil {
		return *hosts
	}
	return nil
}

// Notice tells every host.
func (s *Set) Notice() {
	for _, host := range s.list() {
		(*host).Notice()
	}
}

// last returns the host that attached last, or nil.
func (s *Set) last() cache.Host {
	if hosts := s.list(); len(hosts) > 0 {
		return *hosts[len(hosts)-1]
	}
	return nil
}

// Logger returns the logger of the host that attached last. If that host has
// none, it returns one that discards.
func (s *Set) Logger() *slog.Logger {
	if host, ok := s.last().(cache.LoggingHost); ok {
		return host.Logger()
	}
	return slog.New(slog.DiscardHandler)
}
