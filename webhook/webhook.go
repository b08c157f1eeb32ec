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
	if urlErr != nil || !isWebURL(u) {
		err = errors.Join(errors.New("webhook: the endpoint must be a valid URL that starts with https:// or http://"), err)
	}
	if err != nil {
		return nil, err
	}
	return &Sender{endpoint: u, config: cfg}, nil
}

func isWebURL(u *url.URL) bool {
	return u.Hostname() != "" && (u.Scheme == "https" || u.Scheme == "http")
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
	// handlerTimeout is the time that a service gives its Handler.
	handlerTimeout = 30 * time.Second

	// leastTimeout is the shortest timeout that Standard Webhooks recommends.
	leastTimeout = 15 * time.Second

	// longestRetryAfter is the longest wait that a service keeps.
	longestRetryAfter = 24 * time.Hour

	// maxDrained is how much of an answer is read to keep its connection.
	maxDrained = 64 << 10
)

// Send posts an alert, and returns nil once the receiver has answered 2xx.
//
// After a network fault, a time-out, or an answer of 408, 429 or 5xx, it tries
// again after a growing pause, or the one that Retry-After asks for. It starts
// no retry after the end of ctx, or so late that a service's 30 seconds would
// leave the receiver less than 15 (or than a shorter [WithTimeout]).
//
// If the last attempt got an answer, the error wraps a [*StatusError] and an
// [*apikey.DeliveryError]. The second makes a service keep a Retry-After that
// was too long to wait for here, and give the alert up after 410 Gone.
func (s *Sender) Send(ctx context.Context, alert apikey.Alert) error {
	if !signable(alert.ID) {
		return fmt.Errorf("%v: an alert needs an ID of printable ASCII without spaces or full stops, not %q", s, alert.ID)
	}
	body, err := json.Marshal(payload{Type: alert.Kind, Timestamp: alert.Time, Data: alert})
	if err != nil {
		return fmt.Errorf("%v: encode the alert: %w", s, err)
	}
	// A retry that is cut off makes a slow receiver do its work for nothing.
	window := handlerTimeout - min(s.timeout, leastTimeout)
	if deadline, ok := ctx.Deadline(); ok {
		window = min(window, time.Until(deadline))
	}

	// Retry may return the context's error or a RetryAfterError, which say
	// nothing of what went wrong. So the last attempt's error is kept here.
	var last error
	attempt := func() (answer, error) {
		got, err := s.post(ctx, alert.ID, body)
		if err != nil {
			last = err
			return got, err
		}
		last = got.err()
		switch {
		case last == nil:
			return got, nil
		case !got.temporary():
			return got, backoff.Permanent(last)
		case got.retryAfter > 0:
			return got, &backoff.RetryAfterError{Duration: got.retryAfter}
		default:
			return got, last
		}
	}
	if _, err := backoff.Retry(ctx, attempt, backoff.WithMaxTries(s.attempts), backoff.WithMaxElapsedTime(window)); err != nil {
		return fmt.Errorf("%v: %w", s, last)
	}
	return nil
}

// signable reports whether id fits in a header, and in the signed text, whose
// parts are separated by full stops.
func signable(id string) bool {
	unfit := func(r rune) bool { return r == '.' || r <= ' ' || r > '~' }
	return id != "" && !strings.ContainsFunc(id, unfit)
}

// answer is what the receiver said to one attempt.
type answer struct {
	status     int
	retryAfter time.Duration
}

// err is nil if the receiver took the alert.
func (a answer) err() error {
	if a.status/100 == 2 {
		return nil
	}
	return &apikey.DeliveryError{
		Err:        &StatusError{Status: a.status},
		RetryAfter: a.retryAfter,
		Final:      a.status == http.StatusGone,
	}
}

// temporary reports whether another attempt within seconds may succeed.
func (a answer) temporary() bool {
	return a.status >= 500 || a.status == http.StatusRequestTimeout || a.status == http.StatusTooManyRequests
}

// post makes one attempt. It uses the transport directly, since an http.Client
// would follow redirects and put the URL in its errors.
func (s *Sender) post(ctx context.Context, id string, body []byte) (answer, error) {
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, "", bytes.NewReader(body))
	if err != nil {
		return answer{}, err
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
		return answer{}, err
	}
	defer resp.Body.Close() //nolint:errcheck // The status is all that counts.
	_, _ = io.CopyN(io.Discard, resp.Body, maxDrained)
	return answer{status: resp.StatusCode, retryAfter: retryAfter(resp.Header)}, nil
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

// retryAfter returns the wait that an answer asks for, or zero.
func retryAfter(header http.Header) time.Duration {
	value := header.Get("Retry-After")
	if at, err := http.ParseTime(value); err == nil {
		// The date is by the receiver's clock, which may differ from ours.
		now, err := http.ParseTime(header.Get("Date"))
		if err != nil {
			now = time.Now()
		}
		return min(max(at.Sub(now), 0), longestRetryAfter)
	}
	seconds, _ := strconv.ParseUint(value, 10, 32) // 0 if malformed, and the highest if too high
	return min(time.Duration(seconds)*time.Second, longestRetryAfter)
}
