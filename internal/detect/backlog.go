package detect

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"
)

// Finding is a verdict on a key, with its evidence.
type Finding struct {
	KeyID      string
	Verdict    Verdict
	Indicators []Indicator

	// Generation is the number of the secret that the traffic presented, or 0
	// if the usage named only the key's ID.
	Generation int64
}

// Concerns reports whether f is about the secret that its key has now, given
// that secret's number and the time since it replaced another.
func (f Finding) Concerns(generation int64, sinceRotation time.Duration) bool {
	if f.Generation == 0 {
		// The evidence may be the last secret's for as long as a source lingers.
		return sinceRotation > linger*time.Second
	}
	return f.Generation == generation
}

// ExplainedBy reports whether f is about an unusual location, and the key's
// allow-list names all of its sources. Usage that gave only the key's ID was
// recorded without the allow-list at hand, so its samples could not say so.
func (f Finding) ExplainedBy(allowList []netip.Prefix) bool {
	location, found := f.location()
	if !found || len(allowList) == 0 {
		return false
	}
	unexpected := func(addr netip.Addr) bool { return !AllowListed(allowList, addr) }
	return !slices.ContainsFunc(location.Sources, unexpected)
}

func (f Finding) location() (Indicator, bool) {
	for _, in := range f.Indicators {
		if in.Kind == UnusualLocation {
			return in, true
		}
	}
	return Indicator{}, false
}

// outranks reports whether f is about a newer secret than other, or else graver.
func (f Finding) outranks(other Finding) bool {
	mine, _ := f.location()
	theirs, _ := other.location()
	return cmp.Or(
		cmp.Compare(f.Generation, other.Generation),
		cmp.Compare(f.Verdict, other.Verdict),
		cmp.Compare(Score(f.Indicators), Score(other.Indicators)),
		cmp.Compare(len(mine.Sources), len(theirs.Sources)), // which ExplainedBy needs
	) > 0
}

// Backlog holds findings from the flush that made them until they are acted on,
// which needs the store. The zero value is empty, and it is safe for concurrent use.
type Backlog struct {
	mu    sync.Mutex
	byKey map[string]Finding
}

// Add keeps f, unless a finding that outranks it is waiting for the same key.
// So a thief who calms down while the store fails is still stopped.
func (b *Backlog) Add(f Finding) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if waiting, ok := b.byKey[f.KeyID]; ok && waiting.outranks(f) {
		return
	}
	if b.byKey == nil {
		b.byKey = make(map[string]Finding)
	}
	b.byKey[f.KeyID] = f
}

// Drain passes each waiting finding to act. At the first error it stops, and
// keeps that finding and the rest for the next call. The order is random, so a
// finding that always fails does not hold up the others for ever.
func (b *Backlog) Drain(act func(Finding) error) error {
	b.mu.Lock()
	findings := slices.Collect(maps.Values(b.byKey))
	b.byKey = nil
	b.mu.Unlock()

	for i, f := range findings {
		if err := act(f); err != nil {
			for _, left := range findings[i:] {
				b.Add(left)
			}
			return err
		}
	}
	return nil
}
