package ledger

import (
	"context"
	"time"

	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/store"
)

// Rewriting a key's totals and bucket costs the same for one request as for a
// thousand. So where the store has a journal, the tallies of quiet keys are
// appended to it, and folded many flushes at a time.
const (
	// minQuiet is the fewest quiet keys that are worth the journal's own costs.
	minQuiet = 100

	// maxQuietRequests is the most that a quiet key makes between two flushes.
	// A busier one is cheap for each request anyway, and is judged at once.
	maxQuietRequests = 32

	// maxDeltaSpan bounds the age of the requests in a delta, so that a reader of
	// the request log knows which deltas can hold a given time.
	maxDeltaSpan = 2 * time.Minute

	// foldAfter is the age at which deltas are folded. Detection sees a quiet
	// key's requests that much later.
	foldAfter = 45 * time.Second

	// stalledAfter is the age that shows that folding does not keep up. No more
	// is put off then, so that what readers must add stays bounded.
	stalledAfter = 3 * time.Minute
)

// isQuiet reports whether a tally's log tells all that it counted, in few records.
// Refusals are never put off, since they lead to audit entries. Nor are indirect
// requests, which a fold would show to the detector.
func (t *tally) isQuiet() bool {
	whollyLogged := t.shedLog == 0 && t.logged > 0
	ordinary := !t.regenerated && !t.indirect && t.counts().Refused == 0
	return whollyLogged && t.logged <= maxQuietRequests && ordinary
}

// mayPutOff reports whether a flush of so many keys may use the journal.
func (l *Ledger) mayPutOff(ctx context.Context, keys int) bool {
	// A fold needs the addresses for detection, and could only get them from the store.
	lacksAddresses := l.cfg.OmitAddresses && l.cfg.Detection != nil
	if l.journal == nil || keys < minQuiet || l.cfg.LogBuffer == 0 || lacksAddresses {
		return false
	}
	state, err := l.journalState(ctx)
	if err != nil {
		return false // writing directly is always right, and will report a store that is down
	}
	stalled := len(state.Parts) > 0 && state.Parts[0].Age > stalledAfter
	return !state.EarlierWriters && !stalled
}

func (l *Ledger) journalState(ctx context.Context) (store.JournalState, error) {
	ctx, cancel := context.WithTimeout(ctx, batchTimeout)
	defer cancel()
	return l.journal.JournalState(ctx)
}

// putOff makes a batch that appends the quiet tallies to the journal, and
// returns the other tallies. The batch is nil if too few are quiet.
func (l *Ledger) putOff(tallies []*tally) (b *batch, rest []*tally) {
	number := l.nextBatch()
	id := l.deltaIDs + number
	now := l.cfg.Now()
	b = new(batch)
	deltas := make([]store.Delta, 0, len(tallies))
	var scratch rollup.Delta
	for _, t := range tallies {
		scratch = rollup.Delta{ID: id, Requests: scratch.Requests[:0]}
		if t.isQuiet() && l.fillDelta(&scratch, t, now) {
			b.tallies = append(b.tallies, t)
			deltas = append(deltas, scratch.Seal(l.cfg.Ring, t.key.KeyID))
		} else {
			rest = append(rest, t)
		}
	}
	if len(deltas) < minQuiet {
		return nil, tallies
	}
	b.send = func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, batchTimeout)
		defer cancel()
		l.appends.Add(1) // also if the answer is lost
		return l.journal.AppendDeltas(ctx, l.writer, number, deltas)
	}
	return b, rest
}

// fillDelta describes a quiet tally in d. It reports false if one of the
// requests must not wait for a fold.
func (l *Ledger) fillDelta(d *rollup.Delta, t *tally, now time.Time) bool {
	d.Generation = t.generation
	d.Spends = t.spends
	for i := range t.hours {
		if h := &t.hours[i]; len(h.units) > 0 {
			d.Units = append(d.Units, rollup.HourUnits{Start: h.start, Units: h.units})
		}
	}
	for r := range t.log.all() {
		recent := !r.Time.After(now) && now.Sub(r.Time) < maxDeltaSpan
		// The node that folds may have no list of bad addresses, so evidence from
		// this one's is acted on now.
		if !recent || l.reputation(r.Addr) > 0 {
			return false
		}
		at := l.locate(source{addr: r.Addr, country: r.Country})
		d.Requests = append(d.Requests, rollup.DeltaRequest{
			Request:     l.logRecord(r, at),
			Region:      at.region,
			Features:    string(r.Features),
			AllowListed: r.AllowListed,
		})
	}
	return true
}
