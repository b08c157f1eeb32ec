package ledger

import (
	"context"
	"time"

	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/store"
)

// FoldAll folds all deltas that were pending before the call, whichever node
// appended them.
func (l *Ledger) FoldAll(ctx context.Context) error {
	if l.journal == nil {
		return nil
	}
	appends := l.appends.Load()
	appending := l.pending.Load() != nil
	state, err := l.journalState(ctx)
	if err != nil {
		return err
	}
	for _, part := range state.Parts {
		if err := l.foldPart(ctx, part.Name); err != nil {
			return err
		}
	}
	if !appending {
		l.appendsFolded.Store(appends)
	}
	return nil
}

// FoldOwn is FoldAll, if any of this node's deltas may be pending.
func (l *Ledger) FoldOwn(ctx context.Context) error {
	if l.appends.Load() == l.appendsFolded.Load() {
		return nil
	}
	return l.FoldAll(ctx)
}

// FoldDue folds the parts that have waited long enough, if any of this node's
// deltas may be pending. It starts no further part once its time is spent, so
// that the next flush is not late.
func (l *Ledger) FoldDue(ctx context.Context, allowed time.Duration) error {
	appends := l.appends.Load()
	if appends == l.appendsFolded.Load() {
		return nil
	}
	began := time.Now()
	appending := l.pending.Load() != nil
	state, err := l.journalState(ctx)
	if err != nil {
		return err
	}
	if len(state.Parts) == 0 && !appending {
		l.appendsFolded.Store(appends)
	}
	for _, part := range state.Parts {
		// An earlier release sees only what is folded. A negative age shows that
		// the store's clock was set back, and says nothing of the true one.
		due := state.EarlierWriters || part.Age >= foldAfter || part.Age < 0
		if !due {
			continue
		}
		if err := l.foldPart(ctx, part.Name); err != nil {
			return err
		}
		if time.Since(began) > allowed {
			break
		}
	}
	return nil
}

func (l *Ledger) foldPart(ctx context.Context, part string) error {
	for {
		more, err := l.foldSome(ctx, part)
		if err != nil || !more {
			return err
		}
	}
}

// foldSome holds the ledger's turn for one transaction only, since a request may
// be waiting for a flush.
func (l *Ledger) foldSome(ctx context.Context, part string) (more bool, err error) {
	if err := l.turn.Acquire(ctx, 1); err != nil {
		return false, err
	}
	defer l.turn.Release(1)
	ctx, cancel := context.WithTimeout(ctx, batchTimeout)
	defer cancel()

	var findings []Finding
	more, err = l.journal.FoldDeltas(ctx, part, func(deltas []store.Delta) (store.UsageScope, store.UsageEdit) {
		updates := l.updatesToFold(deltas)
		return scopeOf(updates), l.editWith(updates, &findings)
	})
	// After an error the fold may have been applied, and would not find this again.
	l.announce(findings)
	return more, err
}

// updatesToFold sums deltas by key. Like merge, it logs what it cannot read and
// goes on, or one delta would stop all of its part.
func (l *Ledger) updatesToFold(deltas []store.Delta) map[string]*update {
	updates := map[string]*update{}
	now := l.cfg.Now()
	var unreadable error
	for i := range deltas {
		stored := &deltas[i]
		d, err := rollup.DecodeDelta(stored)
		if err != nil {
			unreadable = err
			continue
		}
		u := updateOf(updates, stored.KeyID)
		u.addToBuckets(d)
		for _, s := range d.Spends {
			u.spends.AddAt(now, s.SharedTier, s.Name, s.Count)
		}
		if d.Generation > u.generation {
			u.generation = d.Generation
			u.samples = nil // they are of an earlier secret
		}

		err = d.Open(l.cfg.Ring, stored)
		if at := stored.Time.UnixMicro(); at >= u.lastUsed {
			u.lastUsed = at
			u.lastAddr = d.Last().Addr
		}
		presentSecret := d.Generation == u.generation || d.Generation == 0
		if err != nil {
			unreadable = err
		} else if presentSecret && l.cfg.Detection != nil {
			l.addSamples(u, d)
		}
	}
	if unreadable != nil {
		l.cfg.Logger.Error("apikey: some recent usage cannot be read in full; what could be read was counted", "error", unreadable)
	}
	return updates
}

func updateOf(updates map[string]*update, keyID string) *update {
	u := updates[keyID]
	if u == nil {
		u = &update{key: &Key{KeyID: keyID}}
		updates[keyID] = u
	}
	return u
}

// addToBuckets adds the public part of a delta to the update's hours.
func (u *update) addToBuckets(d *rollup.Delta) {
	for i := range d.Requests {
		r := &d.Requests[i]
		b := u.bucket(r.Time.Truncate(time.Hour).Unix())
		counts := store.Counts{Requests: 1, Micros: r.Micros, BytesIn: r.BytesIn, BytesOut: r.BytesOut}
		if rollup.Failure(r.Status) {
			counts.Failed = 1
		}
		b.counts.Add(counts)
		b.latency = append(b.latency, rollup.BinOf(r.Micros))
		b.addAdmitted(r.Endpoint, r.Status, Features(r.Features), cellCounts{count: 1, micros: r.Micros, cost: r.Cost})
		b.addPlace(place{country: r.Country, region: r.Region}, 1)
	}
	for _, hour := range d.Units {
		u.bucket(hour.Start).addUnits(hour.Units)
	}
}

// bucket finds or adds the hour that starts at a Unix second.
func (u *update) bucket(start int64) *bucketUpdate {
	for i := range u.buckets {
		if u.buckets[i].start == start {
			return &u.buckets[i]
		}
	}
	u.buckets = append(u.buckets, bucketUpdate{start: start})
	return &u.buckets[len(u.buckets)-1]
}

// addSamples gives the detector one sample for each source in a delta, as the
// flush would have.
func (l *Ledger) addSamples(u *update, d *rollup.Delta) {
	var sources table[source, sourceCounts]
	for i := range d.Requests {
		r := &d.Requests[i]
		from := source{addr: r.Addr, country: r.Country}
		counts := sources.find(&from)
		if counts == nil {
			counts = sources.add(new(from))
		}
		counts.record(&Record{Status: r.Status, AllowListed: r.AllowListed}, r.Time.UnixMicro())
	}
	for _, s := range sources.rows {
		u.samples = append(u.samples, l.sample(s.key.addr, s.key.country, s.value))
	}
}
