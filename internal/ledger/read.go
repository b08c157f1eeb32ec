package ledger

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/internal/seal"
	"github.com/apikey/apikey/store"
)

// Reader reads stored usage, with what is pending in the store's journal added.
// It never writes, and is safe for concurrent use.
type Reader struct {
	usage   store.Usage
	journal store.Journal // nil if the store has none
	ring    seal.Ring
}

// Reader returns a Reader of the ledger's store.
func (l *Ledger) Reader() Reader {
	return Reader{usage: l.cfg.Store, journal: l.journal, ring: l.cfg.Ring}
}

// Buckets is [store.Usage.Buckets], for a filter with keys or a user and no limit.
func (r Reader) Buckets(ctx context.Context, filter store.BucketFilter) ([]store.Bucket, error) {
	buckets, err := r.buckets(ctx, filter)
	return buckets, fault.In("read usage", err)
}

// ByKey groups buckets by their key's ID, and keeps their order.
func ByKey(buckets []store.Bucket) map[string][]store.Bucket {
	byKey := map[string][]store.Bucket{}
	for _, b := range buckets {
		byKey[b.KeyID] = append(byKey[b.KeyID], b)
	}
	return byKey
}

func (r Reader) buckets(ctx context.Context, filter store.BucketFilter) ([]store.Bucket, error) {
	if r.journal == nil {
		return r.usage.Buckets(ctx, filter)
	}
	buckets, pending, err := r.journal.BucketsAndPending(ctx, filter)
	if err != nil {
		return nil, err
	}
	updates, err := updatesWithin(pending, filter.From, filter.To)
	if err != nil {
		return nil, err
	}

	places := map[hourID]int{}
	for i := range buckets {
		if b := &buckets[i]; !b.Daily && updates[b.KeyID] != nil {
			places[hourID{b.KeyID, b.Start.Unix()}] = i
		}
	}
	var scratch rollup.Detail
	for keyID, u := range updates {
		for i := range u.buckets {
			added := &u.buckets[i]
			at, stored := places[hourID{keyID, added.start}]
			if !stored {
				at = len(buckets)
				buckets = append(buckets, store.Bucket{BucketID: u.bucketID(added)})
			}
			if filter.OmitData {
				buckets[at].Add(added.counts)
			} else if err := added.mergeInto(&buckets[at], &scratch); err != nil {
				return nil, err
			}
		}
	}
	slices.SortFunc(buckets, func(a, b store.Bucket) int { return a.Start.Compare(b.Start) })
	return buckets, nil
}

// updatesWithin sums deltas by key, and keeps the hours that start in a range.
func updatesWithin(deltas []store.Delta, from, to time.Time) (map[string]*update, error) {
	updates := map[string]*update{}
	for i := range deltas {
		d, err := rollup.DecodeDelta(&deltas[i])
		if err != nil {
			return nil, err
		}
		updateOf(updates, deltas[i].KeyID).addToBuckets(d)
	}
	for _, u := range updates {
		u.buckets = slices.DeleteFunc(u.buckets, func(b bucketUpdate) bool { return !within(time.Unix(b.start, 0), from, to) })
	}
	return updates, nil
}

// within reports whether t is in a range of a store's filter.
func within(t, from, to time.Time) bool {
	return !t.Before(from) && (to.IsZero() || t.Before(to))
}

// RankKeys is [store.Usage.RankKeys], for a filter with a limit.
func (r Reader) RankKeys(ctx context.Context, filter store.RankFilter) ([]store.KeyCounts, error) {
	if r.journal == nil {
		return r.usage.RankKeys(ctx, filter)
	}
	ranking, pending, err := r.journal.RankingAndPending(ctx, filter)
	if err == nil && len(pending) > 0 {
		// Any key may rise into the first places, so the sums of all are needed.
		unlimited := filter
		unlimited.Limit = 0
		ranking, pending, err = r.journal.RankingAndPending(ctx, unlimited)
	}
	if err != nil {
		return nil, err
	}
	updates, err := updatesWithin(pending, filter.From, filter.To)
	if err != nil {
		return nil, err
	}
	for i := range ranking {
		if u := updates[ranking[i].KeyID]; u != nil {
			ranking[i].Add(u.counts())
			delete(updates, ranking[i].KeyID)
		}
	}
	for keyID, u := range updates {
		ranking = append(ranking, store.KeyCounts{KeyID: keyID, Counts: u.counts()})
	}

	ranking = slices.DeleteFunc(ranking, func(k store.KeyCounts) bool { return ranked(k.Counts, filter.By) == 0 })
	slices.SortFunc(ranking, func(a, b store.KeyCounts) int {
		return cmp.Or(cmp.Compare(ranked(b.Counts, filter.By), ranked(a.Counts, filter.By)), cmp.Compare(a.KeyID, b.KeyID))
	})
	return ranking[:min(len(ranking), filter.Limit)], nil
}

func ranked(c store.Counts, by store.RankBy) int64 {
	switch by {
	case store.ByFailed:
		return c.Failed
	case store.ByRefused:
		return c.Refused
	default:
		return c.Requests
	}
}

// Logged is a record of the request log. Its Time and Seq give its place there.
type Logged struct {
	rollup.Request
	Seq int64
}

func newestFirst(a, b Logged) int {
	return cmp.Or(b.Time.Compare(a.Time), cmp.Compare(b.Seq, a.Seq))
}

// A record in a delta has no Seq from the store. It is made from the delta's ID
// and the record's place in it, and lies above any that a store gives out.
const (
	deltaSeqs = 1 << 62
	placeBits = 8 // enough for maxQuietRequests
)

// Requests is [store.Usage.Requests], for a filter with a limit.
func (r Reader) Requests(ctx context.Context, filter store.RequestFilter) ([]Logged, error) {
	stored, err := r.usage.Requests(ctx, filter)
	if err != nil {
		return nil, err
	}
	found := make([]Logged, len(stored))
	for i := range stored {
		request, err := rollup.OpenRequest(r.ring, stored[i])
		if err != nil {
			return nil, err
		}
		found[i] = Logged{request, stored[i].Seq}
	}
	if r.journal == nil {
		return found, nil
	}
	return r.addJournaled(ctx, found, filter)
}

// addJournaled merges the matching records in a key's deltas into a page. It
// reads deltas from the newest back, until no older one can reach the page.
func (r Reader) addJournaled(ctx context.Context, page []Logged, filter store.RequestFilter) ([]Logged, error) {
	search := store.DeltaFilter{KeyID: filter.KeyID, From: filter.From, Enough: filter.Limit}
	latest := filter.To
	if filter.BeforeSeq != 0 && within(filter.BeforeTime, time.Time{}, filter.To) {
		latest = filter.BeforeTime
	}
	if !latest.IsZero() {
		search.To = latest.Add(maxDeltaSpan) // a delta's time is that of its last request
	}
	for {
		deltas, err := r.journal.Deltas(ctx, search)
		if err != nil {
			return nil, err
		}
		for i := range deltas {
			page, err = r.appendMatches(page, &deltas[i], &filter)
			if err != nil {
				return nil, err
			}
		}
		slices.SortFunc(page, newestFirst)
		page = page[:min(len(page), filter.Limit)]
		if len(deltas) < search.Enough {
			return page, nil
		}
		search.To = deltas[len(deltas)-1].Time
		if len(page) == filter.Limit && !page[len(page)-1].Time.Before(search.To) {
			return page, nil
		}
		search.Enough = max(search.Enough, 500) // the filter matches few, so take longer steps
	}
}

func (r Reader) appendMatches(page []Logged, stored *store.Delta, filter *store.RequestFilter) ([]Logged, error) {
	d, err := rollup.DecodeDelta(stored)
	if err != nil {
		return nil, err
	}
	if err := d.Open(r.ring, stored); err != nil {
		return nil, err
	}
	for i := range d.Requests {
		logged := Logged{d.Requests[i].Request, deltaSeqs | d.ID<<placeBits | int64(i)}
		if matches(&logged, filter) {
			page = append(page, logged)
		}
	}
	return page, nil
}

func matches(r *Logged, f *store.RequestFilter) bool {
	cursor := Logged{rollup.Request{Time: f.BeforeTime}, f.BeforeSeq}
	pastCursor := f.BeforeSeq == 0 || newestFirst(cursor, *r) < 0
	atEndpoint := f.Endpoint == "" || r.Endpoint == f.Endpoint
	hasStatus := r.Status >= f.MinStatus && (f.MaxStatus == 0 || r.Status <= f.MaxStatus)
	return pastCursor && atEndpoint && hasStatus && within(r.Time, f.From, f.To)
}
