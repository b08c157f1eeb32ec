package tests

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/store"
)

// journalStore counts the deltas that are appended, and can keep them pending,
// make them look old, or lose the answers to appends and folds.
type journalStore struct {
	apikey.Store
	store.Journal
	appended                 atomic.Int64
	holdFolds, aged, dropAck atomic.Bool
}

// wrap is a setting. It must follow the one that gives the store.
func (s *journalStore) wrap(c *apikey.Config) {
	s.Store, s.Journal = c.Store, c.Store.(store.Journal)
	c.Store, c.Logger, c.MaxKeysPerUser = s, slog.New(slog.DiscardHandler), 1000
}

func (s *journalStore) answer(err error) error {
	if err == nil && s.dropAck.Swap(false) {
		return errUsageStore
	}
	return err
}

func (s *journalStore) AppendDeltas(ctx context.Context, writer string, batch int64, deltas []store.Delta) error {
	s.appended.Add(int64(len(deltas)))
	return s.answer(s.Journal.AppendDeltas(ctx, writer, batch, deltas))
}

func (s *journalStore) JournalState(ctx context.Context) (store.JournalState, error) {
	state, err := s.Journal.JournalState(ctx)
	for i := range state.Parts {
		state.Parts[i].Age = 0 // however slow the test is
		if s.aged.Load() {
			state.Parts[i].Age = time.Minute
		}
	}
	return state, err
}

func (s *journalStore) FoldDeltas(ctx context.Context, part string, plan func([]store.Delta) (store.UsageScope, store.UsageEdit)) (bool, error) {
	if s.holdFolds.Load() {
		return false, nil
	}
	more, err := s.Journal.FoldDeltas(ctx, part, plan)
	return more, s.answer(err)
}

func (s *journalStore) pending(tb testing.TB) bool {
	return len(must(s.Journal.JournalState(tb.Context())).Parts) > 0
}

// quietKeys is enough for a flush to use the journal.
const quietKeys = 110

// quietFleet returns a node with many keys, whose deltas stay pending.
func quietFleet(t *testing.T, settings ...setting) (*node, *journalStore, []*apikey.IssuedKey) {
	db := new(journalStore)
	db.holdFolds.Store(true)
	n := newNode(t, append(settings, db.wrap)...)
	keys := make([]*apikey.IssuedKey, quietKeys)
	for i := range keys {
		keys[i] = must(n.CreateKey(t.Context(), fmt.Sprint("user-", i%2), keyRequest()))
	}
	return n, db, keys
}

func (n *node) useEach(keys []*apikey.IssuedKey) {
	n.tb.Helper()
	for _, key := range keys {
		n.get(key.Secret).want(n.tb, "")
	}
}

func withNewSQLite(t *testing.T) setting { return withStore(openSQLite(t, ":memory:")) }

func TestReportsOfQuietKeysAreExactBeforeAndAfterAFold(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store setting) {
		n, db, keys := quietFleet(t, store, func(c *apikey.Config) { c.Usage.Geolocator = oneCountry{} })
		var sent sentRequests
		var current *sentRequest
		mux := http.NewServeMux()
		mux.Handle("/", apikey.Middleware(n.Service, apikey.Require("search:read"), apikey.Cost(2))(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			r.Pattern = current.Endpoint
			n.Clock.Advance(current.Duration)
			w.WriteHeader(current.Status)
			_, _ = w.Write(make([]byte, current.ResponseBytes))
		})))

		// The flushes span the turn of an hour. The first is folded, and in the third
		// the first key is busy, so that its log lies in both kinds of storage.
		random := rand.New(rand.NewPCG(17, 0))
		n.Clock.Set(noon.Add(-15 * time.Second))
		for flush := range 4 {
			for i, key := range keys {
				requests := 1 + random.IntN(3)
				if i == 0 && flush == 2 {
					requests = 40
				}
				for range requests {
					n.Clock.Advance(20 * time.Millisecond)
					current = &sentRequest{key: &key.Key, region: "SE/Gotland", permission: "search:read", LoggedRequest: apikey.LoggedRequest{
						Time: n.Now(), Endpoint: fmt.Sprint("GET /route-", random.IntN(3)), Status: []int{200, 200, 404, 500}[random.IntN(4)],
						Duration: time.Duration(1+random.IntN(9000)) * time.Microsecond, RequestBytes: random.Int64N(99), ResponseBytes: random.Int64N(99),
						ClientIP: netip.AddrFrom4([4]byte{192, 0, 2, byte(random.IntN(200))}), Country: "SE", UserAgent: fmt.Sprint("agent/", random.IntN(9)),
						Metadata: map[string]any{}, Cost: 2,
					}}
					current.stored = current.Time.Truncate(time.Hour)
					current.send(mux, key.Secret, 0)
					sent = append(sent, current)
				}
			}
			db.holdFolds.Store(flush > 0)
			check(t, n.Flush(t.Context()))
		}
		equal(t, "deltas appended", db.appended.Load(), 4*quietKeys-1)
		equal(t, "pending", db.pending(t), true)
		n.checkQuietReports(t, sent, keys)

		db.holdFolds.Store(false)
		check(t, n.Maintain(t.Context()))
		equal(t, "pending after Maintain", db.pending(t), false)
		n.checkQuietReports(t, sent, keys)
	})
}

func (n *node) checkQuietReports(t *testing.T, sent sentRequests, issued []*apikey.IssuedKey) {
	var keys []*apikey.Key
	for _, key := range slices.Backward(issued) {
		keys = append(keys, &key.Key)
	}
	byKey := sent.byKey()
	for _, from := range []time.Time{noon.Add(-time.Hour), noon} {
		q := apikey.UsageQuery{From: from, To: noon.Add(time.Hour)}
		series := newPlainSeries(q.From, q.To, apikey.Hourly)
		for _, key := range issued[:4] {
			want := byKey[key.ID].keyAnalytics(byKey[key.ID].usageStats(key.ID, series, 100), n.Now())
			sameReport(t, "KeyAnalytics", must(n.KeyAnalytics(t.Context(), key.ID, q)), want)
		}
		sameReport(t, "UserKeyStats", must(n.UserKeyStats(t.Context(), "user-1", q)), sent.userKeyStats("user-1", keys, series, n.Now()))
		within := sent.between(q.From, q.To)
		for _, by := range []apikey.RankBy{apikey.ByRequests, apikey.ByErrors} {
			sameReport(t, "ranking", must(n.RankKeys(t.Context(), apikey.RankQuery{UsageQuery: q, By: by, Limit: 20})), within.ranking(by)[:20])
		}
		sameReport(t, "export", n.exportedDays(apikey.ExportQuery{From: q.From, To: q.To}), within.export(keys, time.UTC))
	}

	for _, got := range must(n.ListKeys(t.Context(), apikey.KeyQuery{Limit: 1000})).Items {
		own := byKey[got.ID]
		equal(t, "lifetime totals", [2]int64{got.TotalRequests, got.FailedRequests}, [2]int64{int64(len(own)), own.traffic().FailedRequests})
		equal(t, "last used", got.LastUsedAt, own[len(own)-1].Time)
		equal(t, "last address", got.LastUsedIP, own[len(own)-1].ClientIP)
	}
	for _, q := range []apikey.RequestQuery{{Limit: 1}, {Limit: 3, MinStatus: 400, MaxStatus: 499}, {Endpoint: "GET /route-1", To: noon}, {From: noon}} {
		for _, key := range issued[:2] {
			var want []apikey.LoggedRequest
			for _, r := range slices.Backward(byKey[key.ID]) {
				inRange := !r.Time.Before(q.From) && (q.To.IsZero() || r.Time.Before(q.To))
				if inRange && (q.MinStatus == 0 || r.Status == 404) && (q.Endpoint == "" || r.Endpoint == q.Endpoint) {
					want = append(want, r.LoggedRequest)
				}
			}
			sameReport(t, fmt.Sprintf("the log for %+v", q), n.wholeRequestLog(key.ID, q), want)
		}
	}
}

func TestLimitsComeBackFromPendingUsage(t *testing.T) {
	t.Parallel()
	n, db, keys := quietFleet(t, withNewSQLite(t), withLimits(apikey.Limits{PerMonth: 3}))
	for range 2 {
		n.useEach(keys)
		check(t, n.Flush(t.Context()))
	}
	equal(t, "pending", db.pending(t), true)
	wiped := n.peer(withCache(memory.New()))
	wiped.get(keys[0].Secret).want(t, "")
	wiped.get(keys[0].Secret).want(t, apikey.ReasonRateLimited)
	// The clock has stood still, so only their Seq tells the records apart.
	check(t, wiped.Flush(t.Context()))
	equal(t, "records, one to a page", len(n.wholeRequestLog(keys[0].ID, apikey.RequestQuery{Limit: 1})), 4)
}

func TestQuietKeysAreCountedOnceWhenAnswersAreLost(t *testing.T) {
	t.Parallel()
	n, db, keys := quietFleet(t, withNewSQLite(t))
	n.useEach(keys)
	n.get(keys[0].Secret, apikey.Require("database:read")).want(t, apikey.ReasonPermissionDenied) // which makes a second batch
	db.dropAck.Store(true)
	equal(t, "a flush whose append is not acknowledged fails", n.Flush(t.Context()) != nil, true)
	equal(t, "unwritten", n.Health().UnwrittenRequests, quietKeys)
	check(t, n.Flush(t.Context()))

	db.holdFolds.Store(false)
	db.dropAck.Store(true)
	equal(t, "maintenance whose fold is not acknowledged fails", n.Maintain(t.Context()) != nil, true)
	check(t, n.Maintain(t.Context()))
	for _, key := range must(n.ListKeys(t.Context(), apikey.KeyQuery{Limit: 1000})).Items {
		equal(t, "requests", key.TotalRequests, 1)
	}
	equal(t, "refusals", n.stats(keys[0].ID).RefusedRequests, 1)
}

func TestNothingIsPutOffBesideANodeThatCannotSeeIt(t *testing.T) {
	t.Parallel()
	n, db, keys := quietFleet(t, withNewSQLite(t))
	n.useEach(keys)
	check(t, n.Flush(t.Context()))
	equal(t, "deltas appended alone", db.appended.Load(), quietKeys)

	earlier := n.peer(withStore(struct{ apikey.Store }{db.Store}))
	earlier.useEach(keys[:1])
	check(t, earlier.Flush(t.Context()))
	n.useEach(keys)
	check(t, n.Flush(t.Context()))
	equal(t, "deltas appended in all", db.appended.Load(), quietKeys)
	equal(t, "requests that it sees, all but the pending one", earlier.stats(keys[0].ID).TotalRequests, 2)
}

func TestTheBackgroundFlushFoldsWhatIsDue(t *testing.T) {
	t.Parallel()
	for name, makeDue := range map[string]func(*node, *journalStore){
		"it has waited": func(_ *node, db *journalStore) { db.aged.Store(true) },
		"an earlier node writes": func(n *node, db *journalStore) {
			earlier := n.peer(withStore(struct{ apikey.Store }{db.Store}))
			earlier.trackUsage(n.key().ID, apikey.Usage{})
		},
	} {
		t.Run(name, func(t *testing.T) {
			n, db, keys := quietFleet(t, withNewSQLite(t), func(c *apikey.Config) { c.Usage.FlushInterval = 100 * time.Millisecond })
			db.holdFolds.Store(false)
			var rounds int64
			eventually(t, "a flush finds all the keys quiet", func() bool {
				for _, key := range keys {
					n.trackUsage(key.ID, apikey.Usage{})
				}
				rounds++
				eventually(t, "the flush", func() bool { return n.Health().UnwrittenRequests == 0 })
				return db.appended.Load() > 0
			})
			equal(t, "pending while it is young", db.pending(t), true)
			makeDue(n, db)
			eventually(t, "the fold", func() bool { return !db.pending(t) })
			n.peer(withStore(struct{ apikey.Store }{db.Store})).wantRecorded(keys[0].ID, rounds)
		})
	}
}

func TestATheftOfAQuietKeyIsFoundByTheFold(t *testing.T) {
	t.Parallel()
	n, db, keys := quietFleet(t, withNewSQLite(t))
	db.holdFolds.Store(false)
	use := func(times int, addr, country string, status int) {
		for range times {
			n.trackUsage(keys[0].ID, apikey.Usage{ClientIP: netip.MustParseAddr(addr), Country: country, Status: status})
		}
	}
	for range 4 * 6 {
		use(10, "192.0.2.1", "SE", 200)
		check(t, n.Flush(t.Context()))
		n.Clock.Advance(4 * time.Hour)
	}
	db.holdFolds.Store(true)
	suspicions := func() int {
		check(t, n.Flush(t.Context()))
		return len(must(n.AuditLog(t.Context(), apikey.AuditQuery{Kinds: []apikey.AuditKind{apikey.AuditSuspicious}})).Items)
	}
	for range 10 {
		n.useEach(keys[1:])
		use(30, "203.0.113.7", "BR", 404)
		equal(t, "suspicions before the fold", suspicions(), 0)
		n.Clock.Advance(4 * time.Second)
	}
	db.holdFolds.Store(false)
	check(t, n.Maintain(t.Context()))
	equal(t, "suspicions after the fold", suspicions(), 1)
}

func TestTheJournalIsEncryptedReencryptedDeletedAndPruned(t *testing.T) {
	t.Parallel()
	keyring := func(primary string, ids ...string) setting {
		return func(c *apikey.Config) {
			c.Security.Keyring = apikey.Keyring{Primary: primary, Keys: map[string][]byte{}}
			for _, id := range ids {
				c.Security.Keyring.Keys[id] = bytes.Repeat([]byte(id), 32)
			}
		}
	}
	n, db, keys := quietFleet(t, withNewSQLite(t), keyring("a", "a"))
	for _, key := range keys {
		n.trackUsage(key.ID, apikey.Usage{UserAgent: "private-agent", Metadata: map[string]any{"note": "private-note"}})
	}
	check(t, n.Flush(t.Context()))
	stored := func(key *apikey.IssuedKey) []store.Delta {
		return must(db.Deltas(t.Context(), store.DeltaFilter{KeyID: key.ID}))
	}
	delta := stored(keys[0])[0]
	equal(t, "plain text is stored", bytes.Contains(slices.Concat(delta.Data, delta.Private), []byte("private-")), false)
	equal(t, "requests, read without the keyring", n.peer(keyring("")).stats(keys[0].ID).TotalRequests, 1)

	must(n.peer(keyring("b", "a", "b")).Reencrypt(t.Context(), ""))
	n = n.peer(keyring("b", "b"))
	record := n.wholeRequestLog(keys[0].ID, apikey.RequestQuery{})[0]
	equal(t, "the record under the new key", fmt.Sprint(record.UserAgent, record.Metadata), "private-agentmap[note:private-note]")

	must(n.DeleteUserKeys(t.Context(), "user-0"))
	equal(t, "deltas of a deleted key", len(stored(keys[0])), 0)
	equal(t, "deltas of another user's", len(stored(keys[1])), 1)

	db.holdFolds.Store(false)
	n.Clock.Advance(8 * reportDay)
	check(t, n.Maintain(t.Context()))
	equal(t, "deltas past their retention", len(stored(keys[1])), 0)
	n.wantRecorded(keys[1].ID, 1)
}

func TestAnUpgradedDatabaseWaitsForEarlierNodes(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "keys.db")
	check(t, os.WriteFile(path, must(os.ReadFile("../internal/compat/testdata/v1/keys.sqlite")), 0o600))
	equal(t, "earlier writers", must(openSQLite(t, path).JournalState(t.Context())).EarlierWriters, true)
}
