package rediscache

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/apikey/apikey/internal/hosts"
)

// nodeIDLength gives 60 random bits. The script relies on it.
const nodeIDLength = 12

// node is a Cache from its first attach to its last detach.
//
// A charge finds the subject's [account]. Unless a reservation covers it, it
// waits there while the account goes through the [queue] to a [lane], which
// makes an [exchange] with the [script] for many accounts in one call.
type node struct {
	settings
	id      string
	hosts   *hosts.Set
	counts  *counts
	script  *script
	started time.Time

	accounts *xsync.Map[string, *account]
	seq      atomic.Int64 // numbers exchanges and sessions
	ticks    atomic.Int64 // the watchdog's clock

	spareWaiters sync.Pool
	lastTerms    atomic.Pointer[terms]

	queue   *queue
	lanes   [2]atomic.Pointer[lane] // one gathers requests while the other waits for Redis
	breaker breaker
	watched watchlist

	restores     atomic.Int64 // calls of Host.Restore under way
	restoreAfter atomic.Int64 // the uptime before which only requests start one

	noticeDue, sweepDue, recheckDue signal

	closing atomic.Bool // no more charges are accepted
	ctx     context.Context
	cancel  context.CancelFunc
	tasks   sync.WaitGroup
}

func startNode(r *Cache) *node {
	n := &node{
		settings:   r.settings,
		id:         rand.Text()[:nodeIDLength],
		hosts:      &r.hosts,
		counts:     &r.counts,
		started:    time.Now(),
		accounts:   xsync.NewMap[string, *account](),
		queue:      newQueue(),
		breaker:    breaker{probes: make(chan []*account, 1)},
		noticeDue:  newSignal(),
		sweepDue:   newSignal(),
		recheckDue: newSignal(),
	}
	n.spareWaiters.New = newWaiter
	n.script = newScript(r.client, n.id, &n.settings)
	n.ctx, n.cancel = context.WithCancel(context.Background())
	for i := range n.lanes {
		n.startLane(i)
	}
	n.tasks.Go(n.watchLanes)
	n.tasks.Go(n.keepUp)
	n.tasks.Go(func() { n.listen(r.client) })
	n.tasks.Go(func() { n.announce(r.client) })
	return n
}

func (n *node) uptime() time.Duration { return time.Since(n.started) }

// eachAccount calls f with the account locked.
func (n *node) eachAccount(f func(*account)) {
	for _, a := range n.accounts.All() {
		a.mu.Lock()
		f(a)
		a.mu.Unlock()
	}
}

// stop gives back what the node holds and ends its goroutines.
func (n *node) stop(ctx context.Context) error {
	n.closing.Store(true)
	err := n.settle(ctx)
	n.cancel()
	for i := range n.lanes {
		n.lanes[i].Load().abandon(anyTime, errDetached)
	}
	n.eachAccount((*account).proceed)

	// A call to a silent Redis cannot be interrupted. It ends at the client's
	// read timeout, which is not worth holding up a shutdown for.
	ended := make(chan struct{})
	go func() {
		n.tasks.Wait()
		close(ended)
	}()
	select {
	case <-ended:
	case <-ctx.Done():
	case <-time.After(max(n.deadline, time.Second)):
	}
	if err != nil {
		return fmt.Errorf("rediscache: settling with Redis: %w", err)
	}
	return nil
}

// settle waits until no account owes Redis anything, or one more call fails. It
// gives up on lost states if the store is down, since those need a seed.
func (n *node) settle(ctx context.Context) error {
	faults := n.counts.faults.Load()
	n.breaker.hurry()
	var open []*account
	n.eachAccount(func(a *account) {
		a.endReservation()
		if a.proceed(); !a.settled() {
			open = append(open, a)
		}
	})
	for began := n.uptime(); len(open) > 0; {
		storeDown := n.restoreAfter.Load() >= int64(began+restorePause)
		front := open[:min(len(open), mostAccounts)]
		unsettled := slices.DeleteFunc(front, func(a *account) bool {
			a.mu.Lock()
			defer a.mu.Unlock()
			if a.settled() || storeDown && a.needsSeed() {
				return true
			}
			if a.needsSeed() && n.restores.Load() < idleRestores {
				a.restore()
			}
			return false
		})
		open = open[len(front)-len(unsettled):]
		if copy(open, unsettled) == 0 {
			continue
		}
		if err := n.breaker.err(); err != nil && n.counts.faults.Load() > faults {
			return err
		}
		if !sleep(ctx, time.Millisecond) {
			return ctx.Err()
		}
	}
	return nil
}

// sleep reports whether d passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

// signal wakes one goroutine. Raising it again before that has no effect.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}
