package tests

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/apikey/apikey"
)

// eventStream flushes one event, and reports why its context ended.
func eventStream(causes chan<- error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithCancel(r.Context()) // made before it is a stream
		defer cancel()
		_, _ = io.WriteString(w, "data: 1\n")
		w.(http.Flusher).Flush()
		<-ctx.Done()
		causes <- context.Cause(ctx)
	})
}

// openStream returns the rest of a response once its first line has come.
func openStream(t *testing.T, url, secret string) io.Reader {
	t.Helper()
	r := must(http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil))
	r.Header.Set("X-API-Key", secret)
	res, err := http.DefaultClient.Do(r)
	check(t, err)
	t.Cleanup(func() { _ = res.Body.Close() })
	equal(t, "status", res.StatusCode, http.StatusOK)
	body := bufio.NewReader(res.Body)
	must(body.ReadString('\n'))
	return body
}

// awaitValue waits for a signal, with patience enough for a busy machine.
func awaitValue[T any](t *testing.T, what string, signal <-chan T) T {
	t.Helper()
	select {
	case value := <-signal:
		return value
	case <-time.After(20 * time.Second):
		t.Fatal("never happened: " + what)
		panic("unreachable")
	}
}

func wantStopped(t *testing.T, causes <-chan error, reason apikey.Reason) {
	t.Helper()
	equal(t, "reason", wantError[*apikey.StoppedError](t, awaitValue(t, "the stream's end", causes)).Reason, reason)
}

func TestAStreamEndsHoweverItsSecretStops(t *testing.T) {
	t.Parallel()
	type scene struct {
		*node    // another than the one that serves
		id       string
		secret   string
		inactive *atomic.Bool
	}
	ctx := context.Background()
	for name, test := range map[string]struct {
		reason apikey.Reason
		stop   func(scene) error
	}{
		"revoked":   {apikey.ReasonKeyRevoked, func(s scene) error { return s.RevokeKey(ctx, s.id, "") }},
		"suspended": {apikey.ReasonKeySuspended, func(s scene) error { return s.SuspendKey(ctx, s.id, "") }},
		"leaked":    {apikey.ReasonKeyCompromised, func(s scene) error { return errOf(s.ReportLeak(ctx, s.secret, "")) }},
		"deleted":   {apikey.ReasonUnknownKey, func(s scene) error { return errOf(s.DeleteUserKeys(ctx, "user-1")) }},
		"replaced": {apikey.ReasonUnknownKey, func(s scene) error {
			return errOf(s.RegenerateKey(ctx, s.id, apikey.RegenerateRequest{}))
		}},
		"past its grace": {apikey.ReasonUnknownKey, func(s scene) error {
			defer s.Clock.Advance(time.Minute)
			return errOf(s.RegenerateKey(ctx, s.id, apikey.RegenerateRequest{Grace: time.Minute}))
		}},
		"expired": {apikey.ReasonKeyExpired, func(s scene) error {
			s.Clock.Advance(time.Hour)
			return nil
		}},
		"off the allow-list": {apikey.ReasonIPNotAllowed, func(s scene) error {
			return errOf(s.UpdateKey(ctx, s.id, apikey.UpdateRequest{AllowedIPs: &[]string{"192.0.2.1"}}))
		}},
		"user inactive": {apikey.ReasonUserInactive, func(s scene) error {
			s.inactive.Store(true)
			return s.InvalidateUser(ctx, "user-1")
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var inactive atomic.Bool
			n := newNode(t, func(c *apikey.Config) {
				c.Users = apikey.UsersFunc(func(context.Context, string) (apikey.User, error) {
					return apikey.User{Active: !inactive.Load()}, nil
				})
			})
			key := n.key(func(r *apikey.CreateRequest) { r.ExpiresAt = noon.Add(time.Hour) })
			causes := make(chan error, 1)
			url, _ := listen(t, apikey.Middleware(n.Service)(eventStream(causes)))
			body := openStream(t, url, key.Secret)

			check(t, test.stop(scene{n.peer(loseNotices), key.ID, key.Secret, &inactive}))
			wantStopped(t, causes, test.reason)
			check(t, errOf(io.ReadAll(body)))
		})
	}
}

// awaitStreamChecks returns once the node has checked its streams since the
// changes made so far. It opens streams of its own, and revokes their keys.
func awaitStreamChecks(t *testing.T, n *node) {
	t.Helper()
	for range 2 { // the second ends in a later round than any that saw the changes first
		key := n.key()
		result := must(n.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: key.Secret}))
		ctx := result.Stream(t.Context())
		check(t, n.RevokeKey(t.Context(), key.ID, ""))
		awaitValue(t, "a check", ctx.Done())
		result.Finish(apikey.Usage{})
	}
}

func TestAChangeThatLeavesTheSecretWorkingEndsNothing(t *testing.T) {
	t.Parallel()
	n, ctx := newNode(t), t.Context()
	key, causes := n.key(), make(chan error, 1)
	url, _ := listen(t, apikey.Middleware(n.Service)(eventStream(causes)))
	openStream(t, url, key.Secret)

	must(n.UpdateKey(ctx, key.ID, apikey.UpdateRequest{Name: new("Renamed"), AllowedIPs: &[]string{"127.0.0.0/8"}}))
	must(n.UpgradeTier(ctx, key.ID, "enterprise"))
	must(n.RegenerateKey(ctx, key.ID, apikey.RegenerateRequest{Grace: time.Hour}))
	awaitStreamChecks(t, n)
	equal(t, "streams ended", len(causes), 0)
}

func TestOrdinaryRequestsAndStreamsKeptOpenRunOn(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	key, causes, guard := n.key(), make(chan error, 2), apikey.Middleware(n.Service)
	kept := apikey.Middleware(n.Service, apikey.KeepStreamsOpen())(eventStream(causes))
	for _, h := range []http.Handler{kept, guard(kept)} {
		url, _ := listen(t, h)
		openStream(t, url, key.Secret)
	}
	serve(guard(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		check(t, n.RevokeKey(t.Context(), key.ID, ""))
		awaitStreamChecks(t, n)
		check(t, r.Context().Err())
	})), request(key.Secret)).want(t, "")
	equal(t, "streams ended", len(causes), 0)
}

func TestAStreamThatBeginsAfterARevocationEnds(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	key, causes := n.key(), make(chan error, 1)
	url, _ := listen(t, apikey.Middleware(n.Service)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		equal(t, "revoking", n.RevokeKey(r.Context(), key.ID, ""), nil)
		eventStream(causes).ServeHTTP(w, r)
	})))
	openStream(t, url, key.Secret)
	wantStopped(t, causes, apikey.ReasonKeyRevoked)
}

func TestAStreamThatIgnoresItsContextIsCutOff(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	key := n.key()
	url, ended := listen(t, apikey.Middleware(n.Service)(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, err := io.WriteString(w, "data: 1\n")
		w.(http.Flusher).Flush()
		for chunk := make([]byte, 1<<16); err == nil; { // soon blocks, as the client does not read
			_, err = w.Write(chunk)
		}
	})))
	openStream(t, url, key.Secret)
	check(t, n.RevokeKey(t.Context(), key.ID, ""))
	awaitValue(t, "the handler's return", ended)
}

// unwrapOnly hides all of a writer's abilities behind Unwrap.
type unwrapOnly struct{ http.ResponseWriter }

func (w unwrapOnly) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// opaqueListener gives connections whose sockets cannot be reached.
type opaqueListener struct{ net.Listener }

func (l opaqueListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	return struct{ net.Conn }{conn}, err
}

func TestAHijackedConnectionIsClosedEvenAfterItsHandlerReturned(t *testing.T) {
	t.Parallel()
	for _, setUp := range []string{"plain", "wrapped writer", "wrapped listener"} {
		t.Run(setUp, func(t *testing.T) {
			t.Parallel()
			n := newNode(t)
			key, conns := n.key(), make(chan net.Conn, 1)
			guarded := apikey.Middleware(n.Service)(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
				conn, _, err := http.NewResponseController(w).Hijack()
				equal(t, "hijacking", err, nil)
				conns <- conn
			}))
			server := httptest.NewUnstartedServer(guarded)
			switch setUp {
			case "wrapped writer":
				server.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { guarded.ServeHTTP(unwrapOnly{w}, r) })
			case "wrapped listener":
				server.Listener = opaqueListener{server.Listener}
			}
			server.Start()
			defer server.Close()

			client := must(net.Dial("tcp", server.Listener.Addr().String()))
			defer func() { _ = client.Close() }()
			must(fmt.Fprintf(client, "GET / HTTP/1.1\r\nHost: a\r\nX-API-Key: %s\r\n\r\n", key.Secret))
			conn := awaitValue(t, "the hijack", conns)
			defer func() { _ = conn.Close() }()
			_, isTCP := conn.(*net.TCPConn)
			equal(t, "the connection keeps its type", isTCP, setUp != "wrapped listener")

			check(t, n.RevokeKey(t.Context(), key.ID, ""))
			check(t, client.SetReadDeadline(time.Now().Add(20*time.Second)))
			equal(t, "the client's read", errOf(client.Read(make([]byte, 1))), io.EOF)
		})
	}
}

func TestAStreamOfValidateKeyEnds(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	key := n.key()
	validate := func() *apikey.Result {
		return must(n.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: key.Secret, ClientIP: netip.MustParseAddr("192.0.2.1")}))
	}
	finished, running := validate(), validate()
	defer running.Finish(apikey.Usage{})

	ctx := finished.Stream(t.Context())
	caller, _ := apikey.IdentityFromContext(ctx)
	equal(t, "caller", caller.KeyID, key.ID)
	finished.Finish(apikey.Usage{})
	awaitValue(t, "the end by Finish", ctx.Done())
	equal(t, "cause", context.Cause(ctx), context.Canceled)

	ctx = running.Stream(t.Context())
	check(t, n.RevokeKey(t.Context(), key.ID, ""))
	awaitValue(t, "the end by revocation", ctx.Done())
	equal(t, "reason", wantError[*apikey.StoppedError](t, context.Cause(ctx)).Reason, apikey.ReasonKeyRevoked)
}

func TestAStreamOutlastsAnOutageOnlyForStaleIfError(t *testing.T) {
	t.Parallel()
	db := watch(t)
	strict := newNode(t, withStore(db), func(c *apikey.Config) { c.StaleIfError = time.Millisecond })
	patient := strict.peer(func(c *apikey.Config) { c.StaleIfError = time.Hour })
	key := strict.key()
	strictCauses, patientCauses := make(chan error, 1), make(chan error, 1)
	for n, causes := range map[*node]chan error{strict: strictCauses, patient: patientCauses} {
		url, _ := listen(t, apikey.Middleware(n.Service)(eventStream(causes)))
		openStream(t, url, key.Secret)
	}
	db.down.Store(true)
	defer db.down.Store(false)
	wantStopped(t, strictCauses, apikey.ReasonUnavailable)
	equal(t, "streams ended on the patient node", len(patientCauses), 0)
}

func TestASocketThatIsOpenAtCloseIsStored(t *testing.T) {
	t.Parallel()
	for _, handler := range []string{"reads", "is stuck", "is kept open"} {
		t.Run(handler, func(t *testing.T) {
			t.Parallel()
			n, ctx := newNode(t, withLimits(apikey.Limits{PerMonth: 10})), t.Context()
			key, mux := n.key(), http.NewServeMux()
			mux.HandleFunc("GET /rooms/{id}", func(w http.ResponseWriter, r *http.Request) {
				conn := must(websocket.Accept(w, r, nil))
				defer func() { _ = conn.CloseNow() }()
				_ = conn.Write(ctx, websocket.MessageText, []byte("welcome"))
				if handler == "is stuck" {
					<-ctx.Done()
				}
				_, _, _ = conn.Read(ctx)
			})
			options := []apikey.Option{apikey.FromQuery("key")}
			if handler == "is kept open" {
				options = append(options, apikey.KeepStreamsOpen())
			}
			server := httptest.NewServer(apikey.Middleware(n.Service, options...)(mux))
			conn, _, err := websocket.Dial(ctx, server.URL+"/rooms/7?key="+key.Secret, nil) //nolint:bodyclose // The connection owns the body.
			check(t, err)
			defer func() { _ = conn.CloseNow() }()
			_, _, err = conn.Read(ctx)
			check(t, err)

			n.Clock.Advance(3 * time.Hour)
			check(t, server.Config.Shutdown(ctx))
			closing, cancel := context.WithTimeout(ctx, 4*time.Second)
			defer cancel()
			check(t, n.Close(closing))

			n = n.restart()
			equal(t, "charged", n.used(key.ID), "month=1")
			equal(t, "stored", n.stats(key.ID).TotalRequests, 1)
			logged := soleItem(t, must(n.RequestLog(ctx, key.ID, apikey.RequestQuery{})).Items)
			equal(t, "record", fmt.Sprint(logged.Status, " ", logged.Endpoint, " ", logged.Duration), "101 GET /rooms/{id} 3h0m0s")
		})
	}
}

func TestCloseTellsAStreamWhyItEnds(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	key, causes := n.key(), make(chan error, 1)
	url, _ := listen(t, apikey.Middleware(n.Service)(eventStream(causes)))
	openStream(t, url, key.Secret)
	closing, cancel := context.WithTimeout(t.Context(), 4*time.Second)
	defer cancel()
	check(t, n.Close(closing))
	equal(t, "closed", errors.Is(awaitValue(t, "the stream's end", causes), apikey.ErrClosed), true)
	equal(t, "bytes", must(n.UsageStats(t.Context(), key.ID, apikey.UsageQuery{})).ResponseBytes, 8)
}
