package rediscache

import (
	"slices"
	"sync"
	"time"
)

const (
	// mostAccounts bounds the subjects in one call.
	mostAccounts = 128

	// linger is how long an exchange that no request waits for, such as the
	// release of a slot, waits for one to share a call with.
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
}

func newQueue() *queue {
	q := &queue{ready: newSignal(), room: newSignal()}
	q.timer = time.AfterFunc(linger, func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		if q.lingering = false; len(q.accounts) > 0 {
			q.ready.raise()
		}
	})
	return q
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
		q.lingering = true
		q.timer.Reset(linger)
	}
}

// take moves the first accounts to batch. The caller clears their queued mark.
func (q *queue) take(batch []*account) []*account {
	q.mu.Lock()
	defer q.mu.Unlock()
	n := min(len(q.accounts), mostAccounts)
	batch = append(batch, q.accounts[:n]...)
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
