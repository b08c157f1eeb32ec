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
	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey/internal/hosts"
)

// nodeIDLength gives 60 random bits. The script relies on it.
const nodeIDLength = 12

// node is a Cache from its first attach to its last detach.
//
// A charge finds its [subject]. Unless a [reservation] covers it, it waits there
// for an [exchange] with the [script]. On a quiet node it makes that exchange
// itself (see [directCalls]). On a busy one the subject goes through the [queue]
// to a [sender], which makes many exchanges in one call.
type node struct {
	settings
	id      string
	client  redis.UniversalClient
	hosts   *hosts.Set
	counts  *counts
	script  *script
	started time.Time
	errLate error // for a call that has missed the deadline

	subjects *xsync.Map[string, *subject]
	seq      atomic.Int64 // numbers exchanges
	ticks    atomic.Int64 // the watchdog's clock

	spareWaiters sync.Pool
	lastLimits   atomic.Pointer[reservedLimits]

	direct  *directCalls
	queue   *queue
	senders [2]atomic.Pointer[sender] // one gathers requests while the other waits for Redis
	breaker *breaker
	watched watchlist

	// unheard counts the servers whose recalls would not reach this node.
	unheard atomic.Int64

	restores     atomic.Int64 // calls of Host.Restore under way
	restoreAfter atomic.Int64 // the uptime before which only requests start one

	noticeDue  signal
	sweepDue   signal
	recheckDue signal

	closing atomic.Bool // no more charges are accepted
	ctx     context.Context
	cancel  context.CancelFunc
	tasks   sync.WaitGroup
}

func startNode(r *Cache) *node {
	n := &node{
		settings:   r.settings,
		id:         rand.Text()[:nodeIDLength],
		client:     r.client,
		hosts:      &r.hosts,
		counts:     &r.counts,
		started:    time.Now(),
		errLate:    fmt.Errorf("rediscache: no answer from Redis within %v: %w", r.settings.deadline, context.DeadlineExceeded),
		subjects:   xsync.NewMap[string, *subject](),
		direct:     newDirectCalls(r.client, r.settings.deadline),
		queue:      newQueue(),
		breaker:    newBreaker(r.settings.policy, r.hosts.Logger),
		noticeDue:  newSignal(),
		sweepDue:   newSignal(),
		recheckDue: newSignal(),
	}
	n.spareWaiters.New = newWaiter
	n.script = newScript(r.client, n.id, &n.settings)
	n.ctx, n.cancel = context.WithCancel(context.Background())
	for place := range n.senders {
		n.startSender(place)
	}
	n.startListening()
	n.tasks.Go(n.watchSenders)
	n.tasks.Go(n.keepUp)
	n.tasks.Go(n.announce)
	return n
}

// uptime is the node's monotonic clock.
func (n *node) uptime() time.Duration { return time.Since(n.started) }

// eachSubject calls f with the subject locked.
func (n *node) eachSubject(f func(*subject)) {
	for _, s := range n.subjects.All() {
		s.mu.Lock()
		f(s)
		s.mu.Unlock()
	}
}

// stop gives back what the node holds and ends its goroutines.
func (n *node) stop(ctx context.Context) error {
	n.closing.Store(true)
	err := n.reportAll(ctx)
	n.breaker.logRecovery(0)

	n.cancel()
	for place := range n.senders {
		n.senders[place].Load().abandon(anyTick, errDetached)
	}
	n.eachSubject((*subject).proceed) // fails the requests that still wait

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

// reportAll waits until no subject owes Redis anything, or one more call fails.
// It gives up on lost counters if the store is down, since those need a seed.
func (n *node) reportAll(ctx context.Context) error {
	began := n.uptime()
	faultsBefore := n.counts.faults.Load()
	n.breaker.probeDue.raise()

	var owing []*subject
	n.eachSubject(func(s *subject) {
		s.giveUpHolds()
		s.proceed()
		if !s.upToDate() {
			owing = append(owing, s)
		}
	})

	// Going by groups keeps each look short, however many subjects there are.
	for group := range slices.Chunk(owing, mostSubjects) {
		for {
			storeDown := n.restoreAfter.Load() >= int64(began+restorePause)
			group = slices.DeleteFunc(group, func(s *subject) bool { return s.finishReport(storeDown) })
			if len(group) == 0 {
				break
			}
			if err := n.breaker.err(); err != nil && n.counts.faults.Load() > faultsBefore {
				return err
			}
			if !sleep(ctx, time.Millisecond) {
				return ctx.Err()
			}
		}
	}
	return nil
}

// finishReport locks the subject and reports whether a node that is stopping can
// leave it. If the subject lacks a seed, it fetches one.
func (s *subject) finishReport(storeDown bool) (done bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.upToDate():
		return true
	case !s.needsSeed():
		return false
	case storeDown:
		return true
	case s.node.restores.Load() < idleRestores:
		s.restore()
	}
	return false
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

// clear lowers the signal, and reports whether it was raised.
func (s signal) clear() bool {
	select {
	case <-s:
		return true
	default:
		return false
	}
}
