// Package fiberkey is a recipe for guarding a fiber v3 app.
//
// Fiber does not run on net/http, so this calls [apikey.Service.ValidateKey].
// Clients send the key in X-API-Key, or in Authorization as a bearer token.
package fiberkey

import (
	"bufio"
	"bytes"
	"context"
	"log/slog"
	"net/http"
	"net/netip"
	"net/textproto"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gofiber/fiber/v3"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/middleware"
)

// Middleware admits the requests that have what the route asks for in its Require,
// Meters and similar fields. Handlers give c.Context() to apikey.FromContext and
// apikey.Spend. The client's address is the last one in the app's ProxyHeader that
// is not in its TrustProxyConfig, or the peer's if that is no trusted proxy.
//
// Put it on a route or on a group, but not on both: unlike [apikey.Middleware] it
// does not nest, and a request that passes it twice is charged twice.
//
// It has a handler's error answered by the app's ErrorHandler, so that the status
// is known. Middleware further out sees that status, and no error.
func Middleware(svc *apikey.Service, route apikey.ValidateRequest) fiber.Handler {
	clients := new(clientFinder)
	return func(c fiber.Ctx) error {
		asked := describe(c, route)
		asked.ClientIP = clients.find(c)
		result, err := svc.ValidateKey(c.Context(), asked)
		if err != nil {
			slog.ErrorContext(c.Context(), "a key could not be checked", "error", err)
			result = &apikey.Result{Access: apikey.Access{Reason: apikey.ReasonUnavailable}}
		}
		if !result.Allowed {
			return refuse(c, result)
		}

		req := &request{result: result}
		req.usage.Status = http.StatusInternalServerError // unless the handler returns
		req.usage.RequestBytes = int64(max(0, c.Request().Header.ContentLength()))
		req.unfinished.Store(1)
		defer func() {
			req.usage.Endpoint = c.Route().Path // that of the handler by now
			req.finishPart()
		}()
		c.Locals(requestKey{}, req)
		c.SetContext(apikey.NewContext(c.Context(), result))

		if err := c.Next(); err != nil {
			if err := c.App().ErrorHandler(c, err); err != nil {
				c.Status(http.StatusInternalServerError)
			}
		}
		setHeaders(c, result)
		markPrivate(c)
		req.usage.Status = c.Response().StatusCode()
		req.bytesOut.Add(bodySize(c))
		return nil
	}
}

// describe copies what it takes from the request, whose memory fiber uses again.
func describe(c fiber.Ctx, req apikey.ValidateRequest) apikey.ValidateRequest {
	secret := c.Get("X-API-Key")
	scheme, token, _ := strings.Cut(c.Get(fiber.HeaderAuthorization), " ")
	if secret == "" && strings.EqualFold(scheme, "Bearer") {
		secret = token
	}
	req.Secret = strings.Clone(secret)
	req.UserAgent = strings.Clone(c.Get(fiber.HeaderUserAgent))
	req.Method = strings.Clone(c.Method())
	req.Endpoint = c.Route().Path
	return req
}

// clientFinder finds a client's address. c.IP() will not do, as it can be text
// that the client wrote: without EnableIPValidation, it is the whole header.
type clientFinder struct {
	proxies sync.Map // from *fiber.App to *middleware.Proxies
}

func (f *clientFinder) find(c fiber.Ctx) netip.Addr {
	peer := c.RequestCtx().RemoteAddr().String()
	if !c.IsProxyTrusted() {
		return middleware.ParseAddr(peer)
	}
	known, ok := f.proxies.Load(c.App())
	if !ok {
		known, _ = f.proxies.LoadOrStore(c.App(), proxiesOf(c.App()))
	}
	proxies := known.(*middleware.Proxies)
	if proxies.Header == "" { // Fiber then believes no header.
		return middleware.ParseAddr(peer)
	}

	// The order of lines says who wrote them, and fasthttp keeps it only in the
	// raw header. A request that came through an adaptor has none.
	header := textproto.MIMEHeader{proxies.Header: {c.IP()}}
	if raw := c.Request().Header.RawHeaders(); len(raw) > 0 {
		var err error
		header, err = textproto.NewReader(bufio.NewReaderSize(bytes.NewReader(raw), len(raw))).ReadMIMEHeader()
		if err != nil {
			return netip.Addr{}
		}
	}
	return proxies.Client(&http.Request{RemoteAddr: peer, Header: http.Header(header)}).Addr
}

// proxiesOf returns the proxies that an app trusts.
func proxiesOf(app *fiber.App) *middleware.Proxies {
	cfg := app.Config()
	trust := cfg.TrustProxyConfig
	ranges := slices.Clone(trust.Proxies)
	if trust.Loopback {
		ranges = append(ranges, "127.0.0.0/8", "::1")
	}
	if trust.Private {
		ranges = append(ranges, "10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7")
	}
	if trust.LinkLocal {
		ranges = append(ranges, "169.254.0.0/16", "fe80::/10")
	}
	proxies := &middleware.Proxies{TrustLocal: trust.UnixSocket, Header: http.CanonicalHeaderKey(cfg.ProxyHeader)}
	for _, text := range ranges {
		if prefix, err := middleware.ParsePrefix(text); err == nil { // Fiber has logged a bad one.
			proxies.Trusted = append(proxies.Trusted, prefix)
		}
	}
	return proxies
}

func refuse(c fiber.Ctx, result *apikey.Result) error {
	setHeaders(c, result)
	c.Set(fiber.HeaderCacheControl, "no-store")
	problem := result.Problem()
	problem.Type = "about:blank"
	problem.Title = http.StatusText(problem.Status)
	return c.Status(problem.Status).JSON(problem, "application/problem+json")
}

func setHeaders(c fiber.Ctx, result *apikey.Result) {
	header := http.Header{}
	result.WriteHeaders(header)
	for name := range header {
		c.Response().Header.Del(name) // Set replaces only the first
		c.Set(name, header.Get(name))
	}
}

// markPrivate keeps shared caches from serving one key's response to another,
// unless the handler has said what they may do.
func markPrivate(c fiber.Ctx) {
	given := c.GetRespHeader(fiber.HeaderCacheControl)
	for directive := range strings.SplitSeq(strings.ToLower(given), ",") {
		switch name, _, _ := strings.Cut(strings.TrimSpace(directive), "="); name {
		case "public", "s-maxage", "no-store":
			return
		}
	}
	c.Append(fiber.HeaderCacheControl, "private")
}

func bodySize(c fiber.Ctx) int64 {
	response := c.Response()
	switch {
	case c.Method() == fiber.MethodHead:
		return 0
	case response.IsBodyStream(): // Body would read it all
		return int64(max(0, response.Header.ContentLength()))
	default:
		return int64(len(response.Body()))
	}
}

// request is an admitted request. Its handler and its stream may end in either
// order, and the last of them finishes it.
type request struct {
	result     *apikey.Result
	usage      apikey.Usage // written only by the handler's goroutine, before its part ends
	bytesOut   atomic.Int64
	unfinished atomic.Int32
}

type requestKey struct{}

func (r *request) finishPart() {
	if r.unfinished.Add(-1) == 0 {
		r.usage.ResponseBytes = r.bytesOut.Load()
		r.result.Finish(r.usage)
	}
}

// lastWrite is how long a stopped stream has for a last message.
const lastWrite = 500 * time.Millisecond

// Stream is c.SendStreamWriter for a handler behind [Middleware]. Fiber sends a
// stream after the handler has returned, so with its own method the request would
// be over before the stream began.
//
// The request lasts until write returns. Its ctx takes apikey.Spend, and ends when
// a write finds that the client has gone, or when the key stops working. In that
// case the connection is closed soon after. As always in fiber, write must not use c.
func Stream(c fiber.Ctx, write func(ctx context.Context, w *bufio.Writer)) error {
	req, ok := c.Locals(requestKey{}).(*request)
	if !ok {
		return fiber.NewError(http.StatusInternalServerError, "fiberkey.Stream needs fiberkey.Middleware")
	}
	req.unfinished.Add(1)
	conn := c.RequestCtx().Conn()
	// Middleware further out may cancel its context as soon as the handler returns.
	keyWorks := req.result.Stream(context.WithoutCancel(c.Context()))

	return c.SendStreamWriter(func(client *bufio.Writer) {
		defer req.finishPart()
		// Closing is what ends a write to a client that does not read.
		keepOpen := context.AfterFunc(keyWorks, func() {
			time.AfterFunc(lastWrite, func() { _ = conn.Close() })
		})
		defer keepOpen()

		ctx, cancel := context.WithCancelCause(keyWorks)
		defer cancel(nil)
		w := bufio.NewWriter(&streamWriter{client: client, sent: &req.bytesOut, fail: cancel})
		write(ctx, w)
		_ = w.Flush() // fails only if the client has gone
	})
}

// streamWriter counts a stream's bytes, and notices when its client has gone.
type streamWriter struct {
	client *bufio.Writer
	sent   *atomic.Int64
	fail   context.CancelCauseFunc
}

func (w *streamWriter) Write(b []byte) (int, error) {
	n, err := w.client.Write(b)
	if err == nil {
		err = w.client.Flush()
	}
	if err != nil {
		w.fail(err)
		return 0, err
	}
	w.sent.Add(int64(n))
	return n, nil
}
