package tests

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/store"
	"github.com/apikey/apikey/store/postgres"
	"github.com/apikey/apikey/store/sqlite"
	"github.com/apikey/apikey/store/storetest"
	"github.com/apikey/apikey/webhook"
)

func TestAlertQueueConformance(t *testing.T) {
	t.Parallel()
	t.Run("sqlite", func(t *testing.T) {
		storetest.RunAlertQueue(t, func(t *testing.T) *sqlite.Store { return openSQLite(t, ":memory:") })
	})
	t.Run("postgres", func(t *testing.T) {
		storetest.RunAlertQueue(t, func(t *testing.T) *postgres.Store { return openPostgres(t, migratedDatabase(t)) })
	})
}

// webhookReceiver is a server that gives one answer until it is told another.
type webhookReceiver struct {
	sender *webhook.Sender

	mu       sync.Mutex
	status   int
	header   http.Header
	requests int
}

func newWebhookReceiver(t *testing.T, status int, header http.Header) *webhookReceiver {
	r := &webhookReceiver{status: status, header: header}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.requests++
		for name, values := range r.header {
			w.Header()[name] = values
		}
		w.WriteHeader(r.status)
	}))
	t.Cleanup(server.Close)
	r.sender = must(webhook.New(server.URL, webhook.NewSecret()))
	return r
}

// receives is a setting.
func (r *webhookReceiver) receives(c *apikey.Config) { c.Alerts.Handler = r.sender.Send }

func (r *webhookReceiver) mend() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.status = http.StatusNoContent
}

// requestsAfter moves the clock, has n deliver what is due, and returns how many
// requests have come since it was last called.
func (r *webhookReceiver) requestsAfter(n *node, d time.Duration) int {
	n.Clock.Advance(d)
	check(n.tb, n.Maintain(n.tb.Context()))
	r.mu.Lock()
	defer r.mu.Unlock()
	requests := r.requests
	r.requests = 0
	return requests
}

// leakKey raises one alert, and returns the ID of its key.
func (n *node) leakKey() string {
	key := n.key()
	must(n.ReportLeak(n.tb.Context(), key.Secret, ""))
	return key.ID
}

func (n *node) undeliveredAlerts() []apikey.UndeliveredAlert {
	return must(n.UndeliveredAlerts(n.tb.Context(), apikey.AlertQuery{})).Items
}

// withoutAlertQueue hides all of a store's optional interfaces.
func withoutAlertQueue(c *apikey.Config) { c.Store = struct{ apikey.Store }{c.Store} }

func TestRetryAfterIsKept(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		status int
		header http.Header
		wait   time.Duration
	}{
		"an hour":       {429, http.Header{"Retry-After": {"3600"}}, time.Hour},
		"twenty hours":  {503, http.Header{"Retry-After": {"72000"}}, 20 * time.Hour},
		"with a 403":    {403, http.Header{"Retry-After": {"600"}}, 10 * time.Minute},
		"at most a day": {429, http.Header{"Retry-After": {"99999999999999999999"}}, 24 * time.Hour},
		"a date by the receiver's clock": {429, http.Header{
			"Date": {"Sat, 01 Jan 2000 00:00:00 GMT"}, "Retry-After": {"Sat, 01 Jan 2000 03:00:00 GMT"},
		}, 3 * time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			receiver := newWebhookReceiver(t, c.status, c.header)
			n := newNode(t, receiver.receives)
			n.leakKey()
			equal(t, "first attempts", receiver.requestsAfter(n, 0), 1)
			equal(t, "NextAttemptAt", soleItem(t, n.undeliveredAlerts()).NextAttemptAt, noon.Add(c.wait))

			receiver.mend()
			n = n.restart()
			equal(t, "attempts after a minute", receiver.requestsAfter(n, time.Minute), 0)
			equal(t, "attempts a second early", receiver.requestsAfter(n, c.wait-time.Minute-time.Second), 0)
			equal(t, "attempts on time", receiver.requestsAfter(n, time.Second), 1)
			equal(t, "undelivered alerts", len(n.undeliveredAlerts()), 0)
		})
	}
}

func TestAlertIsGivenUpAt410UntilItIsResent(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store setting) {
		receiver := newWebhookReceiver(t, http.StatusGone, nil)
		n := newNode(t, store, receiver.receives, withKeyring("a"))
		keyID := n.leakKey()
		equal(t, "first attempts", receiver.requestsAfter(n, 0), 1)
		equal(t, "attempts in two years", receiver.requestsAfter(n, 730*24*time.Hour), 0)

		alert := soleItem(t, n.undeliveredAlerts())
		equal(t, "alert", fmt.Sprint(alert.Alert.Kind, " ", alert.Alert.KeyID), "key.compromised "+keyID)
		equal(t, "state", fmt.Sprint(alert.GivenUp, alert.Attempts, alert.LastAttemptAt, alert.NextAttemptAt), fmt.Sprint(true, 1, noon, time.Time{}))
		equal(t, "the error names the status", strings.HasSuffix(alert.LastError, "the receiver answered 410"), true)

		receiver.mend()
		operator := n.peer(func(c *apikey.Config) { c.Alerts.Handler = nil })
		check(t, operator.ResendAlert(t.Context(), alert.Alert.ID))
		equal(t, "attempts once resent", receiver.requestsAfter(n, 0), 1)
		equal(t, "resending it again", operator.ResendAlert(t.Context(), alert.Alert.ID), apikey.ErrNoAlert)
	})
}

func TestAlertIsGivenUpAfterThreeDays(t *testing.T) {
	t.Parallel()
	receiver := newWebhookReceiver(t, http.StatusBadRequest, nil)
	n := newNode(t, receiver.receives)
	n.leakKey()
	for range 2 { // A resent alert has the whole time again.
		equal(t, "first attempts", receiver.requestsAfter(n, 0), 1)
		for hours := 6; hours <= 72; hours += 6 {
			equal(t, "attempts", receiver.requestsAfter(n, 6*time.Hour), 1)
			equal(t, fmt.Sprintf("given up after %d hours", hours), soleItem(t, n.undeliveredAlerts()).GivenUp, hours == 72)
		}
		equal(t, "attempts once given up", receiver.requestsAfter(n, 6*time.Hour), 0)
		equal(t, "alerts resent", must(n.ResendGivenUpAlerts(t.Context())), 1)
	}
}

func TestClockThatWasAheadStrandsNoAlert(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		ahead  time.Duration
		header http.Header
	}{
		"a day":               {24 * time.Hour, nil},
		"ten years":           {3650 * 24 * time.Hour, nil},
		"with a Retry-After":  {12 * time.Hour, http.Header{"Retry-After": {"3600"}}},
		"just over the pause": {2 * time.Hour, nil},
	} {
		t.Run(name, func(t *testing.T) {
			receiver := newWebhookReceiver(t, http.StatusBadRequest, c.header)
			n := newNode(t, receiver.receives)
			n.leakKey()
			equal(t, "first attempts", receiver.requestsAfter(n, 0), 1)
			for range 5 { // Jumps neither give the alert up nor put it off.
				equal(t, "attempts while the clock is ahead", receiver.requestsAfter(n, c.ahead), 1)
				equal(t, "attempts once it is right", receiver.requestsAfter(n, -c.ahead), 1)
			}
			equal(t, "given up", soleItem(t, n.undeliveredAlerts()).GivenUp, false)
		})
	}
}

func TestClaimByADeadNodeWhoseClockWasAheadStrandsNoAlert(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store setting) {
		n := newNode(t, store)
		n.leakKey()
		nextYear := noon.AddDate(1, 0, 0)
		soleItem(t, must(n.cfg.Store.ClaimAlerts(t.Context(), nextYear, nextYear.Add(time.Minute), 1)))

		var inbox alertInbox
		soleItem(t, inbox.take(n.restart(inbox.receives)))
	})
}

func TestStoreWithoutAnAlertQueueRetriesForEver(t *testing.T) {
	t.Parallel()
	receiver := newWebhookReceiver(t, http.StatusGone, http.Header{"Retry-After": {"7200"}})
	n := newNode(t, withStore(openSQLite(t, ":memory:")), withoutAlertQueue, receiver.receives)
	n.leakKey()
	equal(t, "first attempts", receiver.requestsAfter(n, 0), 1)
	equal(t, "attempts before Retry-After", receiver.requestsAfter(n, time.Hour), 0)
	for range 10 {
		equal(t, "attempts", receiver.requestsAfter(n, 24*time.Hour), 1)
	}
	for _, err := range []error{
		errOf(n.UndeliveredAlerts(t.Context(), apikey.AlertQuery{})), errOf(n.ResendGivenUpAlerts(t.Context())),
		n.ResendAlert(t.Context(), "evt_1"), n.DismissAlert(t.Context(), "evt_1"),
	} {
		equal(t, "unsupported", errors.Is(err, errors.ErrUnsupported), true)
	}
}

// A node that has only the released interfaces shares the store during an upgrade.
func TestNodeWithoutAnAlertQueueServesBesideOneWithIt(t *testing.T) {
	t.Parallel()
	refusing := alertInbox{answer: func(context.Context) error { return &apikey.DeliveryError{Final: true} }}
	n := newNode(t, refusing.receives)
	n.leakKey()
	raised := soleItem(t, refusing.take(n))
	n = n.restart(func(c *apikey.Config) { c.Alerts.Handler = nil })

	var inbox alertInbox
	old := n.peer(withoutAlertQueue, inbox.receives)
	n.Clock.Advance(1000 * 24 * time.Hour)
	equal(t, "given-up alerts that it delivers", len(inbox.take(old)), 0)
	check(t, n.ResendAlert(t.Context(), raised.ID))
	equal(t, "the resent alert", fmt.Sprint(soleItem(t, inbox.take(old))), fmt.Sprint(raised))
}

func TestOperatorPagesAndDismissesAlerts(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	var keyIDs []string
	for range 3 {
		keyIDs = append(keyIDs, n.leakKey())
	}
	first := must(n.UndeliveredAlerts(t.Context(), apikey.AlertQuery{Limit: 2}))
	equal(t, "the newest", first.Items[0].Alert.KeyID, keyIDs[2])
	last := must(n.UndeliveredAlerts(t.Context(), apikey.AlertQuery{Cursor: first.NextCursor}))
	oldest := soleItem(t, last.Items).Alert
	equal(t, "the oldest", oldest.KeyID, keyIDs[0])
	equal(t, "given up", len(must(n.UndeliveredAlerts(t.Context(), apikey.AlertQuery{GivenUp: true})).Items), 0)
	wantFields(t, errOf(n.UndeliveredAlerts(t.Context(), apikey.AlertQuery{Cursor: "?", Limit: -1})), "Cursor", "Limit")

	check(t, n.DismissAlert(t.Context(), oldest.ID))
	for _, id := range []string{oldest.ID, "", "evt_\x00", "%"} {
		equal(t, "DismissAlert", n.DismissAlert(t.Context(), id), apikey.ErrNoAlert)
		equal(t, "ResendAlert", n.ResendAlert(t.Context(), id), apikey.ErrNoAlert)
	}
	equal(t, "alerts left", len(n.undeliveredAlerts()), 2)
}

func TestAlertThatCannotBeDecryptedIsListedAndGivenUpUnharmed(t *testing.T) {
	t.Parallel()
	n := newNode(t, withKeyring("a"))
	keyID := n.leakKey()
	var inbox alertInbox
	n = n.restart(withKeyring("b"), inbox.receives, func(c *apikey.Config) { c.Alerts.GiveUpAfter = 15 * time.Second })
	for range 3 {
		equal(t, "alerts handled", len(inbox.take(n)), 0)
		n.Clock.Advance(time.Minute)
	}
	alert := soleItem(t, n.undeliveredAlerts())
	equal(t, "given up", alert.GivenUp, true)
	equal(t, "the error names the keyring", strings.Contains(alert.LastError, "keyring"), true)

	n = n.restart(withKeyring("b", "a"))
	check(t, n.ResendAlert(t.Context(), alert.Alert.ID))
	equal(t, "key", soleItem(t, inbox.take(n)).KeyID, keyID)
}

func TestHandlersErrorIsStoredEncryptedAndWithoutSecrets(t *testing.T) {
	t.Parallel()
	n := newNode(t, withKeyring("a"))
	secret := n.key().Secret
	n.leakKey()
	inbox := alertInbox{answer: func(context.Context) error { return errors.New("no route to 192.0.2.9 for " + secret) }}
	n = n.restart(inbox.receives)
	soleItem(t, inbox.take(n))

	shown := soleItem(t, n.undeliveredAlerts()).LastError
	if !strings.Contains(shown, "192.0.2.9") || strings.Contains(shown, secret) {
		t.Errorf("LastError = %q", shown)
	}
	stored := soleItem(t, must(n.cfg.Store.(store.AlertQueue).UndeliveredAlerts(t.Context(), store.AlertFilter{})))
	equal(t, "stored in the clear", strings.Contains(string(stored.Private), "192.0.2.9"), false)
}
