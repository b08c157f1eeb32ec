package tests

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/apikey/apikey"
)

func TestNestedUsesChargeAndRecordOnce(t *testing.T) {
	t.Parallel()
	n := newNode(t, withLimits(apikey.Limits{PerHour: 100, Concurrent: 1, Named: map[string]apikey.Quota{"ai": {PerHour: 7}}}))
	key, mux := n.key(), http.NewServeMux()
	mux.Handle("/plain", apikey.Middleware(n.Service, apikey.Require("search:read"))(okHandler))
	mux.Handle("/ai/{id}", apikey.Middleware(n.Service, apikey.NamedLimits("ai"), apikey.Cost(5))(okHandler))
	mux.Handle("/denied", apikey.Middleware(n.Service, apikey.Require("database:read"))(okHandler))
	mux.Handle("/named", apikey.Middleware(n.Service, apikey.Endpoint(func(*http.Request) string { return "by name" }))(okHandler))
	copying := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { mux.ServeHTTP(w, r.WithContext(r.Context())) })
	h := apikey.Middleware(n.Service, apikey.FromHeader("X-Token"), apikey.OnRefusal(func(w http.ResponseWriter, _ *http.Request, result *apikey.Result) {
		w.WriteHeader(result.Reason.HTTPStatus())
		_, _ = io.WriteString(w, string(result.Reason))
	}))(copying)

	for _, step := range [][2]string{
		{"/plain", "200 100 99"}, {"/ai/1", "200 7 2"}, {"/ai/2", "429 7 2 3600rate_limited"}, {"/denied", "403 permission_denied"}, {"/named", "200 100 93"},
	} {
		r := withHeaders("X-Token: " + key.Secret)
		r.URL.Path = step[0]
		res := serve(h, r)
		equal(t, step[0], fmt.Sprint(res.Code, " ", res.rateHeaders(), res.Body), step[1])
	}
	stats := n.stats(key.ID)
	equal(t, "counts", fmt.Sprint(stats.TotalRequests, stats.RefusedRequests), "3 2")
	equal(t, "endpoints", fmt.Sprint(stats.Endpoints), "[{GET /ai/{id} 1 0 0s false} {GET /plain 1 0 0s false} {by name 1 0 0s false}]")
	equal(t, "used", n.used(key.ID), "hour=7 ai:hour=5 concurrent=0")
	equal(t, "used after a restart", n.restart().used(key.ID), "hour=7 ai:hour=5 concurrent=0")
}

func TestARequestMadeUnderAnothersContextStandsAlone(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	outer, inner, elsewhere := n.key(), madeUpKey(), newNode(t)
	h := apikey.Middleware(n.Service)(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		serve(apikey.Middleware(n.Service)(okHandler), request(inner).WithContext(r.Context())).want(t, apikey.ReasonUnknownKey)
		serve(apikey.Middleware(elsewhere.Service)(okHandler), r).want(t, apikey.ReasonUnknownKey)
		equal(t, "secret in a printed context", strings.Contains(fmt.Sprintf("%v %+v", r.Context(), r.Context()), outer.Secret), false)
	}))
	serve(h, request(outer.Secret)).want(t, "")
	equal(t, "requests", n.stats(outer.ID).TotalRequests, 1)
}

func TestEachRequestOfABatchIsCharged(t *testing.T) {
	t.Parallel()
	n := newNode(t, withLimits(apikey.Limits{PerHour: 100}))
	key, guard := n.key(), apikey.Middleware(n.Service)
	h := guard(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		var group sync.WaitGroup
		for range 10 {
			group.Go(func() { equal(t, "status", serve(guard(guard(okHandler)), r).Code, http.StatusOK) })
		}
		group.Wait()
		serve(apikey.Middleware(n.Service, apikey.Require("database:read"))(okHandler), r).want(t, apikey.ReasonPermissionDenied)
	}))
	serve(h, request(key.Secret)).want(t, "")
	equal(t, "used", n.used(key.ID), "hour=10")
	equal(t, "requests", n.stats(key.ID).TotalRequests, 10)
}

func TestAMuxBeneathAnInnerGuardNamesTheEndpoint(t *testing.T) {
	t.Parallel()
	n, outer, inner := newNode(t), http.NewServeMux(), http.NewServeMux()
	key, guard := n.key(), apikey.Middleware(n.Service)
	inner.Handle("GET /{name}", okHandler)
	outer.Handle("/", guard(inner))
	serve(guard(outer), request(key.Secret)).want(t, "")
	equal(t, "endpoint", n.stats(key.ID).Endpoints[0].Endpoint, "GET /{name}")
}

func TestAnInnerGuardThatComesAfterATimeoutChargesNothing(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	key, guard := n.key(), apikey.Middleware(n.Service)
	ctx, timeOut := context.WithCancel(t.Context())
	var late *http.Request
	serve(guard(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { late = r })), request(key.Secret).WithContext(ctx))
	timeOut()
	serve(guard(okHandler), late).want(t, apikey.ReasonUnavailable)
	kept, _ := apikey.FromContext(late.Context())
	equal(t, "key after the end", kept.ID, key.ID)
	equal(t, "requests", n.stats(key.ID).TotalRequests, 1)
}

func TestAnInnerRefusalRaisesNoQuotaAlert(t *testing.T) {
	t.Parallel()
	n := newNode(t, withLimits(apikey.Limits{PerHour: 1}), func(c *apikey.Config) {
		c.Alerts.Handler = func(_ context.Context, alert apikey.Alert) error {
			t.Errorf("an alert: %s", alert.Message)
			return nil
		}
	})
	h := apikey.Middleware(n.Service)(apikey.Middleware(n.Service, apikey.RequireTLS())(okHandler))
	serve(h, request(n.key().Secret)).want(t, apikey.ReasonTLSRequired)
	check(t, n.Flush(t.Context()))
	check(t, n.Maintain(t.Context()))
}
