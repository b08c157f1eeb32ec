package rediscache

import (
	"sync"
	"time"

	"github.com/apikey/apikey/cache"
)

const (
	sweepEvery  = 100 * time.Millisecond
	forgetEvery = 30 * time.Second
)

// watchlist holds the accounts that hold or owe something, so that the frequent
// sweep need not visit the rest.
type watchlist struct {
	mu       sync.Mutex
	accounts []*account
}

func (l *watchlist) add(a *account) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.accounts = append(l.accounts, a)
}

func (l *watchlist) take() []*account {
	l.mu.Lock()
	defer l.mu.Unlock()
	accounts := l.accounts
	l.accounts = nil
	return accounts
}

// keepUp does what time, and not a request, calls for.
func (n *node) keepUp() {
	sweep := time.NewTicker(min(sweepEvery, n.lease/6))
	defer sweep.Stop()
	forget := time.NewTicker(forgetEvery)
	defer forget.Stop()
	for {
		select {
		case <-n.ctx.Done():
			return
		case <-sweep.C:
			n.sweep()
		case <-n.sweepDue:
			n.sweep()
		case <-n.recheckDue:
			n.recheck()
		case <-forget.C:
			n.forget()
		}
	}
}

// sweep ends old reservations, renews leases and sends what an outage left.
func (n *node) sweep() {
	for _, a := range n.watched.take() {
		for n.queue.crowded() {
			select {
			case <-n.queue.room:
			case <-n.ctx.Done():
				return
			}
		}
		a.mu.Lock()
		a.tend(n.uptime())
		a.mu.Unlock()
	}
}

func (a *account) tend(uptime time.Duration) {
	n := a.node
	if a.watched = false; a.retired {
		return
	}
	age := uptime - a.ackedAt
	if age >= reservationKept-sweepEvery {
		a.endReservation()
	}
	if age >= n.lease/3 && !a.sending && (a.slots > 0 || a.reservation.active()) {
		a.dirty = true
	}
	if a.needsSeed() && n.breaker.err() == nil && n.mayRestoreIdle() {
		a.restore()
	}
	a.proceed()
}

// recheck has every account make an exchange. After a restart or a failover,
// this node may be the only one to know what Redis has lost.
func (n *node) recheck() {
	n.eachAccount(func(a *account) {
		if a.dirty = true; !a.watched {
			a.watched = true
			n.watched.add(a)
		}
	})
}

// forget drops the accounts that have been idle for cache.ForgetAfter, by when
// stored usage has caught up with them.
func (n *node) forget() {
	n.eachAccount(func(a *account) {
		switch {
		case time.Duration(a.idle)*forgetEvery < cache.ForgetAfter:
			a.idle++
		case a.settled() && a.running == 0 && !a.restoring && !a.reservation.active():
			a.retired = true
			n.accounts.Delete(a.subject)
		}
	})
}
