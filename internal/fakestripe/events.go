package fakestripe

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"time"
)

type event struct {
	ID, kind string
	created  int64
	data     json.RawMessage // as things stood then
}

func (e *event) id() string { return e.ID }

func (e *event) render() object {
	return object{"id": e.ID, "object": "event", "type": e.kind, "created": e.created, "livemode": false, "data": e.data}
}

// Stripe, the event object: its time is in whole seconds, so several can share one.
func (s *Stripe) emit(kind string, about, before object) {
	data := must(json.Marshal(object{"object": about, "previous_attributes": before}))
	e := &event{ID: s.newID("evt"), kind: kind, created: s.now(), data: data}
	s.events = append(s.events, e)
	s.outbox = append(s.outbox, e)
}

// Stripe, list all events: they go back 30 days, and at most 20 types can be named.
func (s *Stripe) listEvents(r *http.Request) (object, error) {
	kinds := slices.Collect(maps.Values(members(r.Form, "types")))
	if len(kinds) > 20 {
		return nil, invalid("At most 20 types may be named.")
	}
	oldest := s.now() - 30*day
	inRange := createdIn(r.Form)
	return list(s, r, s.events, func(e *event) bool {
		return e.created >= oldest && inRange(e.created) && (len(kinds) == 0 || slices.Contains(kinds, e.kind))
	}, (*event).render)
}

// Signed returns the request that delivers a body, as signed at a time.
//
// Stripe, verify signatures manually: the HMAC-SHA256 of the time, a dot and the body.
func Signed(ctx context.Context, body []byte, at time.Time) *http.Request {
	mac := hmac.New(sha256.New, []byte(WebhookSecret))
	_, _ = fmt.Fprintf(mac, "%d.%s", at.Unix(), body)
	r := httptest.NewRequestWithContext(ctx, http.MethodPost, "/", bytes.NewReader(body))
	r.Header.Set("Stripe-Signature", fmt.Sprintf("t=%d,v1=%x", at.Unix(), mac.Sum(nil)))
	return r
}

// Deliver sends the events that are waiting to a webhook, in order, and returns how many
// it refused.
func (s *Stripe) Deliver(ctx context.Context, webhook http.Handler) (refused int) {
	for _, e := range s.takeOutbox() {
		if !s.send(ctx, e, webhook) {
			refused++
		}
	}
	return refused
}

// DeliverBadly drops some of the waiting events, keeps some for a later call and repeats
// some. It shuffles the rest, and sends them to all webhooks at once.
//
// Stripe, webhooks: events may come more than once, and in any order.
func (s *Stripe) DeliverBadly(ctx context.Context, random *rand.Rand, webhooks ...http.Handler) {
	queues := make([][]*event, len(webhooks))
	enqueue := func(e *event) {
		i := random.IntN(len(queues))
		queues[i] = slices.Insert(queues[i], random.IntN(len(queues[i])+1), e)
	}
	for _, e := range s.takeOutbox() {
		switch random.IntN(8) {
		case 0, 1:
		case 2:
			s.sendLater(e)
		case 3:
			enqueue(e)
			enqueue(e)
		case 4:
			enqueue(e)
			s.sendLater(e)
		default:
			enqueue(e)
		}
	}
	var sending sync.WaitGroup
	for i, queue := range queues {
		sending.Go(func() {
			for _, e := range queue {
				s.send(ctx, e, webhooks[i])
			}
		})
	}
	sending.Wait()
}

// DropEvents loses the events that are waiting. They can still be listed.
func (s *Stripe) DropEvents() { s.takeOutbox() }

func (s *Stripe) takeOutbox() []*event {
	s.mu.Lock()
	defer s.mu.Unlock()
	waiting := s.outbox
	s.outbox = nil
	return waiting
}

// send signs with the system's time, as that is what stripe-go compares.
func (s *Stripe) send(ctx context.Context, e *event, webhook http.Handler) (accepted bool) {
	w := httptest.NewRecorder()
	webhook.ServeHTTP(w, Signed(ctx, must(json.Marshal(e.render())), time.Now()))
	if w.Code/100 != 2 {
		s.sendLater(e)
	}
	return w.Code/100 == 2
}

// Stripe, webhooks: an event is sent again for up to three days.
func (s *Stripe) sendLater(e *event) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.now() < e.created+3*day {
		s.outbox = append(s.outbox, e)
	}
}
