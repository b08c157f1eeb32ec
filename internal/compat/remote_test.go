package compat

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/apikey/apikey"
)

// callers is how many clients call a node at once.
const callers = 8

// remote is a node of either version, as its clients reach it.
type remote struct {
	name, url string
	client    *http.Client
}

func newRemote(name, url string) *remote {
	return &remote{name: name, url: url, client: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: callers}}}
}

// get returns the status of a request, or zero if there was no response.
func (r *remote) get(path, secret string) int {
	req := must(http.NewRequestWithContext(context.Background(), http.MethodGet, r.url+path, nil))
	req.Header.Set("X-API-Key", secret)
	res, err := r.client.Do(req)
	if err != nil {
		return 0
	}
	_, _ = io.Copy(io.Discard, res.Body)
	_ = res.Body.Close()
	return res.StatusCode
}

// try calls a method of the node's service, and decodes what it returns.
func (r *remote) try(result any, method string, args ...any) error {
	var body bytes.Buffer
	for _, arg := range args {
		body.Write(append(must(json.Marshal(arg)), '\n'))
	}
	req := must(http.NewRequestWithContext(context.Background(), http.MethodPost, r.url+"/call/"+method, &body))
	res, err := r.client.Do(req)
	if err != nil {
		return err
	}
	defer func() { _ = res.Body.Close() }()
	answer, err := io.ReadAll(res.Body)
	if err != nil || res.StatusCode != http.StatusOK {
		return errors.Join(fmt.Errorf("%s on %s: %s", method, r.name, answer), err)
	}
	return json.Unmarshal(answer, result)
}

// ask is try for a call that must succeed.
func ask[T any](t *testing.T, r *remote, method string, args ...any) (result T) {
	t.Helper()
	check(t, r.try(&result, method, args...))
	return result
}

// do is ask for a call whose result does not matter.
func (r *remote) do(t *testing.T, method string, args ...any) {
	t.Helper()
	ask[any](t, r, method, args...)
}

func keyRequest(tier string) apikey.CreateRequest {
	return apikey.CreateRequest{Name: "Für " + tier, Tier: tier, Environment: apikey.Live, Permissions: []apikey.Permission{"work"}}
}

func (r *remote) create(t *testing.T, userID, tier string) apikey.IssuedKey {
	t.Helper()
	return ask[apikey.IssuedKey](t, r, "CreateKey", userID, keyRequest(tier))
}

func (r *remote) expect(t *testing.T, status int, path, secret string) {
	t.Helper()
	if got := r.get(path, secret); got != status {
		t.Fatalf("%s answered %s with %d, want %d", r.name, path, got, status)
	}
}

// expectSoon checks that a change which was just made holds within a second.
func (r *remote) expectSoon(t *testing.T, status int, secret string) {
	t.Helper()
	for changed := time.Now(); ; time.Sleep(10 * time.Millisecond) {
		late := time.Since(changed) > time.Second
		got := r.get("/work", secret)
		if got == status {
			return
		}
		if late {
			t.Fatalf("a second after the change %s answers %d, want %d", r.name, got, status)
		}
	}
}

// expectStored checks the requests of a user's keys, in their totals and in a report.
func (r *remote) expectStored(t *testing.T, userID string, each int64) {
	t.Helper()
	keys := ask[apikey.Page[apikey.Key]](t, r, "ListKeys", apikey.KeyQuery{UserID: userID, Limit: 1000}).Items
	if len(keys) == 0 {
		t.Fatalf("%s finds no key of %s", r.name, userID)
	}
	for _, key := range keys {
		if key.TotalRequests != each {
			t.Fatalf("%s reads a total of %d requests, want %d", r.name, key.TotalRequests, each)
		}
	}
	report := ask[apikey.UserKeyStats](t, r, "UserKeyStats", userID, apikey.UsageQuery{})
	if want := each * int64(len(keys)); report.TotalRequests != want {
		t.Errorf("%s reports %d requests, want %d", r.name, report.TotalRequests, want)
	}
}

// counters returns what a key has used of each limit.
func (r *remote) counters(t *testing.T, keyID string) map[string]int64 {
	t.Helper()
	used := map[string]int64{}
	for _, limit := range ask[apikey.RateLimit](t, r, "CheckRateLimit", keyID).Limits {
		used[limit.Name] = limit.Used
	}
	return used
}

// countersAfter returns the counters of a key that has used so much in all, and so
// much of the limit "ai".
func countersAfter(all, ai int64) map[string]int64 {
	return map[string]int64{"hour": all, "day": all, "month": all, "total": all, "ai:month": ai}
}

// expectUsed checks a key's counters in every window.
func (r *remote) expectUsed(t *testing.T, keyID string, all, ai int64) {
	t.Helper()
	if got, want := r.counters(t, keyID), countersAfter(all, ai); !maps.Equal(got, want) {
		t.Fatalf("%s has the counters %v, want %v", r.name, got, want)
	}
}

// useEach makes one request with each key.
func (r *remote) useEach(t *testing.T, path string, keys []apikey.IssuedKey) {
	var group errgroup.Group
	group.SetLimit(callers)
	for _, key := range keys {
		group.Go(func() error {
			if status := r.get(path, key.Secret); status != http.StatusOK {
				return fmt.Errorf("%s answered %s with %d", r.name, path, status)
			}
			return nil
		})
	}
	check(t, group.Wait())
}
