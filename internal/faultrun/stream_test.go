//go:build unix

package faultrun

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"testing"
	"time"
)

const (
	// A stream's handler sleeps for tick between two messages. Counting messages
	// thus measures time, but leaves out that in which the node could not run.
	tick = 25 * time.Millisecond

	// longestStream is when a client hangs up.
	longestStream = 15 * time.Second
)

// serveStream sends the time until it is stopped. A heedless handler ignores its
// context, and notices only that a write fails.
func serveStream(w http.ResponseWriter, r *http.Request) {
	heedless := r.URL.Query().Has("heedless")
	for ; heedless || r.Context().Err() == nil; time.Sleep(tick) {
		_, err := fmt.Fprintln(w, time.Now().UnixNano())
		if err != nil || http.NewResponseController(w).Flush() != nil {
			return
		}
	}
}

// stream is an admitted request to /stream. It is done when the response ends.
type stream struct {
	request
	messages []time.Duration // when each was written
	hungUp   bool            // the client ended it
}

// holdStreams keeps one stream open at a time.
func (r *run) holdStreams(ctx context.Context, node int, random *rand.Rand) {
	for ; ctx.Err() == nil; time.Sleep(100 * time.Millisecond) {
		var s stream
		read := func(body io.Reader) {
			for {
				var nanos int64
				if _, err := fmt.Fscanln(body, &nanos); err != nil {
					return
				}
				s.messages = append(s.messages, time.Unix(0, nanos).Sub(r.began))
			}
		}
		path := []string{"/stream", "/stream?heedless"}[random.IntN(2)]
		listening, hangUp := context.WithTimeout(ctx, longestStream)
		req, sent := r.send(listening, r.inUse[random.IntN(keysInUse)].Load(), node, path, read)
		s.request = req
		s.hungUp = listening.Err() != nil
		hangUp()

		if sent {
			record(r, &r.history.requests, req)
		}
		if req.status == http.StatusOK {
			record(r, &r.history.streams, s)
			if !s.hungUp {
				r.streamsStopped.Add(1)
			}
		}
	}
}

// judgeStreams checks that a stream ends with its secret or its node, and not before.
func (h *history) judgeStreams(t *testing.T) {
	var stopped, stale int
	var latest time.Duration
	for _, s := range h.streams {
		lostItsNode := slices.ContainsFunc(h.faults, func(f fault) bool {
			return (f.kind == nodeKilled || f.kind == nodeStopped) && f.node == s.node && f.from <= s.done
		})
		secretStopped := s.ending != 0 && s.ending <= s.done
		if !s.hungUp && !lostItsNode && !secretStopped {
			t.Errorf("a stream of %s was cut at %v, while its secret worked", s.keyID, s.done)
		}
		if s.ended == 0 || s.ended > s.done {
			continue
		}

		stopped++
		unheardUntil := h.unheardUntil(s.credential)
		firstLate, _ := slices.BinarySearch(s.messages, max(s.ended, unheardUntil))
		late := s.messages[firstLate:]
		if ranOn := time.Duration(len(late)) * tick; ranOn > revocationBound {
			t.Errorf("a stream of %s ran on for %v after its secret's end at %v", s.keyID, ranOn, s.ended)
		}
		frozen := slices.ContainsFunc(h.faults, func(f fault) bool {
			return f.kind == nodeFrozen && f.node == s.node && f.from < s.done && s.ended < f.to
		})
		if unheardUntil != 0 || frozen {
			stale++
		} else {
			latest = max(latest, s.done-s.ended)
		}
	}
	if stopped == 0 {
		t.Error("no stream saw its secret end")
	}
	t.Logf("%d streams, of which %d saw their secret end; the last closed %v after, apart from %d around faults of PostgreSQL or on a frozen node",
		len(h.streams), stopped, latest, stale)
}
