package hosts

import (
	"log/slog"

	"github.com/apikey/apikey/cache"
)

// Logger returns the logger of the host that attached last. If that host has
// none, it returns one that discards.
func (s *Set) Logger() *slog.Logger {
	if hosts := s.list(); len(hosts) > 0 {
		if host, ok := (*hosts[len(hosts)-1]).(cache.LoggingHost); ok {
			return host.Logger()
		}
	}
	return slog.New(slog.DiscardHandler)
}
