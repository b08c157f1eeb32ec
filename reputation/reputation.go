// Package reputation rates IP addresses by whether they are on a block list.
// Give a [List] to a service as Config.Security.Reputation.
//
// The rating only adds to a key's risk score. It refuses no request by itself.
package reputation

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/apikey/apikey"
)

// List is an [apikey.Reputation] over a set of CIDR ranges. A look-up is a
// binary search that takes no lock. Make one with [New]; it is safe for
// concurrent use.
type List struct {
	risk   float64
	ranges atomic.Pointer[[]netip.Prefix] // sorted, and none overlaps another
}

var _ apikey.Reputation = (*List)(nil)

// Option configures [New].
type Option func(*config) error

type config struct{ risk float64 }

// WithRisk sets the risk of a listed address, above 0 and at most 1. The
// default is 1. Lower it for a list that honest clients are on too: below 0.5,
// a listing is not evidence enough to stop a key.
func WithRisk(risk float64) Option {
	return func(c *config) error {
		if risk > 0 && risk <= 1 {
			c.risk = risk
			return nil
		}
		return fmt.Errorf("reputation: WithRisk needs more than 0 and at most 1, not %v", risk)
	}
}

// New returns a List of the ranges, which may overlap and may be none.
func New(ranges []netip.Prefix, opts ...Option) (*List, error) {
	cfg := config{risk: 1}
	var err error
	for _, opt := range opts {
		err = errors.Join(err, opt(&cfg))
	}
	l := &List{risk: cfg.risk}
	if err := errors.Join(err, l.Replace(ranges)); err != nil {
		return nil, err
	}
	return l, nil
}

// Replace swaps all of the ranges at once. If one is invalid, nothing changes.
func (l *List) Replace(ranges []netip.Prefix) error {
	const mappedBits = 96
	sorted := make([]netip.Prefix, len(ranges))
	for i, p := range ranges {
		if !p.IsValid() {
			return fmt.Errorf("reputation: ranges[%d] is not a valid range", i)
		}
		if p.Addr().Is4In6() && p.Bits() >= mappedBits {
			p = netip.PrefixFrom(p.Addr().Unmap(), p.Bits()-mappedBits)
		}
		sorted[i] = p.Masked()
	}
	slices.SortFunc(sorted, netip.Prefix.Compare)

	// Ranges overlap only by nesting, and the widest sorts first.
	outermost := sorted[:0]
	for _, p := range sorted {
		if n := len(outermost); n == 0 || !outermost[n-1].Contains(p.Addr()) {
			outermost = append(outermost, p)
		}
	}
	l.ranges.Store(&outermost)
	return nil
}

// Risk returns the List's risk if addr is in one of its ranges, and 0 if not.
func (l *List) Risk(addr netip.Addr) float64 {
	ranges := *l.ranges.Load()
	addr = addr.Unmap().WithZone("")
	i, startsRange := slices.BinarySearchFunc(ranges, addr, func(p netip.Prefix, a netip.Addr) int { return p.Addr().Compare(a) })
	inPrevious := i > 0 && ranges[i-1].Contains(addr)
	if startsRange || inPrevious {
		return l.risk
	}
	return 0
}
