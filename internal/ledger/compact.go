package ledger

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/store"
)

// Compact folds up to limit hourly buckets that start before cutoff into their
// UTC days, and reports whether more may be left.
func Compact(ctx context.Context, usage store.Usage, cutoff time.Time, limit int) (more bool, err error) {
	old, err := usage.Buckets(ctx, store.BucketFilter{To: cutoff, HourlyOnly: true, OmitData: true, Limit: limit})
	if err != nil || len(old) == 0 {
		return false, err
	}
	keys := map[string]bool{}
	ids := map[store.BucketID]bool{}
	for _, b := range old {
		keys[b.KeyID] = true
		ids[b.BucketID] = true
		ids[dayOf(b.BucketID)] = true
	}
	scope := store.UsageScope{KeyIDs: slices.Sorted(maps.Keys(keys)), Buckets: slices.Collect(maps.Keys(ids))}
	err = usage.EditUsage(ctx, scope, func(_ []store.Totals, buckets []store.Bucket) (store.UsageWrite, error) {
		return foldIntoDays(buckets)
	})
	return len(old) == limit, err
}

func dayOf(id store.BucketID) store.BucketID {
	start, _ := cache.Day.Bounds(id.Start)
	return store.BucketID{KeyID: id.KeyID, Start: start, Daily: true}
}

// foldIntoDays replaces hourly buckets with their days, added to those days
// that are among the buckets.
func foldIntoDays(buckets []store.Bucket) (store.UsageWrite, error) {
	type day struct {
		counts store.Counts
		detail rollup.Detail
	}
	var write store.UsageWrite
	days := map[store.BucketID]*day{}
	for _, b := range buckets {
		id := dayOf(b.BucketID)
		if days[id] == nil {
			days[id] = new(day)
		}
		days[id].counts.Add(b.Counts)
		if err := days[id].detail.Merge(b.Data); err != nil {
			return write, err
		}
		if !b.Daily {
			write.DeleteBuckets = append(write.DeleteBuckets, b.BucketID)
		}
	}
	for id, d := range days {
		write.Buckets = append(write.Buckets, store.Bucket{BucketID: id, Counts: d.counts, Data: d.detail.Encode()})
	}
	return write, nil
}
