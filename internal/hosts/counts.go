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
