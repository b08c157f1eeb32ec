package hosts

import (
	"context"

	"github.com/apikey/apikey/cache"
)

// RestoreCounts asks the host that attached last for all windows, or for those
// that it knows if it is no [cache.MeterHost].
func (s *Set) RestoreCounts(ctx context.Context, subject string) (map[string]cache.Count, error) {
	hosts := s.list()
	if len(hosts) == 0 {
		return nil, errNoHost
	}
	host := *hosts[len(hosts)-1]
	if meterHost, ok := host.(cache.MeterHost); ok {
		return meterHost.RestoreCounts(ctx, subject)
	}
	spends, err := host.Restore(ctx, subject)
	if err != nil {
		return nil, err
	}
	counts := make(map[string]cache.Count, len(spends))
	for name, spend := range spends {
		counts[name] = cache.CountOf(spend)
	}
	return counts, nil
}

// ReadyHost is a host that has some subjects' stored usage in memory.
type ReadyHost interface {
	// ReadyCounts is [cache.MeterHost.RestoreCounts] without a wait. It reports false
	// if the store would have to be read.
	ReadyCounts(subject string) (counts map[string]cache.Count, ok bool)
}

// ReadyCounts asks the host that attached last, if it is a [ReadyHost].
func (s *Set) ReadyCounts(subject string) (counts map[string]cache.Count, ok bool) {
	if hosts := s.list(); len(hosts) > 0 {
		if host, ok := (*hosts[len(hosts)-1]).(ReadyHost); ok {
			return host.ReadyCounts(subject)
		}
	}
	return nil, false
}
