package webhook_test

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/webhook"
)

// In place of a status, a script's receiver may do one of these.
const (
	drops = -iota - 1
	hangs
)

// script is a receiver without a network, so that it runs on synctest's clock.
type script struct {
	t          *testing.T
	answers    []int
	retryAfter string
	takes      time.Duration // before each answer
	id         string        // that every attempt must have; by default that of the first
	attempts   int
}

func (s *script) RoundTrip(r *http.Request) (*http.Response, error) {
	s.id = cmp.Or(s.id, r.Header.Get("Webhook-Id"))
	if err := receive(r).verify(secret); err != nil || r.Header.Get("Webhook-Id") != s.id {
		s.t.Errorf("attempt %d: %v, with %v", s.attempts+1, err, r.Header)
	}
	answer := s.answers[min(s.attempts, len(s.answers)-1)]
	s.attempts++
	select {
	case <-time.After(s.takes):
	case <-r.Context().Done():
		return nil, r.Context().Err()
	}
	switch answer {
	case drops:
		return nil, io.ErrUnexpectedEOF
	case hangs:
		<-r.Context().Done()
		return nil, r.Context().Err()
	}
	w := httptest.NewRecorder()
	w.Header().Set("Retry-After", s.retryAfter)
	w.WriteHeader(answer)
	return w.Result(), nil
}

func TestRetries(t *testing.T) {
	const s = time.Second
	for name, c := range map[string]struct {
		answers     []int
		retryAfter  string
		opts        []webhook.Option
		deadline    time.Duration
		attempts    int
		want        error
		least, most time.Duration
	}{
		"accepted":             {answers: []int{204}, attempts: 1},
		"recovers":             {answers: []int{500, drops, 200}, attempts: 3, least: s / 2, most: 2 * s},
		"busy":                 {answers: []int{408, 429, 202}, attempts: 3, least: s / 2, most: 2 * s},
		"stays down":           {answers: []int{503}, attempts: 3, want: &webhook.StatusError{Status: 503}, most: 2 * s},
		"refused":              {answers: []int{401}, retryAfter: "1", attempts: 1, want: &webhook.StatusError{Status: 401}},
		"hangs once":           {answers: []int{hangs, 200}, opts: []webhook.Option{webhook.WithTimeout(8 * s)}, attempts: 2, least: 8 * s, most: 9 * s},
		"always hangs":         {answers: []int{hangs}, attempts: 1, want: context.DeadlineExceeded, least: 30 * s, most: 30 * s},
		"Retry-After":          {answers: []int{429, 200}, retryAfter: "7", attempts: 2, least: 7 * s, most: 7 * s},
		"Retry-After as date":  {answers: []int{503, 200}, retryAfter: "Sat, 01 Jan 2000 00:00:09 GMT", attempts: 2, least: 9 * s, most: 9 * s},
		"Retry-After is junk":  {answers: []int{503, 200}, retryAfter: "-1", attempts: 2, least: s / 4, most: s},
		"Retry-After too long": {answers: []int{429}, retryAfter: "99999999999999999999", attempts: 1, want: &webhook.StatusError{Status: 429}},
		"past the deadline":    {answers: []int{429}, retryAfter: "7", deadline: 5 * s, attempts: 1, want: &webhook.StatusError{Status: 429}},
		"deadline in attempt":  {answers: []int{hangs}, deadline: s, attempts: 1, want: context.DeadlineExceeded, least: s, most: s},
		"own settings": {
			answers: []int{hangs}, opts: []webhook.Option{webhook.WithTimeout(s), webhook.WithAttempts(2)},
			attempts: 2, want: context.DeadlineExceeded, least: 2 * s, most: 3 * s,
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				ctx, start := t.Context(), time.Now()
				if c.deadline > 0 {
					var cancel context.CancelFunc
					ctx, cancel = context.WithTimeout(ctx, c.deadline)
					defer cancel()
				}
				receiver := &script{t: t, id: alert.ID, answers: c.answers, retryAfter: c.retryAfter}
				err := newSender(t, "http://127.0.0.1/hook", append(c.opts, webhook.WithTransport(receiver))...).Send(ctx, alert)

				got, isStatus := errors.AsType[*webhook.StatusError](err)
				want, wantsStatus := errors.AsType[*webhook.StatusError](c.want)
				if sameStatus := isStatus && wantsStatus && *got == *want; !sameStatus && !errors.Is(err, c.want) {
					t.Errorf("got %v, want %v", err, c.want)
				}
				if took := time.Since(start); receiver.attempts != c.attempts || took < c.least || took > c.most {
					t.Errorf("%d attempts in %v, want %d in %v to %v", receiver.attempts, took, c.attempts, c.least, c.most)
				}
			})
		})
	}
}

func TestASlowReceiverGetsItsAlertOnce(t *testing.T) {
	for _, takes := range []time.Duration{12 * time.Second, 29 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			slow := &script{t: t, answers: []int{200}, takes: takes}
			svc := apikeytest.New(t, func(cfg *apikey.Config) {
				cfg.Alerts.Handler = newSender(t, "http://127.0.0.1/hook", webhook.WithTransport(slow)).Send
			})
			if _, err := svc.ReportLeak(t.Context(), svc.Key().Secret, "a paste"); err != nil {
				t.Fatal(err)
			}
			time.Sleep(time.Minute)
			synctest.Wait()

			waiting, err := svc.UndeliveredAlerts(t.Context(), apikey.AlertQuery{})
			if err != nil || len(waiting.Items) != 0 || slow.attempts != 1 {
				t.Errorf("after %d attempts of %v, these wait: %+v, %v", slow.attempts, takes, waiting, err)
			}
		})
	}
}

func TestNoRetryStartsTooLateToFinish(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		receiver := &script{t: t, answers: []int{503}, takes: 12 * time.Second}
		ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second) // as a service does
		defer cancel()
		err := newSender(t, "http://127.0.0.1/hook", webhook.WithTransport(receiver)).Send(ctx, alert)
		if _, answered := errors.AsType[*webhook.StatusError](err); !answered || receiver.attempts != 2 {
			t.Errorf("%d attempts gave %v, want 2 that were both answered", receiver.attempts, err)
		}
	})
}
