//go:build unix

package faultrun

import (
	"context"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/store/postgres"
)

const (
	revocationBound = time.Second

	// settling is the most that a node is given, on a busy machine, to flush or
	// to find that PostgreSQL is back.
	settling = flushInterval + 3*time.Second
)

// history is all that clients know of a run.
type history struct {
	requests   []request // with those that opened streams
	streams    []stream
	accounts   []*account
	purchases  []purchase
	statements []apikey.Statement // as the billing job got them
	faults     []fault
}

// credential is one secret of a key.
type credential struct {
	keyID, secret string
	limit         int64

	// ending is when a call to revoke or rotate it began, and ended when that
	// call succeeded. Each is zero if it did not happen.
	ending, ended time.Duration
	endedOn       *process
}

type request struct {
	*credential
	answer
	node       *process
	sent, done time.Duration
}

// mayHaveRun includes a request whose response was lost.
func (r *request) mayHaveRun() bool { return r.status == http.StatusOK || r.status == 0 }

type faultKind string

const (
	cacheKilled     faultKind = "cache killed"
	cacheStalled    faultKind = "cache stalled"
	postgresKilled  faultKind = "PostgreSQL killed"
	postgresStalled faultKind = "PostgreSQL stalled"
	nodeStopped     faultKind = "node stopped"
	nodeKilled      faultKind = "node killed"
	nodeFrozen      faultKind = "node frozen"
	reportsSlow     faultKind = "reports slow"
)

type fault struct {
	kind     faultKind
	from, to time.Duration
	node     *process
}

func (f fault) onPostgres() bool { return f.kind == postgresKilled || f.kind == postgresStalled }

func (f fault) onCache() bool { return f.kind == cacheKilled || f.kind == cacheStalled }

// unflushedAt reports whether a request may still have been only in memory
// when a fault struck.
func (h *history) unflushedAt(f fault, r *request) bool {
	since := f.from - settling
	for _, earlier := range slices.Backward(h.faults) {
		if (earlier.onPostgres() || earlier.kind == nodeFrozen) && earlier.from <= f.from && earlier.to > since {
			since = min(since, earlier.from-settling)
		}
	}
	return r.done >= since && r.sent <= f.to
}

func (h *history) diedWithNode(r *request) bool {
	return slices.ContainsFunc(h.faults, func(f fault) bool { return f.kind == nodeKilled && f.node == r.node && h.unflushedAt(f, r) })
}

// wipedFromCache reports whether the cache may have lost a request that the store lacked.
func (h *history) wipedFromCache(r *request) bool {
	return slices.ContainsFunc(h.faults, func(f fault) bool {
		return f.kind == cacheKilled && (h.unflushedAt(f, r) || r.sent < f.to && h.diedWithNode(r))
	})
}

// unheardUntil returns the time until which nodes may not have heard of a secret's
// end, because they had lost PostgreSQL. It is zero if they must have heard.
func (h *history) unheardUntil(c *credential) (until time.Duration) {
	for _, f := range h.faults {
		if f.onPostgres() && f.from < c.ended+revocationBound && c.ended < f.to+settling {
			until = max(until, f.to+settling)
		}
	}
	return until
}

func (h *history) judge(t *testing.T, stored map[string]int64, b books) {
	statuses, faults := map[int]int{}, map[faultKind]int{}
	for i := range h.requests {
		statuses[h.requests[i].status]++
	}
	for _, f := range h.faults {
		faults[f.kind]++
	}
	t.Logf("%d requests on %d keys, by status (0: no response): %v", len(h.requests), len(stored), statuses)
	t.Logf("faults: %v", faults)
	if statuses[http.StatusOK] == 0 || statuses[http.StatusUnauthorized] == 0 {
		t.Error("the run saw too little to judge")
	}
	h.judgeSecrets(t)
	h.judgeLimits(t)
	h.judgeUsage(t, stored)
	h.judgeStreams(t)
	h.judgeBilling(t, b)
	if t.Failed() {
		for _, f := range h.faults {
			t.Logf("%s from %v to %v", f.kind, f.from, f.to)
		}
	}
}

// judgeSecrets checks that secrets worked until their end, and not for long after.
func (h *history) judgeSecrets(t *testing.T) {
	ended, wrong := map[*credential]bool{}, map[*credential]bool{}
	var latest time.Duration
	var stale int
	for i := range h.requests {
		r := &h.requests[i]
		if r.ended != 0 {
			ended[r.credential] = true
		}
		switch late := r.sent - r.ended; {
		case wrong[r.credential]:
		case r.status == http.StatusOK && r.ended != 0 && late > 0:
			if r.node != r.endedOn && r.sent < h.unheardUntil(r.credential) {
				stale++
			} else if latest = max(latest, late); r.node == r.endedOn || late > revocationBound {
				wrong[r.credential] = true
				t.Errorf("%s was admitted %v after its end at %v", r.keyID, late, r.ended)
			}
		case r.mayHaveRun() || r.status == http.StatusTooManyRequests || r.status == http.StatusServiceUnavailable:
		case r.status != http.StatusUnauthorized || r.ending == 0 || r.done < r.ending:
			wrong[r.credential] = true
			t.Errorf("%s was valid and got %d at %v", r.keyID, r.status, r.done)
		}
	}
	t.Logf("%d secrets were revoked or rotated; the last admission came %v after, apart from %d around faults of PostgreSQL", len(ended), latest, stale)
}

// judgeLimits allows a quota to be exceeded by what was admitted without the cache,
// and by what was not yet stored when the cache lost its counters.
func (h *history) judgeLimits(t *testing.T) {
	type quota struct{ keyID, window string }
	type tally struct {
		limit, admitted, excused int64
		alone                    map[*process]int64
	}
	quotas := map[quota]*tally{}
	for i := range h.requests {
		r := &h.requests[i]
		if r.status != http.StatusOK {
			continue
		}
		q := quotas[quota{r.keyID, r.window}]
		if q == nil {
			q = &tally{limit: r.limit, alone: map[*process]int64{}}
			quotas[quota{r.keyID, r.window}] = q
		}
		if q.admitted++; r.fallback {
			q.alone[r.node]++
		}
		if r.fallback || h.wipedFromCache(r) {
			q.excused++
		}
	}
	var spent, exceeded, excess, undisturbed int64
	for name, q := range quotas {
		over := q.admitted - q.limit
		if over >= 0 {
			spent++
		}
		if over == 0 && q.excused == 0 {
			undisturbed++
		}
		if over > 0 {
			exceeded, excess = exceeded+1, excess+over
		}
		if over > q.excused {
			t.Errorf("%s admitted %d against a limit of %d, and faults excuse only %d", name.keyID, q.admitted, q.limit, q.excused)
		}
		for _, alone := range q.alone {
			if alone > q.limit {
				t.Errorf("one node admitted %d of %s by itself, against a limit of %d", alone, name.keyID, q.limit)
			}
		}
	}
	t.Logf("%d quotas were spent, %d of them exactly and clear of the cache's faults; %d were exceeded in such faults, by %d requests in all",
		spent, undisturbed, exceeded, excess)
}

func (h *history) judgeUsage(t *testing.T, stored map[string]int64) {
	admitted, unanswered, atRisk := map[string]int64{}, map[string]int64{}, map[string]int64{}
	for i := range h.requests {
		switch r := &h.requests[i]; r.status {
		case 0:
			unanswered[r.keyID]++
		case http.StatusOK:
			if admitted[r.keyID]++; h.diedWithNode(r) {
				atRisk[r.keyID]++
			}
		}
	}
	var all, lost, exact int64
	for id, n := range admitted {
		if all, lost = all+n, lost+max(0, n-stored[id]); stored[id] == n {
			exact++
		}
		if stored[id] < n-atRisk[id] {
			t.Errorf("%s: stored %d of %d admitted, and killed nodes held at most %d", id, stored[id], n, atRisk[id])
		}
	}
	for id, n := range stored {
		if n > admitted[id]+unanswered[id] {
			t.Errorf("%s: stored %d, but %d were admitted and %d unanswered", id, n, admitted[id], unanswered[id])
		}
	}
	t.Logf("usage: exact for %d of %d keys; %d of %d admitted requests were lost with killed nodes", exact, len(admitted), lost, all)
}

// openStored opens the database that the nodes have left. The clock may be nil.
func openStored(t *testing.T, dsn string, clock apikey.Clock) *apikey.Service {
	store, err := postgres.Open(t.Context(), dsn)
	check(t, err)
	t.Cleanup(func() { check(t, store.Close()) })
	svc, err := apikey.New(t.Context(), apikey.Config{Store: store, Cache: memory.New(), Tiers: tiers(), Clock: clock, StoreTimeout: time.Minute})
	check(t, err)
	t.Cleanup(func() { check(t, svc.Close(context.Background())) })
	return svc
}

// storedUsage returns the billable requests of each key that has no account.
func storedUsage(t *testing.T, svc *apikey.Service) map[string]int64 {
	stats, err := svc.UserKeyStats(t.Context(), plainUser, apikey.UsageQuery{})
	check(t, err)
	stored := map[string]int64{}
	for _, key := range stats.Keys {
		stored[key.KeyID] = key.TotalRequests
	}
	return stored
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
