// Package webhook posts alerts to a URL, signed as the Standard Webhooks
// specification says (https://www.standardwebhooks.com), so that the receiver
// can check them with any of its libraries. Give [Sender.Send] to a service as
// Config.Alerts.Handler.
//
// The body is JSON with the alert's kind in "type", its time in "timestamp",
// and the whole [apikey.Alert] in "data". The webhook-id header is the alert's
// ID, by which the receiver can tell a repeat.
package webhook

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/apikey/apikey"
)

// Sender posts alerts to one URL. It is safe for concurrent use. It prints, and
// names itself in errors, by its host alone, as the rest of a URL is often secret.
type Sender struct {
	endpoint *url.URL
	config
}

// New returns a Sender to an http or https URL. The secret is "whsec_" and 24
// to 64 random bytes in base64, as [NewSecret] makes it; the prefix is optional.
//
// The URL is trusted: if customers choose it, use [WithTransport] to keep
// requests away from your own network.
func New(endpoint, secret string, opts ...Option) (*Sender, error) {
	cfg, err := configure(secret, opts)
	u, urlErr := url.Parse(strings.TrimSpace(endpoint))
	if urlErr != nil || u.Hostname() == "" || u.Scheme != "https" && u.Scheme != "http" {
		err = errors.Join(errors.New("webhook: the endpoint must be a valid URL that starts with https:// or http://"), err)
	}
	if err != nil {
		return nil, err
	}
	return &Sender{endpoint: u, config: cfg}, nil
}

// String describes s without its secrets.
func (s *Sender) String() string { return "webhook to " + s.endpoint.Host }

// GoString is String.
func (s *Sender) GoString() string { return s.String() }

// StatusError reports an answer other than 2xx.
type StatusError struct {
	Status int
}

func (e *StatusError) Error() string {
	if e.Status/100 == 3 {
		return fmt.Sprintf("the receiver answered %d, and redirects are not followed", e.Status)
	}
	return fmt.Sprintf("the receiver answered %d", e.Status)
}

type payload struct {
	Type      apikey.AlertKind `json:"type"`
	Timestamp time.Time        `json:"timestamp"`
	Data      apikey.Alert     `json:"data"`
}

const (
	// retryWindow is the time that a service gives its Handler.
	retryWindow = 30 * time.Second

	// maxDrained is how much of an answer is read to keep its connection.
	maxDrained = 64 << 10
)

// Send posts an alert, and returns nil once the receiver has answered 2xx.
//
// After a network fault, a time-out, or an answer of 408, 429 or 5xx, it tries
// again after a growing pause, or the one that Retry-After asks for. It starts
// no attempt after 30 seconds or the end of ctx. If the last attempt got an
// answer, the error wraps a [*StatusError].
func (s *Sender) Send(ctx context.Context, alert apikey.Alert) error {
	if alert.ID == "" || strings.ContainsFunc(alert.ID, func(r rune) bool { return r == '.' || r <= ' ' || r > '~' }) {
		return fmt.Errorf("%v: an alert needs an ID of printable ASCII without spaces or full stops, not %q", s, alert.ID)
	}
	body, err := json.Marshal(payload{alert.Kind, alert.Time, alert})
	if err != nil {
		return fmt.Errorf("%v: encode the alert: %w", s, err)
	}
	window := retryWindow
	if deadline, ok := ctx.Deadline(); ok {
		window = min(window, time.Until(deadline))
	}

	var last error // Retry returns the context's error in its place
	attempt := func() (status int, err error) {
		status, retryAfter, err := s.post(ctx, alert.ID, body)
		if err == nil && status/100 != 2 {
			err = &StatusError{status}
		}
		switch last = err; {
		case err == nil || status == 0:
			return status, err
		case status < 500 && status != http.StatusRequestTimeout && status != http.StatusTooManyRequests:
			return status, backoff.Permanent(err)
		case retryAfter > 0:
			return status, &backoff.RetryAfterError{Duration: retryAfter}
		default:
			return status, err
		}
	}
	if _, err := backoff.Retry(ctx, attempt, backoff.WithMaxTries(s.attempts), backoff.WithMaxElapsedTime(window)); err != nil {
		return fmt.Errorf("%v: %w", s, last)
	}
	return nil
}

// post makes one attempt. It uses the transport directly, since an http.Client
// would follow redirects and put the URL in its errors.
func (s *Sender) post(ctx context.Context, id string, body []byte) (status int, retryAfter time.Duration, err error) {
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, "", bytes.NewReader(body))
	if err != nil {
		return 0, 0, err
	}
	req.URL = new(*s.endpoint)
	if user := s.endpoint.User; user != nil {
		password, _ := user.Password()
		req.SetBasicAuth(user.Username(), password)
	}
	// This is the time of the attempt, which receivers compare with their own.
	timestamp := strconv.FormatInt(time.Now().Unix(), 10)
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("Webhook-Id", id)
	req.Header.Set("Webhook-Timestamp", timestamp)
	req.Header.Set("Webhook-Signature", s.sign(id, timestamp, body))

	resp, err := s.transport.RoundTrip(req)
	if err != nil {
		return 0, 0, err
	}
	defer resp.Body.Close() //nolint:errcheck // The status is all that counts.
	_, _ = io.CopyN(io.Discard, resp.Body, maxDrained)
	return resp.StatusCode, parseRetryAfter(resp.Header.Get("Retry-After")), nil
}

func (s *Sender) sign(id, timestamp string, body []byte) string {
	signatures := make([]string, len(s.keys))
	for i, key := range s.keys {
		mac := hmac.New(sha256.New, key)
		mac.Write([]byte(id + "." + timestamp + "."))
		mac.Write(body)
		signatures[i] = "v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil))
	}
	return strings.Join(signatures, " ")
}

func parseRetryAfter(value string) time.Duration {
	if at, err := http.ParseTime(value); err == nil {
		return min(time.Until(at), time.Hour)
	}
	seconds, _ := strconv.ParseUint(value, 10, 16) // 0 if malformed, and the highest if too high
	return time.Duration(seconds) * time.Second
}
