package rediscache

import (
	"slices"
	"sync"
	"time"
)

const (
	// mostAccounts bounds the subjects in one call.
	mostAccounts = 128

	// An exchange that no request waits for, such as the release of a slot,
	// waits for one to share a call with: for linger, and at most twice that.
	linger = time.Millisecond
)

// queue holds the accounts that need an exchange, each once.
type queue struct {
	ready signal // there is work for a lane
	room  signal // a lane has taken some

	mu        sync.Mutex
	accounts  []*account
	timer     *time.Timer
	lingering bool // the timer is running
	taken     bool // what it was started for has gone with a call
}

func newQueue() *queue {
	q := &queue{ready: newSignal(), room: newSignal()}
	q.timer = time.AfterFunc(linger, q.lingered)
	return q
}

func (q *queue) startLingering() {
	q.lingering, q.taken = true, false
	q.timer.Reset(linger)
}

func (q *queue) lingered() {
	q.mu.Lock()
	defer q.mu.Unlock()
	switch q.lingering = false; {
	case len(q.accounts) == 0:
	case q.taken:
		q.startLingering()
	default:
		q.ready.raise()
	}
}

// push adds a, which is locked.
func (q *queue) push(a *account, urgent bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !a.queued {
		a.queued, q.accounts = true, append(q.accounts, a)
	}
	switch {
	case urgent, len(q.accounts) >= mostAccounts:
		q.ready.raise()
	case !q.lingering:
		q.startLingering()
	}
}

// take moves the first accounts to batch. The caller clears their queued mark.
func (q *queue) take(batch []*account) []*account {
	q.mu.Lock()
	defer q.mu.Unlock()
	n := min(len(q.accounts), mostAccounts)
	batch, q.taken = append(batch, q.accounts[:n]...), true
	if q.accounts = slices.Delete(q.accounts, 0, n); len(q.accounts) > 0 {
		q.ready.raise()
	}
	q.room.raise()
	return batch
}

// crowded reports whether more accounts would delay the requests behind them.
func (q *queue) crowded() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.accounts) >= mostAccounts
}
