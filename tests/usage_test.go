package tests

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/store"
)

var errUsageStore = errors.New("the store is away")

// usageStore counts writes of usage, and makes them fail.
type usageStore struct {
	apikey.Store
	writes         atomic.Int64
	down, dropAcks atomic.Bool
}

// wrap is a setting. It must follow the one that gives the store.
func (s *usageStore) wrap(c *apikey.Config) {
	s.Store, c.Store, c.Logger = c.Store, s, slog.New(slog.DiscardHandler)
}

func (s *usageStore) EditUsage(ctx context.Context, scope store.UsageScope, edit func([]store.Totals, []store.Bucket) (store.UsageWrite, error)) error {
	if s.down.Load() {
		return errUsageStore
	}
	s.writes.Add(1)
	if err := s.Store.EditUsage(ctx, scope, edit); err != nil || !s.dropAcks.Load() {
		return err
	}
	return errUsageStore
}

var withoutAnyLimit = withLimits(apikey.Limits{})

func (n *node) trackUsage(id string, u apikey.Usage) {
	n.tb.Helper()
	check(n.tb, n.TrackUsage(n.tb.Context(), id, u))
}

// wantRecorded flushes, and checks a key's total in its report and in its record.
func (n *node) wantRecorded(id string, want int64) {
	n.tb.Helper()
	equal(n.tb, "requests in the report", n.stats(id).TotalRequests, want)
	equal(n.tb, "lifetime requests", must(n.GetKey(n.tb.Context(), id)).TotalRequests, want)
}

func TestUsageOfEightNodesFlushingOverlappingKeysIsExact(t *testing.T) {
	t.Parallel()
	const nodes, rounds, keyCount, each = 8, 5, 12, 10
	onEachStore(t, func(t *testing.T, backEnd setting) {
		var db usageStore
		first := newNode(t, backEnd, db.wrap, withoutAnyLimit)
		var keys []*apikey.IssuedKey
		for range keyCount {
			keys = append(keys, first.key())
			first.get(keys[len(keys)-1].Secret).want(t, "") // so that no node has counters to restore
		}
		var work sync.WaitGroup
		for i := range nodes {
			n := first.peer()
			work.Go(func() {
				for range rounds {
					for j := range keyCount * each {
						equal(t, "status", n.get(keys[(i+j)%keyCount].Secret).Code, http.StatusOK)
					}
					equal(t, "the flush's error", n.Flush(t.Context()), nil)
				}
			})
		}
		work.Wait()
		if writes := db.writes.Load(); writes > nodes*(rounds+1) { // one more if a FlushInterval has passed
			t.Errorf("%d flushes made %d writes", nodes*rounds, writes)
		}
		for _, key := range keys {
			first.wantRecorded(key.ID, 1+nodes*rounds*each)
		}
	})
}

func TestUsageOfCancelledRequestsIsWrittenByClose(t *testing.T) {
	t.Parallel()
	n := newNode(t, withoutAnyLimit)
	key := n.key()
	var work sync.WaitGroup
	for i := range 1000 {
		work.Go(func() {
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			if i%3 == 0 {
				cancel()
			}
			serve(apikey.Middleware(n.Service)(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
				if i%3 == 1 {
					cancel()
				}
			})), request(key.Secret).WithContext(ctx))
		})
	}
	work.Wait()
	n.restart().wantRecorded(key.ID, 1000)
}

func TestUsageIsCountedOnceWhenAnAcknowledgementIsLost(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, backEnd setting) {
		var db usageStore
		n := newNode(t, backEnd, db.wrap)
		key := n.key()
		db.dropAcks.Store(true)
		for range 3 {
			n.get(key.Secret).want(t, "")
			equal(t, "the flush failed", errors.Is(n.Flush(t.Context()), errUsageStore), true)
		}
		equal(t, "requests committed", must(n.GetKey(t.Context(), key.ID)).TotalRequests, 1)
		db.dropAcks.Store(false)
		n.wantRecorded(key.ID, 3)
		equal(t, "logged requests", len(n.wholeRequestLog(key.ID, apikey.RequestQuery{})), 3)
	})
}

func TestUsageWithNULInOneRecordIsAllStored(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, backEnd setting) {
		n := newNode(t, backEnd)
		key := n.key()
		for i := range 500 {
			note := "plain"
			if i == 250 {
				note = "a\x00b"
			}
			n.trackUsage(key.ID, apikey.Usage{Metadata: map[string]any{"note": note}})
		}
		n.wantRecorded(key.ID, 500)
		logged := n.wholeRequestLog(key.ID, apikey.RequestQuery{Limit: 1000})
		equal(t, "logged requests", len(logged), 500)
		equal(t, "the note", logged[249].Metadata["note"], "a\x00b")
	})
}

func TestUsageOfManyURLsHasFewEndpoints(t *testing.T) {
	t.Parallel()
	const urls = 100_000
	n := newNode(t, withoutAnyLimit, func(c *apikey.Config) { c.Disable.RequestLog = true })
	endpoints := func(h http.Handler) []apikey.EndpointUsage {
		key := n.key()
		r := request(key.Secret)
		for i := range urls {
			r.URL.Path = fmt.Sprint("/cards/", i)
			h.ServeHTTP(discardedResponse{}, r)
			if i%25_000 == 0 {
				check(t, n.Flush(t.Context()))
				n.Clock.Advance(30 * time.Minute)
			}
		}
		n.wantRecorded(key.ID, urls)
		return must(n.UsageStats(t.Context(), key.ID, apikey.UsageQuery{TopEndpoints: 256})).Endpoints
	}

	mux := http.NewServeMux()
	mux.Handle("GET /cards/{id}", okHandler)
	sameReport(t, "with a pattern", endpoints(apikey.Middleware(n.Service)(mux)), []apikey.EndpointUsage{{Endpoint: "GET /cards/{id}", Requests: urls}})

	capped := endpoints(apikey.Middleware(n.Service)(okHandler))
	equal(t, "endpoints without a pattern", len(capped), 256)
	equal(t, "the first", capped[0], apikey.EndpointUsage{Endpoint: "(other)", Requests: urls - 255})
}

type discardedResponse struct{}

func (discardedResponse) Header() http.Header         { return http.Header{} }
func (discardedResponse) Write(p []byte) (int, error) { return len(p), nil }
func (discardedResponse) WriteHeader(int)             {}

func TestUsageSurvivesHostileBytes(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, backEnd setting) {
		n := newNode(t, backEnd, withoutAnyLimit)
		key := n.key()
		texts := []string{
			"", "\x00", "\xff\xfe", "\xed\xa0\x80", "'); DROP TABLE apikey_requests; --", `\.` + "\r\n\t" + `\N{"}$1`,
			strings.Repeat("é", 1<<19), strings.Repeat("\x80", 1000), key.Secret, strings.Repeat("x", 170) + key.Secret,
		}
		for _, text := range texts {
			metadata := map[string]any{text: text}
			r := request(key.Secret)
			r.Method, r.URL.Path, r.URL.RawQuery = "X"+text, "/"+text, "token=hunter2"
			r.Header.Set("User-Agent", r.Method)
			describe := apikey.UsageMetadata(func(*http.Request) map[string]any { return metadata })
			serve(apikey.Middleware(n.Service, describe)(okHandler), r).want(t, "")
			n.trackUsage(key.ID, apikey.Usage{Endpoint: text + "?token=hunter2", Method: r.Method, UserAgent: r.Method, Country: text, Metadata: metadata})
		}
		n.trackUsage(key.ID, apikey.Usage{Metadata: map[string]any{"ratio": math.NaN()}})
		n.wantRecorded(key.ID, int64(2*len(texts)+1))

		logged := n.wholeRequestLog(key.ID, apikey.RequestQuery{})
		equal(t, "logged requests", len(logged), 2*len(texts)+1)
		equal(t, "what stands for a NaN", logged[0].Metadata["error"], "the metadata was not JSON")
		for _, r := range logged {
			if all := r.Endpoint + r.Method + r.UserAgent; !utf8.ValidString(all) || strings.Contains(all, "\x00") || len(r.Endpoint) > 200 || len(all) > 500 {
				t.Errorf("stored %.600q", all)
			}
		}
		stored := string(must(json.Marshal(logged))) + string(must(json.Marshal(n.stats(key.ID))))
		equal(t, "a query is stored", strings.Contains(stored, "hunter2"), false)
		equal(t, "a part of the secret is stored", strings.Contains(stored, key.Secret[:20]), false)
		equal(t, "SQL stays text", strings.Contains(stored, texts[4]), true)
	})
}

func TestUsageSurvivesAHugeContentLength(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, backEnd setting) {
		n := newNode(t, backEnd)
		key := n.key()
		for range 3 {
			for range 2 {
				r := request(key.Secret)
				r.ContentLength = math.MaxInt64
				serve(apikey.Middleware(n.Service)(okHandler), r).want(t, "")
			}
			n.Clock.Advance(time.Hour)
		}
		stats := n.stats(key.ID)
		if stats.TotalRequests != 6 || stats.RequestBytes < 0 {
			t.Errorf("traffic = %+v", stats.Traffic)
		}
		equal(t, "the ranking's figures", must(n.RankKeys(t.Context(), apikey.RankQuery{}))[0].Traffic, stats.Traffic)
	})
}

func TestUsageShedsDetailButNeverTotalsInAnOutage(t *testing.T) {
	t.Parallel()
	const keyCount, endpoints = 40, 3000
	var db usageStore
	n := newNode(t, withStore(openSQLite(t, ":memory:")), db.wrap, func(c *apikey.Config) { c.Usage.RequestLogBuffer = 100 })
	var ids []string
	for range keyCount {
		ids = append(ids, n.key().ID)
	}
	send := func(from, to int) apikey.Health {
		for i := from; i < to; i++ {
			for _, id := range ids {
				n.trackUsage(id, apikey.Usage{Endpoint: fmt.Sprint("job ", i), Status: 200 + i%2*300, Duration: time.Second, ResponseBytes: 3})
			}
		}
		equal(t, "the flush failed", errors.Is(n.Flush(t.Context()), errUsageStore), true)
		h := n.Health()
		equal(t, "unwritten requests", h.UnwrittenRequests, int64(to*keyCount))
		equal(t, "usage is degraded", slices.ContainsFunc(h.Degraded, func(d apikey.Degradation) bool { return d.Part == "usage" }), true)
		return h
	}

	db.down.Store(true)
	h := send(0, 2)
	equal(t, "shed at first", h.ShedLogRecords+h.ShedDetail, 0)
	h = send(2, 1000)
	equal(t, "log records shed", h.ShedLogRecords, 1000*keyCount-100)
	equal(t, "detail shed while it has room", h.ShedDetail, 0)
	if h = send(1000, endpoints); h.ShedDetail == 0 {
		t.Error("endpoints wait in memory without bound")
	}

	db.down.Store(false)
	for _, id := range ids {
		stats := n.stats(id)
		equal(t, "traffic", stats.Traffic, apikey.Traffic{
			TotalRequests: endpoints, SuccessfulRequests: endpoints / 2, FailedRequests: endpoints / 2, ResponseBytes: 3 * endpoints, MeanResponseTime: time.Second,
		})
		sameReport(t, "errors", stats.Errors, []apikey.StatusCount{{Status: 500, Requests: endpoints / 2}})
	}
	n.trackUsage(ids[0], apikey.Usage{Endpoint: "afterwards"})
	n.wantRecorded(ids[0], endpoints+1)
	equal(t, "the log has room again", n.wholeRequestLog(ids[0], apikey.RequestQuery{})[0].Endpoint, "afterwards")
	if h := n.Health(); !h.OK() || h.UnwrittenRequests != 0 {
		t.Errorf("health afterwards = %+v", h)
	}
}

func TestUsageThatCloseCannotWriteIsReportedAndKept(t *testing.T) {
	t.Parallel()
	var db usageStore
	n := newNode(t, withStore(openSQLite(t, ":memory:")), db.wrap)
	key := n.key()
	db.down.Store(true)
	for range 3 {
		n.get(key.Secret).want(t, "")
	}
	n.get(key.Secret, apikey.Require("database:read")).want(t, apikey.ReasonPermissionDenied)

	left := wantError[*apikey.UnwrittenError](t, n.Close(t.Context()))
	equal(t, "unwritten requests and refusals", [2]int64{left.Requests, left.Refusals}, [2]int64{3, 1})
	equal(t, "it wraps the store's error", errors.Is(left, errUsageStore), true)
	equal(t, "TrackUsage afterwards", n.TrackUsage(t.Context(), key.ID, apikey.Usage{}), apikey.ErrClosed)
	db.down.Store(false)
	n.restart().wantRecorded(key.ID, 3)
}

func TestTrackUsageNamesInvalidFields(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	key := n.key()
	track := func(u apikey.Usage) error { return n.TrackUsage(t.Context(), key.ID, u) }
	wantFields(t, track(apikey.Usage{Status: 99, Duration: -1, RequestBytes: -1, ResponseBytes: -1, Time: time.Unix(-1, 0)}),
		"Status", "Duration", "RequestBytes", "ResponseBytes", "Time")
	wantFields(t, track(apikey.Usage{Status: 1000, Duration: time.Since(time.Time{}), Time: noon.Add(25 * time.Hour)}), "Status", "Duration", "Time")
	equal(t, "a secret for an ID", n.TrackUsage(t.Context(), key.Secret, apikey.Usage{}), apikey.ErrNotFound)

	n.trackUsage("key_"+strings.Repeat("a", 26), apikey.Usage{}) // no key has it, which must not spoil the batch
	n.trackUsage(key.ID, apikey.Usage{})
	n.wantRecorded(key.ID, 1)
}

type panickingSource struct{}

func (panickingSource) Locate(netip.Addr) (country, region string) { panic("broken") }
func (panickingSource) Risk(netip.Addr) float64                    { panic("broken") }

func TestUsageSurvivesAPanicInAGeolocatorOrReputation(t *testing.T) {
	t.Parallel()
	n := newNode(t, func(c *apikey.Config) {
		c.Usage.Geolocator, c.Security.Reputation = panickingSource{}, panickingSource{}
	})
	key := n.key()
	n.get(key.Secret).want(t, "")
	equal(t, "requests", n.stats(key.ID).TotalRequests, 1)
}

func TestAVeryBusyKeyIsCountedExactlyThroughFlushes(t *testing.T) {
	t.Parallel()
	const callers, each = 8, 3000
	n := newNode(t, withLimits(apikey.Limits{Total: 1e6}), func(c *apikey.Config) { c.Usage.RequestLogBuffer = 10 })
	key, h := n.key(), apikey.Middleware(n.Service)(okHandler)
	var group sync.WaitGroup
	for range callers {
		group.Go(func() {
			w, r := headersOnly{}, request(key.Secret)
			for i := range each {
				if h.ServeHTTP(w, r); i == each/2 {
					equal(t, "flush", n.Flush(t.Context()), nil)
				}
			}
		})
	}
	group.Wait()
	equal(t, "spend that a new cache restores", n.restart().used(key.ID), fmt.Sprint("total=", callers*each))
	equal(t, "requests", n.stats(key.ID).Endpoints[0].Requests, callers*each)
}
