package ledger

import (
	"time"

	"github.com/apikey/apikey/internal/detect"
	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/store"
)

// hourID names an hourly bucket. Unlike a store.BucketID it holds no time.Time,
// whose equality depends on its location.
type hourID struct {
	keyID string
	start int64 // Unix seconds
}

// merge adds updates, by key ID, to what the store holds. Keys that were
// deleted have no totals, and their usage is dropped.
//
// A stored value that cannot be read is logged and left as it is. Failing the
// batch for it would stop the usage of every key.
func (l *Ledger) merge(updates map[string]*update, totals []store.Totals, buckets []store.Bucket) (store.UsageWrite, []Finding) {
	stored := make(map[hourID]*store.Bucket, len(buckets))
	for i := range buckets {
		stored[hourID{buckets[i].KeyID, buckets[i].Start.Unix()}] = &buckets[i]
	}
	write := store.UsageWrite{
		Totals:  make([]store.Totals, 0, len(totals)),
		Buckets: make([]store.Bucket, 0, len(totals)),
	}
	var findings []Finding
	var scratch rollup.Detail
	var unreadable error
	now := l.cfg.Now()

	for _, keyTotals := range totals {
		u := updates[keyTotals.KeyID]
		indicators, err := l.mergeTotals(&keyTotals, u, now)
		if err != nil {
			unreadable = err
		}
		write.Totals = append(write.Totals, keyTotals)
		write.Requests = append(write.Requests, u.requests...)

		for i := range u.buckets {
			added := &u.buckets[i]
			bucket := store.Bucket{BucketID: u.bucketID(added)}
			if old := stored[hourID{u.key.KeyID, added.start}]; old != nil {
				bucket = *old
			}
			if err := added.mergeInto(&bucket, &scratch); err != nil {
				unreadable = err
			}
			write.Buckets = append(write.Buckets, bucket)
		}

		if len(indicators) > 0 || len(u.refusals) > 0 {
			findings = append(findings, Finding{
				KeyID:      u.key.KeyID,
				UserID:     u.key.UserID,
				Generation: u.generation,
				Refusals:   u.refusals,
				Indicators: indicators,
			})
		}
	}
	if unreadable != nil {
		l.cfg.Logger.Error("apikey: some stored usage detail cannot be read and was not updated; hourly counts were", "error", unreadable)
	}
	return write, findings
}

// mergeInto adds b to a stored bucket. The counts are added even if it fails.
func (b *bucketUpdate) mergeInto(bucket *store.Bucket, scratch *rollup.Detail) error {
	bucket.Add(b.counts)
	scratch.Reset()
	if err := scratch.Merge(bucket.Data); err != nil {
		return err
	}
	scratch.AddLatency(b.latency...)
	for _, row := range b.rows {
		scratch.Add(row.Label, row.Stat)
	}
	bucket.Data = scratch.Encode()
	return nil
}

// mergeTotals adds an update to a key's stored totals, and returns what the
// detector made of it.
func (l *Ledger) mergeTotals(stored *store.Totals, u *update, now time.Time) ([]detect.Indicator, error) {
	totals, err := rollup.DecodeTotals(*stored)
	if err != nil {
		return nil, err
	}
	counts := u.counts()
	totals.Requests += counts.Requests
	totals.Failed += counts.Failed
	for _, s := range u.spends {
		totals.Spends.AddAt(now, s.SharedTier, s.Name, s.Count)
	}
	latest := noteUse(&totals, u.lastUsed, now)

	seen := observation{regenerated: u.generation > totals.Generation}
	if seen.regenerated {
		totals.Generation = u.generation
		totals.Attempts = 0
	}
	// Usage of an earlier secret must not count against the present one.
	presentSecret := u.generation == totals.Generation || u.generation == 0
	if presentSecret {
		totals.Attempts += u.attempts
		seen.samples = u.samples
	}
	stored.Data = totals.Encode()

	habits, err := rollup.OpenHabits(l.cfg.Ring, *stored)
	if err != nil {
		return nil, err
	}
	if latest {
		habits.LastAddr = u.lastAddr
	}
	habits.LastAddr = l.storedAddr(habits.LastAddr)
	var indicators []detect.Indicator
	if l.cfg.Detection != nil {
		habits.Profile, indicators, err = l.observe(habits.Profile, seen)
		if err != nil {
			return nil, err
		}
	}
	stored.Private = habits.Seal(l.cfg.Ring, u.key.KeyID)
	return indicators, nil
}

// noteUse makes a use the key's last, unless a later one is known, and reports
// whether it did. A time from a clock that was ahead would be the last until it
// came, so it gives way if it is stored, and becomes now if it is new.
func noteUse(totals *rollup.Totals, usedAt int64, now time.Time) (latest bool) {
	if usedAt == 0 {
		return false
	}
	if ahead(usedAt, now) {
		usedAt = now.UnixMicro()
	}
	if usedAt < totals.LastUsed && !ahead(totals.LastUsed, now) {
		return false
	}
	totals.LastUsed = usedAt
	return true
}
