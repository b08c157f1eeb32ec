package stripebilling

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"regexp"
	"time"

	"github.com/stripe/stripe-go/v85"
	"golang.org/x/time/rate"
)

const (
	// A request that got 429 is repeated after a pause that doubles between these.
	firstBackoff   = 250 * time.Millisecond
	longestBackoff = 2 * time.Second

	maxErrorBytes = 1 << 20
)

// keys matches Stripe's keys, also as it quotes them, with the middle starred out.
var keys = regexp.MustCompile(`([sr]k_(live|test)|whsec)_[\w*]+`)

// inJob marks the context of requests that are paced. Those of the webhook and the
// links are not, since somebody waits for them.
type inJob struct{}

// transport adds what stripe-go leaves to its caller: it paces requests, repeats one
// that was refused for rate, and takes keys out of errors.
type transport struct {
	next http.RoundTripper
	pace *rate.Limiter
}

func (t *transport) RoundTrip(req *http.Request) (*http.Response, error) {
	ctx := req.Context()
	for backoff := firstBackoff; ; backoff *= 2 {
		res, err := t.send(req)
		if err != nil || res.StatusCode < http.StatusBadRequest {
			return res, err
		}
		body, err := io.ReadAll(io.LimitReader(res.Body, maxErrorBytes))
		_ = res.Body.Close() // it was only read
		if err != nil {
			return nil, err
		}
		res.Body = io.NopCloser(bytes.NewReader(keys.ReplaceAll(body, []byte("[key]"))))
		if res.StatusCode != http.StatusTooManyRequests || backoff > longestBackoff {
			return res, nil
		}

		select {
		case <-time.After(backoff + rand.N(backoff/2)):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		if req.GetBody != nil {
			req = req.Clone(ctx)
			if req.Body, err = req.GetBody(); err != nil {
				return nil, err
			}
		}
	}
}

func (t *transport) send(req *http.Request) (*http.Response, error) {
	if ctx := req.Context(); ctx.Value(inJob{}) != nil {
		if err := t.pace.Wait(ctx); err != nil {
			return nil, err
		}
	}
	return t.next.RoundTrip(req)
}

// largePages asks for the most that Stripe returns at once.
func largePages() stripe.ListParams { return stripe.ListParams{Limit: new(int64(100))} }

// all reads every page of a list.
func all[T any](ctx context.Context, what string, list *stripe.V1List[T]) ([]T, error) {
	var items []T
	for item, err := range list.All(ctx) {
		if err != nil {
			return nil, fmt.Errorf("list %s: %w", what, err)
		}
		items = append(items, item)
	}
	return items, nil
}
