package fiberkey_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/gofiber/fiber/v3"
	recoverer "github.com/gofiber/fiber/v3/middleware/recover"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/examples/frameworks/fiberkey"
	"github.com/apikey/apikey/examples/frameworks/internal/recipetest"
)

func Example() {
	svc, secret, stop := recipetest.Demo()
	defer stop()

	app := fiber.New()
	search := fiberkey.Middleware(svc, apikey.ValidateRequest{Require: []apikey.Permission{"search:read"}})
	app.Get("/cards/:id", search, func(c fiber.Ctx) error {
		key, _ := apikey.FromContext(c.Context())
		fmt.Println("card", c.Params("id"), "for", key.UserID)
		return nil
	})

	r := httptest.NewRequest(http.MethodGet, "/cards/7", nil)
	r.Header.Set("X-API-Key", secret)
	if res, err := app.Test(r, fiber.TestConfig{}); err == nil {
		_ = res.Body.Close()
	}
	// Output: card 7 for user-1
}

// serve runs the app on loopback, and returns its URL.
func serve(t *testing.T, app *fiber.App) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	go func() { _ = app.Listener(listener, fiber.ListenConfig{DisableStartupMessage: true}) }()
	t.Cleanup(func() { _ = app.ShutdownWithTimeout(5 * time.Second) })
	return "http://" + listener.Addr().String()
}

type reply struct {
	status int
	header http.Header
	body   io.ReadCloser
}

func send(t *testing.T, method, url, secret, body string) reply {
	t.Helper()
	req, _ := http.NewRequestWithContext(recipetest.Context(t), method, url, strings.NewReader(body))
	req.Header.Set("Authorization", "Bearer "+secret)
	req.Close = true
	res, err := http.DefaultClient.Do(req)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = res.Body.Close() })
	return reply{res.StatusCode, res.Header, res.Body}
}

func (r reply) text() string {
	text, _ := io.ReadAll(r.body)
	return string(text)
}

func TestRequestsAreRecorded(t *testing.T) {
	svc := recipetest.NewService(t)
	app := fiber.New()
	app.Use(recoverer.New(), fiberkey.Middleware(svc.Service, apikey.ValidateRequest{}))
	app.Post("/cards/:id", func(c fiber.Ctx) error { return c.Status(http.StatusCreated).Send(c.Body()) })
	app.Get("/headers", func(c fiber.Ctx) error {
		c.Set("X-RateLimit-Limit", "theirs")
		c.Set("Cache-Control", "max-age=60")
		return nil
	})
	app.Get("/public", func(c fiber.Ctx) error {
		c.Set("Cache-Control", "public")
		return nil
	})
	app.Get("/stream", func(c fiber.Ctx) error {
		return fiberkey.Stream(c, func(_ context.Context, w *bufio.Writer) { _, _ = w.WriteString("ab") })
	})
	app.Get("/error", func(fiber.Ctx) error { return fiber.ErrTeapot })
	app.Get("/panic", func(fiber.Ctx) error { panic("on purpose") })
	url := serve(t, app)

	for _, c := range []struct {
		method, path, sent  string
		status              int
		route, cacheControl string
	}{
		{"POST", "/cards/7?q=1", "hello", 201, "POST /cards/:id", "private"},
		{"GET", "/headers", "", 200, "GET /headers", "max-age=60, private"},
		{"GET", "/public", "", 200, "GET /public", "public"},
		{"GET", "/stream", "", 200, "GET /stream", "private"},
		{"GET", "/error", "", 418, "GET /error", "private"},
		{"GET", "/nothing/here", "", 404, "GET /", "private"},
		{"GET", "/panic", "", 500, "GET /panic", ""},
	} {
		key := svc.Key()
		got := send(t, c.method, url+c.path, key.Secret, c.sent)
		size := int64(len(got.text()))
		limit := got.header.Get("X-RateLimit-Limit")
		panicked := c.status == 500
		if got.status != c.status || got.header.Get("Cache-Control") != c.cacheControl || limit == "theirs" || (limit == "" && !panicked) {
			t.Errorf("%+v: got %d with %v", c, got.status, got.header)
		}
		record := recipetest.OnlyRecord(t, svc, key.ID)
		rightSizes := record.RequestBytes == int64(len(c.sent)) && (record.ResponseBytes == size || panicked)
		if record.Endpoint != c.route || record.Status != c.status || !record.ClientIP.IsLoopback() || !rightSizes {
			t.Errorf("%+v: recorded %+v", c, record)
		}
	}
}

func TestMetersAndRefusals(t *testing.T) {
	svc := recipetest.NewService(t)
	app := fiber.New()
	metered := fiberkey.Middleware(svc.Service, apikey.ValidateRequest{Meters: map[string]int64{"rows": 10}})
	app.Get("/fail", metered, func(fiber.Ctx) error { return errors.New("no") })
	app.Get("/spend", metered, func(c fiber.Ctx) error { return apikey.Spend(c.Context(), "rows", 3) })
	app.Get("/stream", metered, func(c fiber.Ctx) error {
		return fiberkey.Stream(c, func(ctx context.Context, _ *bufio.Writer) { _ = apikey.Spend(ctx, "rows", 4) })
	})
	app.Get("/estimate", metered, func(fiber.Ctx) error { return nil })
	url := serve(t, app)

	key := svc.Subscribe(recipetest.Plan)
	for _, c := range []struct {
		path, secret string
		status       int
		text         string
		used         int64
	}{
		{"/spend", "", 401, `"reason":"missing_key"`, 0},
		{"/fail", key.Secret, 500, "", 0},
		{"/spend", key.Secret, 200, "", 3},
		{"/stream", key.Secret, 200, "", 7},
		{"/estimate", key.Secret, 200, "", 17},
		{"/spend", key.Secret, 402, `"remaining":3`, 17},
	} {
		got := send(t, "GET", url+c.path, c.secret, "")
		text := got.text()
		if used := svc.Used("rows"); got.status != c.status || !strings.Contains(text, c.text) || used != c.used {
			t.Errorf("%s: got %d %q with %d rows used", c.path, got.status, text, used)
		}
	}
}

// openStream returns a stream that runs write, and a channel that gives the cause
// of its context's end once write has returned.
func openStream(t *testing.T, svc *apikeytest.Service, secret string, write func(context.Context, *bufio.Writer)) (reply, <-chan error) {
	cause := make(chan error, 1)
	app := fiber.New()
	app.Get("/", fiberkey.Middleware(svc.Service, apikey.ValidateRequest{}), func(c fiber.Ctx) error {
		return fiberkey.Stream(c, func(ctx context.Context, w *bufio.Writer) {
			_, _ = w.WriteString("first ")
			_ = w.Flush()
			write(ctx, w)
			cause <- context.Cause(ctx)
		})
	})
	return send(t, "GET", serve(t, app), secret, ""), cause
}

func flood(_ context.Context, w *bufio.Writer) {
	for block := make([]byte, 1<<16); ; {
		if _, err := w.Write(block); err != nil {
			return
		}
	}
}

func TestAStoppedKeyEndsItsStreams(t *testing.T) {
	t.Run("with a last message", func(t *testing.T) {
		svc := recipetest.NewService(t)
		key := svc.Key()
		stream, _ := openStream(t, svc, key.Secret, func(ctx context.Context, w *bufio.Writer) {
			<-ctx.Done()
			_, _ = w.WriteString(context.Cause(ctx).Error())
		})
		if inFlight := svc.Health().InFlight; inFlight != 1 {
			t.Errorf("%d requests are in flight", inFlight)
		}
		recipetest.Revoke(t, svc, key.ID)
		if text := stream.text(); !strings.HasSuffix(text, "key_revoked") {
			t.Errorf("got %q", text)
		}
	})
	t.Run("whose client does not read", func(t *testing.T) {
		svc := recipetest.NewService(t)
		key := svc.Key()
		_, cause := openStream(t, svc, key.Secret, flood)
		recipetest.Revoke(t, svc, key.ID)
		select {
		case err := <-cause:
			t.Logf("the stream ended with: %v", err)
		case <-time.After(10 * time.Second):
			t.Error("the stream ran on")
		}
	})
}

func TestAStreamEndsWhenItsClientLeaves(t *testing.T) {
	svc := recipetest.NewService(t)
	stream, cause := openStream(t, svc, svc.Key().Secret, flood)
	_ = stream.body.Close()
	if <-cause == nil {
		t.Error("the context has not ended")
	}
}
