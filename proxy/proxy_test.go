package proxy_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/proxy"
)

func TestTheRoutesDecide(t *testing.T) {
	t.Parallel()
	s := newSite(t, echo)
	key := bearer(s.key.Secret)
	s.send("GET /read").want(401, "missing_key")
	s.send("GET /admin", key).want(403, "docs:admin")
	s.send("GET /search", key).want(200)
	s.send("GET /search", key).want(429, `"limit":"search`)
	s.send("GET /book", key).want(200)
	s.send("GET /book", key).want(402, "allowance_spent")
	equal(t, "the URI", s.send("GET /read?q=a%20b", key).seen().URI, "/read?q=a%20b")
	equal(t, "pages", s.used("pages"), 70)
	log := must(s.svc.RequestLog(t.Context(), s.key.ID, apikey.RequestQuery{}))
	equal(t, "requests under their route's name", strings.Count(fmt.Sprint(log.Items), "GET /book"), 2)

	closed := must(proxy.New(s.svc.Service, proxy.Config{Upstream: s.upstream.URL, Routes: routes[1:]}))
	serve(t, closed).send("GET /other", key).want(404, "no_route")
}

func TestTheUpstreamGetsTheCallerAndNothingThatPassesForIt(t *testing.T) {
	t.Parallel()
	s := newSite(t, echo)
	headers := []string{
		bearer(s.key.Secret), "X-API-Key: " + s.key.Secret, "Sec-WebSocket-Protocol: chat, prefix." + s.key.Secret,
		"Apikey-User: forged", "Apikey_User: forged", "APIKEY.TIER: forged", "apikey-spend: forged", "X_Api_Key: forged",
		"X-Forwarded-For: forged", "X_Forwarded_For: forged", "X-Real-IP: forged", "X-Original-URL: /forged", "X-Kept: yes",
		"Connection: Apikey-User, Apikey-Key", "Transfer-Encoding: chunked", "Trailer: Apikey-User, Apikey-Spend",
	}
	const body = "2\r\nhi\r\n0\r\nApikey-User: forged\r\nApikey-Spend: pages=0\r\n\r\n"
	for path, want := range map[string]string{"/read": identityOf(s.key), "/public": ""} {
		got := s.sendBody("POST "+path, body, headers...).seen("forged", s.key.Secret)
		equal(t, "identity", identityIn(got.Header), want)
		equal(t, "labels without a token", len(got.Header["Apikey-Label"]), 0)
		equal(t, "trailers", len(got.Trailer), 0)
		rest := fmt.Sprint(got.Body, got.Header["X-Kept"], got.Header["X-Forwarded-For"], got.Header["Sec-Websocket-Protocol"])
		equal(t, "the rest", rest, "hi[yes] [127.0.0.1] [chat]")
	}
	equal(t, "pages", s.used("pages"), 10)

	upgrade := s.send("GET /public", "Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AA")
	upgrade.seen("h2c")
}

func TestAnyUserIDReachesTheUpstreamAsItself(t *testing.T) {
	t.Parallel()
	s := newSite(t, echo)
	for _, user := range []string{"ada+1@example.com", "a b", "a%20b", "zoë", "a\r\nApikey-Tier: free"} {
		key := must(s.svc.CreateKey(t.Context(), user, apikey.CreateRequest{
			Name: "Key", Tier: "pro", Environment: apikey.Live, Permissions: []apikey.Permission{"docs:read"},
		}))
		got := s.send("GET /any", bearer(key.Secret)).seen().Header.Get("Apikey-User")
		equal(t, "the user", must(url.PathUnescape(got)), user)
	}
}

// ambiguous are ways to ask the public route for a guarded one.
var ambiguous = [][]string{
	{"GET /x/../admin"}, {"GET /x/%2e%2e/admin"}, {"GET /x%2f..%2fadmin"}, {"GET //admin"}, {"GET /admin;x"},
	{`GET /x\..\admin`}, {"GET /ADMIN"}, {"GET /%61dmin"}, {"GET /admin/"}, {"GET /admin.json"},
	{"POST /doc", "X-HTTP-Method-Override: DELETE"}, {"POST /doc", "X-Method-Override: DELETE"},
	{"POST /doc?_method=DELETE"}, {"POST /doc?a=1&%5Fmethod=DELETE"}, {"POST /doc?.method=DELETE"},
}

func TestNoSpellingReachesAGuardedRouteAsAPublicOne(t *testing.T) {
	t.Parallel()
	s := newSite(t, echo)
	for _, request := range ambiguous {
		s.send(request[0], request[1:]...).want(400, "ambiguous_request")
	}
	s.send("POST /doc", "X_HTTP_Method_Override: DELETE").want(400, "ambiguous_request")

	post := func(kind, body string) *reply {
		return s.sendBody("POST /doc?payment_method=card", body, "Content-Type: "+kind, fmt.Sprint("Content-Length: ", len(body)))
	}
	const form = "application/x-www-form-urlencoded"
	post(form, "_method=DELETE").want(400, "overrides its method")
	post("multipart/form-data; boundary=b", "--b\r\nContent-Disposition: form-data; name=\"_method\"\r\n\r\nDELETE\r\n--b--").want(400)
	long := "payment_method=card&a=" + strings.Repeat("x", 100_000)
	equal(t, "an honest form arrives", post(form, long).seen().Body == long, true)
	post(form, long+"&%5fmethod=DELETE").want(400)
}

func TestWhatTheUpstreamReportsIsChargedAndHidden(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		status                    int
		header, trailer           string
		unannounced, unreadable   bool
		wantPages, wantLargeInput int64
	}{
		"no report":          {status: 200, wantPages: 10},
		"a failure":          {status: 500},
		"a header":           {status: 200, header: "pages=3, large/input=1200", wantPages: 3, wantLargeInput: 1200},
		"a reported failure": {status: 422, header: "pages = 3,", wantPages: 3},
		"free":               {status: 200, header: "pages=0"},
		"a trailer":          {status: 200, trailer: "pages=30", wantPages: 30},
		"a sudden trailer":   {status: 200, trailer: "pages=4", unannounced: true, wantPages: 4},
		"both":               {status: 200, header: "pages=1", trailer: "pages=2", wantPages: 3},
		"a fraction":         {status: 200, header: "large/input=5, pages=2.5", unreadable: true, wantPages: 10},
		"a negative":         {status: 500, header: "pages=-3", unreadable: true, wantPages: 10},
		"too many":           {status: 200, header: "pages=1000000000000001", unreadable: true, wantPages: 10},
		"another meter":      {status: 200, header: "page=3", unreadable: true, wantPages: 10},
		"no meter":           {status: 200, header: "3", unreadable: true, wantPages: 10},
		"then a bad trailer": {status: 200, header: "pages=1", trailer: "pages", unreadable: true, wantPages: 10},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, func(w http.ResponseWriter, _ *http.Request) {
				h := w.Header()
				if c.header != "" {
					h.Set("Apikey-Spend", c.header)
				}
				w.WriteHeader(http.StatusEarlyHints)
				if c.trailer != "" && !c.unannounced && c.header == "" {
					h.Set("Trailer", "Apikey-Spend")
				}
				w.WriteHeader(c.status)
				_, _ = io.WriteString(w, "done")
				if c.trailer != "" {
					_ = http.NewResponseController(w).Flush()
					h.Set(http.TrailerPrefix+"Apikey-Spend", c.trailer)
					h.Set(http.TrailerPrefix+"Checksum", "1")
				}
			})
			r := s.send("GET /read", bearer(s.key.Secret)).want(c.status, "done")
			if all := fmt.Sprint(r.early, r.Header, r.Trailer); strings.Contains(all, "Spend") {
				t.Errorf("the client saw %s", all)
			}
			equal(t, "another trailer arrives", r.Trailer.Get("Checksum") == "1", c.trailer != "")
			equal(t, "the limit header", r.Header.Get("X-RateLimit-Limit"), "1000")
			equal(t, "pages", s.used("pages"), c.wantPages)
			equal(t, "large/input", s.used("large/input"), c.wantLargeInput)
			equal(t, "logged", s.log.has("unreadable"), c.unreadable)
		})
	}
}

func TestAnUpstreamThatIsDownIsFree(t *testing.T) {
	t.Parallel()
	s := newSite(t, echo)
	s.upstream.Close()
	s.send("GET /read", bearer(s.key.Secret)).want(502, "upstream_failed")
	equal(t, "pages", s.used("pages"), 0)
	equal(t, "logged", s.log.has("the upstream failed"), true)
}

func TestAStreamHoldsItsEstimateAndEndsWithItsKey(t *testing.T) {
	t.Parallel()
	s := newSite(t, func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, "first")
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
	})
	stream := s.open("GET /book", "", bearer(s.key.Secret))
	must(io.ReadFull(stream.Body, make([]byte, len("first"))))
	s.send("GET /book", bearer(s.key.Secret)).want(429, "pages:allowance")

	equal(t, "revoking", s.svc.RevokeKey(t.Context(), s.key.ID, ""), nil)
	_, err := io.ReadAll(stream.Body)
	equal(t, "the stream's end", err, io.ErrUnexpectedEOF)
	equal(t, "pages", s.used("pages"), 60)
}

func TestAWebSocketPassesThroughAndEndsWithItsKey(t *testing.T) {
	t.Parallel()
	s := newSite(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Apikey-Spend", "pages=2")
		conn := must(websocket.Accept(w, r, nil))
		defer conn.CloseNow() //nolint:errcheck // The proxy has closed it.
		for {
			kind, message, err := conn.Read(r.Context())
			if err != nil || conn.Write(r.Context(), kind, message) != nil {
				return
			}
		}
	})
	options := &websocket.DialOptions{HTTPHeader: http.Header{"X-Api-Key": {s.key.Secret}}}
	conn, res, err := websocket.Dial(t.Context(), "ws://"+s.addr+"/read", options) //nolint:bodyclose // Dial has.
	if err != nil {
		t.Fatal(err)
	}
	defer conn.CloseNow() //nolint:errcheck // The proxy has closed it.
	equal(t, "the report", res.Header.Get("Apikey-Spend"), "")
	equal(t, "writing", conn.Write(t.Context(), websocket.MessageText, []byte("hello")), nil)
	_, message, _ := conn.Read(t.Context())
	equal(t, "the echo", string(message), "hello")

	equal(t, "revoking", s.svc.RevokeKey(t.Context(), s.key.ID, ""), nil)
	_, _, err = conn.Read(t.Context())
	equal(t, "it is closed", err != nil, true)
	equal(t, "pages", s.used("pages"), 2)
}

func TestListedOriginsCanCallAndReadRefusals(t *testing.T) {
	t.Parallel()
	const app = "https://app.example.com"
	s := newSite(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Access-Control-Allow-Origin", "*")
	}, app)
	allowed := func(r *reply) string { return strings.Join(r.Header["Access-Control-Allow-Origin"], " ") }
	preflight := s.send("OPTIONS /read", "Origin: "+app, "Access-Control-Request-Method: POST", "Access-Control-Request-Headers: authorization")
	equal(t, "a preflight", allowed(preflight.want(204)), app)
	equal(t, "its headers", preflight.Header.Get("Access-Control-Allow-Headers"), "authorization")
	equal(t, "a refusal", allowed(s.send("GET /read", "Origin: "+app).want(401)), app)
	equal(t, "an answer", allowed(s.send("GET /read", "Origin: "+app, bearer(s.key.Secret)).want(200)), app)
	equal(t, "another origin", allowed(s.send("GET /read", "Origin: https://example.org", bearer(s.key.Secret)).want(200)), "")
	s.send("OPTIONS /read", "Origin: https://example.org", "Access-Control-Request-Method: POST").want(401)
}

func TestEveryMistakeInAConfigIsNamed(t *testing.T) {
	t.Parallel()
	_, err := proxy.New(newService(t).Service, proxy.Config{
		Upstream: "localhost:8000",
		Origins:  []string{"https://app.example.com/"},
		Routes: []proxy.Route{
			{Pattern: "/a", Public: true, Cost: 2},
			{Pattern: "/a"},
			{Pattern: "/b", Permissions: []apikey.Permission{"docs:raed"}},
			{Pattern: "/c", NamedLimits: []string{"none"}, Cost: -1, Meters: map[string]int64{"page": 1}},
		},
	})
	var fields []string
	if invalid, ok := errors.AsType[*apikey.ValidationError](err); ok {
		for _, f := range invalid.Fields {
			fields = append(fields, f.Field)
		}
	}
	equal(t, "fields", strings.Join(fields, " "),
		"Upstream Origins[0] Routes[0].Public Routes[1].Pattern Routes[2].Permissions Routes[3].Cost Routes[3].NamedLimits Routes[3].Meters")
}
