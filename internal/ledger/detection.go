package ledger

import (
	"bytes"
	"net/netip"
	"time"

	"github.com/apikey/apikey/internal/detect"
)

// Finding is what a flush noticed about a key.
type Finding struct {
	KeyID, UserID string
	Generation    int64
	Refusals      map[string]int64
	Indicators    []detect.Indicator
}

// sourceCounts sums the requests that one key made from one source. The lock
// of the key's tally guards it.
type sourceCounts struct {
	admitted           int64 // also the figure that reports give for a country
	requests, failures int64
	limited            int64 // refused by our own limits
	first, last        int64 // Unix microseconds
	allowListed        bool
}

// record counts a request that was made at the given Unix microsecond.
func (s *sourceCounts) record(r *Record, at int64) {
	if s.requests == 0 || at < s.first {
		s.first = at
	}
	s.last = max(s.last, at)
	s.requests++
	s.allowListed = s.allowListed || r.AllowListed
	if r.Refusal == "" {
		s.admitted++
	}
	switch {
	case r.ForRate:
		s.limited++
	case r.Status >= 400 && r.Status < 500: // server errors are the application's fault
		s.failures++
	}
}

// sample describes the traffic from one source to the detector, all but its reputation.
func (l *Ledger) sample(addr netip.Addr, country string, counts sourceCounts) detect.Sample {
	now := l.cfg.Now().UnixMicro() // a later time would blind the detector until it came
	return detect.Sample{
		Addr:        addr,
		Country:     country,
		Requests:    counts.requests,
		Failures:    counts.failures,
		Limited:     counts.limited,
		AllowListed: counts.allowListed,
		First:       time.UnixMicro(min(counts.first, now)),
		Last:        time.UnixMicro(min(counts.last, now)),
	}
}

// reputation may be slow, and is never called inside the store's transaction.
func (l *Ledger) reputation(addr netip.Addr) (risk float64) {
	if l.cfg.Detection != nil && l.cfg.Reputation != nil && addr.IsValid() {
		l.survive("Reputation", func() { risk = l.cfg.Reputation(addr) })
	}
	return risk
}

// observation is what one batch tells the detector about one key.
type observation struct {
	samples     []detect.Sample // empty unless all of them are of the present secret
	regenerated bool            // the stored profile was last used with an earlier secret
}

// observe adds an observation to a key's stored profile. It runs inside the
// store's transaction, and may run again for the same batch.
func (l *Ledger) observe(stored []byte, seen observation) (updated []byte, found []detect.Indicator, err error) {
	judge := &l.detection.judge
	judge.Policy = *l.cfg.Detection
	updated, found, err = judge.Update(stored, seen.samples, seen.regenerated)
	return bytes.Clone(updated), found, err // the judge reuses the memory of updated
}

// detectionState is what detection keeps between keys. The ledger's turn guards it.
type detectionState struct {
	judge detect.Judge
}
