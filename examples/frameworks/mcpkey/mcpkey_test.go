package mcpkey_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/examples/frameworks/mcpkey"
)

const metadataURL = "https://api.example.com/.well-known/oauth-protected-resource"

type document struct {
	Pages int64 `json:"pages"` // below zero, reading fails
}

func read(ctx context.Context, _ *mcp.CallToolRequest, in document) (*mcp.CallToolResult, apikey.Identity, error) {
	if in.Pages < 0 {
		return nil, apikey.Identity{}, errors.New("unreadable")
	}
	id, _ := apikey.IdentityFromContext(ctx)
	return nil, id, apikey.Spend(ctx, "pages", in.Pages)
}

type site struct {
	*testing.T
	svc     *apikeytest.Service
	url     string
	waiting chan struct{} // hears when the tool "wait" runs
}

func newSite(t *testing.T, options *mcp.StreamableHTTPOptions) *site {
	s := &site{T: t, waiting: make(chan struct{}, 1)}
	s.svc = apikeytest.New(t, func(cfg *apikey.Config) {
		cfg.Security.TokenKeys = [][]byte{[]byte(strings.Repeat("k", 32))}
		cfg.Tiers = []apikey.Tier{{
			Name: "pro", Permissions: []apikey.Permission{"docs:read", "docs:write"}, Limits: apikey.Limits{PerHour: 20},
			Meters: map[string]apikey.Allowance{"pages": {Included: 30}},
		}}
	})
	s.svc.Subscribe("pro")
	server := mcp.NewServer(&mcp.Implementation{Name: "reader"}, nil)
	mcp.AddTool(server, &mcp.Tool{Name: "read"}, read)
	mcp.AddTool(server, &mcp.Tool{Name: "wait"}, func(ctx context.Context, _ *mcp.CallToolRequest, _ document) (*mcp.CallToolResult, any, error) {
		s.waiting <- struct{}{}
		<-ctx.Done()
		return nil, nil, context.Cause(ctx)
	})
	guard := mcpkey.Guard{
		Service: s.svc.Service, ResourceMetadata: metadataURL,
		Require: map[string][]apikey.Permission{"read": {"docs:read"}},
		Meters:  map[string]map[string]int64{"read": {"pages": 10}},
	}
	web := httptest.NewServer(guard.Handler(server, options))
	t.Cleanup(web.Close)
	s.url = web.URL
	return s
}

func withAndWithoutSessions(t *testing.T, test func(*site)) {
	for name, options := range map[string]*mcp.StreamableHTTPOptions{"sessions": nil, "stateless": {Stateless: true}} {
		t.Run(name, func(t *testing.T) { test(newSite(t, options)) })
	}
}

// withKey is a transport that sends a secret.
type withKey string

func (secret withKey) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	r.Header.Set("X-API-Key", string(secret))
	return http.DefaultTransport.RoundTrip(r)
}

func (s *site) connect(secret string) *mcp.ClientSession {
	transport := &mcp.StreamableClientTransport{Endpoint: s.url, HTTPClient: &http.Client{Transport: withKey(secret)}}
	session, err := mcp.NewClient(&mcp.Implementation{Name: "agent"}, nil).Connect(s.Context(), transport, nil)
	if err != nil {
		s.Fatal(err)
	}
	s.Cleanup(func() { _ = session.Close() })
	return session
}

// call checks that the agent gets a result with a text.
func (s *site) call(session *mcp.ClientSession, tool string, pages int64, wantError bool, want string) {
	s.Helper()
	result, err := session.CallTool(s.Context(), &mcp.CallToolParams{Name: tool, Arguments: document{pages}})
	if err != nil {
		s.Fatal(err)
	}
	if text := result.Content[0].(*mcp.TextContent).Text; result.IsError != wantError || !strings.Contains(text, want) {
		s.Errorf("got %s (an error: %v), want %s", text, result.IsError, want)
	}
}

func TestFiveCallsOfThreePagesAreBilledFifteen(t *testing.T) {
	withAndWithoutSessions(t, func(s *site) {
		key := s.svc.Key()
		session := s.connect(key.Secret)
		if _, err := session.ListTools(s.Context(), nil); err != nil {
			s.Fatal(err)
		}
		for range 5 {
			s.call(session, "read", 3, false, key.ID)
		}
		s.call(session, "read", -1, true, "unreadable")
		if used := s.svc.Used("pages"); used != 15 {
			s.Errorf("%d pages are billed", used)
		}
	})
}

func TestAnAgentCanReadEachRefusal(t *testing.T) {
	withAndWithoutSessions(t, func(s *site) {
		s.call(s.connect(s.svc.Key("docs:write").Secret), "read", 1, true, `"permissions":["docs:read"]`)

		session := s.connect(s.svc.Key().Secret)
		s.call(session, "read", 25, false, "")
		s.call(session, "read", 1, true, `"reason":"allowance_spent"`)

		var err error
		for i := 0; i < 20 && err == nil; i++ {
			_, err = session.ListPrompts(s.Context(), &mcp.ListPromptsParams{})
		}
		if err == nil || !strings.Contains(err.Error(), "exceeds a limit") {
			s.Errorf("past the limit, a list gets %v", err)
		}
		s.call(session, "wait", 0, true, `"reason":"rate_limited"`)
	})
}

func TestARunningToolEndsWithItsKey(t *testing.T) {
	s := newSite(t, &mcp.StreamableHTTPOptions{Stateless: true})
	key := s.svc.Key()
	session := s.connect(key.Secret)
	go func() {
		<-s.waiting
		if err := s.svc.RevokeKey(t.Context(), key.ID, ""); err != nil {
			t.Error(err)
		}
	}()
	s.call(session, "wait", 0, true, "key_revoked")
}

// ping sends a message to a session as any HTTP client could.
func (s *site) ping(sessionID, secret string) *http.Response {
	req, err := http.NewRequestWithContext(s.Context(), http.MethodPost, s.url, strings.NewReader(`{"jsonrpc": "2.0", "id": 99, "method": "ping"}`))
	if err != nil {
		s.Fatal(err)
	}
	req.Header = http.Header{"Content-Type": {"application/json"}, "Accept": {"application/json, text/event-stream"}, "Mcp-Session-Id": {sessionID}}
	res, err := withKey(secret).RoundTrip(req)
	if err != nil {
		s.Fatal(err)
	}
	_, _ = io.Copy(io.Discard, res.Body)
	_ = res.Body.Close()
	return res
}

//nolint:bodyclose // ping closes the body.
func TestASessionBelongsToItsCaller(t *testing.T) {
	s := newSite(t, nil)
	owner := s.svc.Key()
	tokenFor := func(label string) string {
		token, err := s.svc.MintToken(t.Context(), owner.ID, apikey.TokenRequest{Label: label})
		if err != nil {
			t.Fatal(err)
		}
		s.svc.Clock.Advance(time.Second) // so that the next one differs
		return token.Secret
	}
	id := s.connect(tokenFor("ada")).ID()
	for secret, want := range map[string]int{tokenFor("ada"): 200, tokenFor("eve"): 403, s.svc.Key().Secret: 403, "": 401} {
		if got := s.ping(id, secret).StatusCode; got != want {
			t.Errorf("got %d, want %d", got, want)
		}
	}
	if got := s.ping(s.connect(owner.Secret).ID(), s.svc.Key().Secret).StatusCode; got != http.StatusForbidden {
		t.Errorf("another key gets %d", got)
	}
	if got, want := s.ping(id, "").Header.Get("WWW-Authenticate"), `Bearer realm="api", resource_metadata="`+metadataURL+`"`; got != want {
		t.Errorf("the challenge is %s, want %s", got, want)
	}
}
