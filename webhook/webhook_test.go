package webhook_test

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/webhook"
)

var (
	secret = webhook.NewSecret()
	alert  = apikey.Alert{ID: "evt_1", Kind: apikey.AlertQuota, KeyName: "<naïve> & \"odd\""}
)

func newSender(t *testing.T, url string, opts ...webhook.Option) *webhook.Sender {
	t.Helper()
	sender, err := webhook.New(url, secret, opts...)
	if err != nil {
		t.Fatal(err)
	}
	return sender
}

type delivery struct {
	*http.Request
	body []byte
}

func receive(r *http.Request) delivery {
	body, _ := io.ReadAll(r.Body) // a short body fails verification
	return delivery{r, body}
}

func (d delivery) verify(secret string) error {
	verifier, err := standardwebhooks.NewWebhook(secret)
	if err != nil {
		return err
	}
	return verifier.Verify(d.body, d.Header)
}

func receiver(t *testing.T) (url string, deliveries <-chan delivery) {
	got := make(chan delivery, 10)
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { got <- receive(r) }))
	t.Cleanup(server.Close)
	return server.URL, got
}

func TestTheStandardLibraryAcceptsEachSecret(t *testing.T) {
	url, deliveries := receiver(t)
	old := webhook.NewSecret()
	sender := newSender(t, url, webhook.WithExtraSecrets(strings.TrimPrefix(old, "whsec_")+"\n"))
	if err := sender.Send(t.Context(), alert); err != nil {
		t.Fatal(err)
	}
	got := <-deliveries
	if err := errors.Join(got.verify(secret), got.verify(old)); err != nil {
		t.Error(err)
	}
	if err := got.verify(webhook.NewSecret()); !errors.Is(err, standardwebhooks.ErrNoMatchingSignature) {
		t.Errorf("another secret gave %v", err)
	}
}

func TestAServiceDeliversThroughIt(t *testing.T) {
	url, deliveries := receiver(t)
	sender := newSender(t, strings.Replace(url, "//", "//ann:pw@", 1)+"/hook?token=t")
	svc := apikeytest.New(t, func(cfg *apikey.Config) { cfg.Alerts.Handler = sender.Send })
	key := svc.Key()
	if _, err := svc.ReportLeak(t.Context(), key.Secret, "a paste"); err != nil {
		t.Fatal(err)
	}
	if err := svc.Maintain(t.Context()); err != nil {
		t.Fatal(err)
	}

	got := <-deliveries
	if err := got.verify(secret); err != nil { // though the service's clock is years off
		t.Error(err)
	}
	var body struct {
		Type      string
		Timestamp time.Time
		Data      apikey.Alert
	}
	if err := json.Unmarshal(got.body, &body); err != nil {
		t.Fatal(err)
	}
	if body.Type != "key.compromised" || !body.Timestamp.Equal(svc.Now()) || body.Data.KeyID != key.ID || body.Data.ID != got.Header.Get("Webhook-Id") {
		t.Errorf("got %s with %v", got.body, got.Header)
	}
	user, password, _ := got.BasicAuth()
	if got.Method != http.MethodPost || got.RequestURI != "/hook?token=t" || user != "ann" || password != "pw" || got.Header.Get("Content-Type") != "application/json" {
		t.Errorf("got %s %s with %v", got.Method, got.RequestURI, got.Header)
	}
}

func TestRedirectsAreNotFollowed(t *testing.T) {
	for _, status := range []int{301, 302, 303, 307, 308} {
		var requests atomic.Int32
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			requests.Add(1)
			http.Redirect(w, r, "/elsewhere", status)
		}))
		err := newSender(t, server.URL).Send(t.Context(), alert)
		server.Close()
		if answer, ok := errors.AsType[*webhook.StatusError](err); !ok || answer.Status != status || requests.Load() != 1 {
			t.Errorf("%d: %d requests, %v", status, requests.Load(), err)
		}
	}
}

func TestSecretsStayOutOfErrors(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasPrefix(r.URL.Path, "/drop") {
			panic(http.ErrAbortHandler)
		}
		w.Header().Set("Location", "%zz"+r.RequestURI)
		http.Error(w, r.RequestURI, http.StatusFound)
	}))
	defer server.Close()
	base := strings.Replace(server.URL, "//", "//hush:hush@", 1)

	var texts []string
	for _, path := range []string{"/drop", "/echo"} {
		sender := newSender(t, base+path+"/hush?hush#hush", webhook.WithAttempts(1))
		texts = append(texts, fmt.Sprint(sender.Send(t.Context(), alert)), fmt.Sprintf("%v %+v %#v", sender, sender, sender))
	}
	_, err := webhook.New(base+"/hush%zz", "whsec_hush")
	for _, text := range append(texts, fmt.Sprint(err)) {
		if strings.Contains(text, "hush") || !strings.HasPrefix(text, "webhook") {
			t.Errorf("got %q", text)
		}
	}
}

func TestNewNamesWhatIsWrong(t *testing.T) {
	const url = "http://127.0.0.1/hook"
	ofSize := func(n int) string { return base64.StdEncoding.EncodeToString(make([]byte, n)) }
	for _, c := range []struct {
		url, secret, want string
		opts              []webhook.Option
	}{
		{"", secret, "endpoint", nil},
		{"127.0.0.1/hook", secret, "endpoint", nil},
		{"ftp://127.0.0.1", secret, "endpoint", nil},
		{"https://:443", secret, "endpoint", nil},
		{url, "", "the secret", nil},
		{url, "a password that is long but not base64", "the secret", nil},
		{url, ofSize(23), "the secret", nil},
		{url, ofSize(65), "the secret", nil},
		{url, secret, "secret 3 of WithExtraSecrets", []webhook.Option{webhook.WithExtraSecrets(ofSize(24), ofSize(64), "")}},
		{url, secret, "WithTimeout", []webhook.Option{webhook.WithTimeout(5)}},
		{url, secret, "WithAttempts", []webhook.Option{webhook.WithAttempts(0)}},
		{url, secret, "WithTransport", []webhook.Option{webhook.WithTransport(nil)}},
	} {
		if _, err := webhook.New(c.url, c.secret, c.opts...); err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "\n") {
			t.Errorf("New(%q, %q) = %v, want only %q", c.url, c.secret, err, c.want)
		}
	}
}

func TestAnIDThatCannotBeSignedIsRefused(t *testing.T) {
	url, deliveries := receiver(t)
	for _, id := range []string{"", "a.b", "a\r\nX: y"} {
		if err := newSender(t, url).Send(t.Context(), apikey.Alert{ID: id}); err == nil || len(deliveries) > 0 {
			t.Errorf("ID %q: %v", id, err)
		}
	}
}
