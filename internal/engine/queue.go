package engine

import (
	"context"
	"slices"
	"sync"
	"time"
)

const (
	// mostSubjects bounds the exchanges in one call.
	mostSubjects = 128

	// An exchange that no request waits for, such as the release of a slot,
	// waits for one to share a call with: for linger, and at most twice that.
	linger = time.Millisecond
)

// queue holds the subjects that need an exchange, each once, until a [sender]
// takes them. A subject's lock is taken before the queue's.
type queue struct {
	ready     signal // there is work for a sender
	callEnded signal // a sender has finished with what it took

	mu        sync.Mutex
	subjects  []*subject
	timer     *time.Timer
	lingering bool // the timer is running
	taken     bool // what it was started for has gone with a call
}

func newQueue() *queue {
	q := &queue{ready: newSignal(), callEnded: newSignal()}
	q.timer = time.AfterFunc(linger, q.lingered)
	return q
}

// push adds s, which is locked. Unless it is urgent, it lingers.
func (q *queue) push(s *subject, urgent bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !s.queued {
		s.queued = true
		q.subjects = append(q.subjects, s)
	}
	switch {
	case urgent, len(q.subjects) >= mostSubjects:
		q.ready.raise()
	case !q.lingering:
		q.startLingering()
	}
}

func (q *queue) startLingering() {
	q.lingering = true
	q.taken = false
	q.timer.Reset(linger)
}

// lingered runs when the timer fires. For speed, take leaves the timer running,
// so the subjects that are here now may have only just come.
func (q *queue) lingered() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.lingering = false
	switch {
	case len(q.subjects) == 0:
	case q.taken:
		q.startLingering()
	default:
		q.ready.raise()
	}
}

// take appends the first subjects to taken. The caller clears their queued mark.
func (q *queue) take(taken []*subject) []*subject {
	q.mu.Lock()
	defer q.mu.Unlock()
	count := min(len(q.subjects), mostSubjects)
	taken = append(taken, q.subjects[:count]...)
	q.subjects = slices.Delete(q.subjects, 0, count)
	q.taken = true
	if len(q.subjects) > 0 {
		q.ready.raise()
	}
	return taken
}

// sendAndWait has what is queued sent without lingering, and waits until a call
// has ended. It paces work that must not crowd out requests.
func (q *queue) sendAndWait(ctx context.Context) {
	q.callEnded.clear()
	q.mu.Lock()
	empty := len(q.subjects) == 0
	q.mu.Unlock()
	if empty {
		return
	}
	q.ready.raise()
	select {
	case <-q.callEnded:
	case <-ctx.Done():
	}
}
