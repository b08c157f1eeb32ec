package browsertest

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/coder/websocket"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/proxy"
)

// greeter tells the caller their label, also over a WebSocket. There it selects the
// first subprotocol on offer, whatever that is.
func greeter(w http.ResponseWriter, r *http.Request) {
	label := r.Header.Get("Apikey-Label")
	if r.URL.Path != "/socket" {
		_, _ = io.WriteString(w, label)
		return
	}
	offered := strings.Split(r.Header.Get("Sec-WebSocket-Protocol"), ", ")
	conn, err := websocket.Accept(w, r, &websocket.AcceptOptions{Subprotocols: offered, OriginPatterns: []string{"*"}})
	if err == nil {
		_ = conn.Write(r.Context(), websocket.MessageText, []byte(label))
		<-conn.CloseRead(r.Context()).Done()
	}
}

// caller is the script of a page, which is given the API's URL and a token.
const caller = `
	const api = %q, token = %q;
	window.call = async () => {
		const response = await fetch(api + "/hello", {headers: {Authorization: "Bearer " + token}});
		return [response.status, response.headers.get("X-RateLimit-Limit"), response.ok ? await response.text() : (await response.json()).reason].join();
	};
	window.connect = prefix => new Promise(resolve => {
		const socket = new WebSocket(api.replace("http", "ws") + "/socket", [prefix + token, "chat"]);
		socket.onmessage = event => resolve([socket.protocol, event.data].join());
		window.ended = new Promise(ended => socket.onclose = () => { resolve("refused"); ended("closed"); });
	});
	"ready"`

func TestAPageOfAnotherOriginCallsWithAToken(t *testing.T) {
	b := newBrowser(t)
	svc := apikeytest.New(t, func(cfg *apikey.Config) {
		cfg.Security.TokenKeys = [][]byte{bytes.Repeat([]byte{1}, 32)}
		cfg.Tiers = []apikey.Tier{{Name: "pro", Permissions: []apikey.Permission{"chat"}, Limits: apikey.Limits{PerHour: 50}}}
	})
	key := svc.Key()
	token, err := svc.MintToken(t.Context(), key.ID, apikey.TokenRequest{Label: "ada"})
	if err != nil {
		t.Fatal(err)
	}
	page := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "<p>A customer's page") }))
	defer page.Close()
	upstream := httptest.NewServer(http.HandlerFunc(greeter))
	defer upstream.Close()
	handler, err := proxy.New(svc.Service, proxy.Config{Upstream: upstream.URL, Origins: []string{page.URL}, Routes: []proxy.Route{{Pattern: "/"}}})
	if err != nil {
		t.Fatal(err)
	}
	api := httptest.NewServer(handler)
	defer api.Close()

	want := func(script, want string) {
		t.Helper()
		if got := run(b, chromedp.Evaluate[string](script, chromedp.EvalAwaitPromise)); got != want {
			t.Errorf("%.40s gives %q, want %q", script, got, want)
		}
	}
	b.do(chromedp.Navigate(page.URL))
	want(fmt.Sprintf(caller, api.URL, token.Secret), "ready")
	want(`call()`, "200,50,ada")
	want(`connect("")`, "chat,ada")
	want(`connect("openai-insecure-api-key.")`, "chat,ada")

	if err := svc.RevokeKey(t.Context(), key.ID, ""); err != nil {
		t.Fatal(err)
	}
	want(`ended`, "closed")
	want(`call()`, "401,,key_revoked")
	want(`connect("")`, "refused")
}
