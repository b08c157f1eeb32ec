package webhook_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/webhook"
)

func Example() {
	secret := webhook.NewSecret()

	// The receiver needs nothing from this module.
	verifier, err := standardwebhooks.NewWebhook(secret)
	if err != nil {
		panic(err)
	}
	receiver := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(r.Body)
		if err != nil || verifier.Verify(body, r.Header) != nil {
			http.Error(w, "bad signature", http.StatusUnauthorized)
			return
		}
		fmt.Println("received", r.Header.Get("Webhook-Id"))
	}))
	defer receiver.Close()

	sender, err := webhook.New(receiver.URL, secret)
	if err != nil {
		panic(err)
	}
	var cfg apikey.Config
	cfg.Alerts.Handler = sender.Send

	// The service makes this call for each alert.
	if err := cfg.Alerts.Handler(context.Background(), apikey.Alert{ID: "evt_1", Kind: apikey.AlertExpiring}); err != nil {
		panic(err)
	}
	// Output: received evt_1
}
