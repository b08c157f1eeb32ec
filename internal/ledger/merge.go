package ledger

import (
	"github.com/apikey/apikey/internal/detect"
	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/store"
)

// merge adds a batch to what the store holds. Keys that were deleted have no
// totals, and their usage is dropped.
//
// A stored value that cannot be read is logged and left as it is. Failing the
// batch for it would stop the usage of every key.
func (l *Ledger) merge(b *batch, totals []store.Totals, buckets []store.Bucket) (store.UsageWrite, []Finding) {
	type slot struct {
		keyID string
		start int64
	}
	stored := make(map[slot]*store.Bucket, len(buckets))
	for i := range buckets {
		stored[slot{buckets[i].KeyID, buckets[i].Start.Unix()}] = &buckets[i]
	}

	write := store.UsageWrite{Totals: make([]store.Totals, 0, len(totals)), Buckets: make([]store.Bucket, 0, len(b.scope.Buckets))}
	var findings []Finding
	var detail rollup.Detail
	var unreadable error
	for _, old := range totals {
		e := b.entries[old.KeyID]
		indicators, err := l.mergeTotals(&old, e)
		if err != nil {
			unreadable = err
		}
		write.Totals = append(write.Totals, old)
		write.Requests = append(write.Requests, e.requests...)
		for i := range e.hours {
			bucket := store.Bucket{BucketID: e.bucketID(i)}
			if old := stored[slot{e.account.KeyID, e.hours[i].start}]; old != nil {
				bucket = *old
			}
			if err := mergeBucket(&bucket, e, i, &detail); err != nil {
				unreadable = err
			}
			write.Buckets = append(write.Buckets, bucket)
		}
		if len(indicators) > 0 || len(e.refusals) > 0 {
			findings = append(findings, Finding{e.account.KeyID, e.account.UserID, e.generation, e.refusals, indicators})
		}
	}
	if unreadable != nil {
		l.cfg.Logger.Error("apikey: some stored usage detail cannot be read and was not updated; hourly counts were", "error", unreadable)
	}
	return write, findings
}

func mergeBucket(bucket *store.Bucket, e *entry, hour int, detail *rollup.Detail) error {
	bucket.Add(e.hours[hour].counts())
	detail.Reset()
	if err := detail.Merge(bucket.Data); err != nil {
		return err
	}
	detail.AddLatency(e.hours[hour].latency.Histogram()...)
	for _, row := range e.rows[hour] {
		detail.Add(row.Label, row.Stat)
	}
	bucket.Data = detail.Encode()
	return nil
}

func (l *Ledger) mergeTotals(stored *store.Totals, e *entry) ([]detect.Indicator, error) {
	t, err := rollup.DecodeTotals(*stored)
	if err != nil {
		return nil, err
	}
	counts := e.counts()
	t.Requests += counts.Requests
	t.Failed += counts.Failed
	latest := e.lastUsed > 0 && e.lastUsed >= t.LastUsed
	t.LastUsed = max(t.LastUsed, e.lastUsed)
	for _, s := range e.spends {
		t.Spends.Add(s.Pool, s.Name, s.Spend)
	}
	regenerated := e.generation > t.Generation
	if regenerated {
		t.Generation, t.Attempts = e.generation, 0
	}
	// Usage of an earlier secret must not count against the present one.
	current := e.generation == t.Generation || e.generation == 0
	if current {
		t.Attempts += e.attempts
	}
	stored.Data = t.Encode()

	habits, err := rollup.OpenHabits(l.cfg.Ring, *stored)
	if err != nil {
		return nil, err
	}
	if latest {
		habits.LastAddr = e.lastAddr
	}
	habits.LastAddr = l.storedAddr(habits.LastAddr)
	var indicators []detect.Indicator
	if l.cfg.Detection != nil {
		seen := observation{key: e.account, regenerated: regenerated}
		if current && !e.regenerated {
			seen.samples = e.samples
		}
		habits.Profile, indicators, err = l.observe(habits.Profile, seen)
		if err != nil {
			return nil, err
		}
	}
	stored.Private = habits.Seal(l.cfg.Ring, e.account.KeyID)
	return indicators, nil
}
