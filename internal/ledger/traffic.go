package ledger

import (
	"context"
	"crypto/rand"
	"time"

	"github.com/apikey/apikey/store"
)

// traffic is this node's part in the whole service's requests, by the hour. It
// is stored as running totals, so that a write can be repeated. The ledger's
// turn guards it.
type traffic struct {
	hours map[int64]*trafficHour // by their start, in Unix seconds
}

// trafficHour needs no write while its counts equal those that are stored.
type trafficHour struct {
	part   store.TrafficPart
	stored store.Counts
}

// add counts a tally that was taken.
func (tr *traffic) add(t *tally) {
	if tr.hours == nil {
		tr.hours = map[int64]*trafficHour{}
	}
	for i := range t.hours {
		start := t.hours[i].start
		h := tr.hours[start]
		if h == nil {
			// The ID is new each time, so an hour that was dropped from memory and
			// gets more requests does not replace what it stored before.
			h = &trafficHour{part: store.TrafficPart{Start: time.Unix(start, 0).UTC(), ID: rand.Text()}}
			tr.hours[start] = h
		}
		h.part.Add(t.hours[i].counts())
	}
}

// unstored returns the parts that need a write. It drops the other hours, once
// they are over.
func (tr *traffic) unstored(now time.Time) []store.TrafficPart {
	var parts []store.TrafficPart
	for start, h := range tr.hours {
		switch {
		case h.part.Counts != h.stored:
			parts = append(parts, h.part)
		case now.Sub(h.part.Start) > 2*time.Hour:
			delete(tr.hours, start)
		}
	}
	return parts
}

// countTraffic adds a tally to the service's traffic, if the store keeps that.
func (l *Ledger) countTraffic(t *tally) {
	if _, ok := l.cfg.Store.(store.Traffic); ok {
		l.traffic.add(t)
	}
}

// writeTraffic stores what countTraffic has added. What fails is sent again by
// the next call.
func (l *Ledger) writeTraffic(ctx context.Context) error {
	keeper, ok := l.cfg.Store.(store.Traffic)
	parts := l.traffic.unstored(l.cfg.Now())
	if !ok || len(parts) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, batchTimeout)
	defer cancel()
	if err := keeper.PutTraffic(ctx, parts); err != nil {
		return err
	}
	for _, h := range l.traffic.hours {
		h.stored = h.part.Counts
	}
	return nil
}
