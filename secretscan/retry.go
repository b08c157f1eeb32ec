package secretscan

import (
	"context"
	"slices"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/middleware"
)

// A report may never be sent again, so one that fails for a reason that can pass
// is kept and tried again. Its signature may be unchecked, and so it may come
// from anyone: it is believed no sooner for being kept, and the memory is bounded.
const (
	// retryPause lets GitHubKeys fetch again between two tries.
	retryPause = fetchPause
	keptFor    = 24 * time.Hour

	// keptBytes is the room for all kept reports. Each counts as at least
	// leastReportBytes, which bounds their number too.
	keptBytes        = 16 << 20
	leastReportBytes = 16 << 10
)

// keepIfHopeful arranges further tries of a report, if they may go better.
func (h *Handler) keepIfHopeful(rep *report, problem *middleware.Problem) {
	// GitHub may have published the key since the list was fetched, which is
	// done only once a minute. By the next try, a newer list will tell.
	_, fetched := h.keys.(*githubKeys)
	keyMayBeNew := fetched && problem == &unknownKey

	hopeful := problem == &unavailable || keyMayBeNew
	if !hopeful || len(rep.matches()) == 0 {
		return
	}
	if !h.room.TryAcquire(rep.size()) {
		h.logDropped("too many reports wait to be tried again")
		return
	}
	h.retryLater(rep, time.Now().Add(keptFor))
}

func (r *report) size() int64 {
	return int64(max(leastReportBytes, len(r.identifier)+len(r.signature)+len(r.body)))
}

// retryLater tries a kept report after a pause, and frees its room when no
// further try follows.
func (h *Handler) retryLater(rep *report, giveUpAt time.Time) {
	time.AfterFunc(retryPause, func() {
		if h.serviceClosed() || time.Now().After(giveUpAt) {
			h.room.Release(rep.size())
			h.logDropped("it could not be handled in time")
			return
		}
		if _, problem := h.handle(context.Background(), rep); problem == &unavailable {
			h.retryLater(rep, giveUpAt)
			return
		}
		h.room.Release(rep.size())
	})
}

func (h *Handler) logDropped(why string) {
	h.logDrops.Do(func() {
		h.logger.Error("secretscan: a report was dropped, and leaked keys may still work", "reason", why)
	})
}

func (h *Handler) serviceClosed() bool {
	return slices.ContainsFunc(h.svc.Health().Degraded, func(d apikey.Degradation) bool { return d.Part == apikey.PartService })
}
