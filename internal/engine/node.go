package engine

import (
	"context"
	"crypto/rand"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"
)

// nodeIDLength gives 60 random bits.
const nodeIDLength = 12

// node is the subjects of an Engine. With a server, it lasts from the first attach to
// the last detach.
//
// A charge finds its [subject]. Unless a reservation covers it, it waits there for an
// [exchange]. On a quiet node it makes that exchange itself (see [directCalls]). On a
// busy one the subject goes through the [queue] to a [sender], which makes many
// exchanges in one call.
type node struct {
	*Engine
	subjects *xsync.Map[string, *subject]
	started  time.Time
	closing  atomic.Bool // no more charges are accepted

	// suspectUntil is the uptime until which any counter may be below stored usage.
	suspectUntil atomic.Int64

	// The rest is used only with a server.
	server  Server
	errLate error        // for a call that has missed the deadline
	seq     atomic.Int64 // numbers exchanges
	ticks   atomic.Int64 // the watchdog's clock

	spareWaiters sync.Pool

	direct  *directCalls
	queue   *queue
	senders [2]atomic.Pointer[sender] // one gathers requests while the other waits for the server
	breaker *breaker
	watched watchlist

	restores     atomic.Int64 // reads of the store that no request waits for
	restoreAfter atomic.Int64 // the uptime before which none starts

	recallsDue chan string
	noticeDue  signal
	sweepDue   signal
	recheckDue signal

	ctx    context.Context
	cancel context.CancelFunc
	tasks  sync.WaitGroup
}

func newNode(e *Engine) *node {
	return &node{Engine: e, subjects: xsync.NewMap[string, *subject](), started: time.Now()}
}

// startLocal begins the background work of a node without a server.
func (n *node) startLocal() (stop func(context.Context) error) {
	ctx, cancel := context.WithCancel(context.Background())
	n.tasks.Go(func() { n.makeRounds(ctx) })
	return func(context.Context) error {
		cancel()
		n.tasks.Wait()
		return nil
	}
}

// start connects a node to its server.
func (n *node) start() {
	const recallsQueued = 256
	deadline := n.settings.Deadline
	n.server = n.settings.Connect(rand.Text()[:nodeIDLength])
	n.errLate = n.errorf("no answer from %s within %v: %w", n.settings.Server, deadline, context.DeadlineExceeded)
	n.spareWaiters.New = newWaiter
	n.direct = newDirectCalls(n.server.Punctual(), deadline)
	n.queue = newQueue()
	n.breaker = newBreaker(&n.settings, n.hosts.Logger)
	n.recallsDue = make(chan string, recallsQueued)
	n.noticeDue = newSignal()
	n.sweepDue = newSignal()
	n.recheckDue = newSignal()
	n.ctx, n.cancel = context.WithCancel(context.Background())

	for place := range n.senders {
		n.startSender(place)
	}
	n.tasks.Go(func() { n.server.Listen(n.ctx, n) })
	n.tasks.Go(func() { n.makeRounds(n.ctx) })
	n.tasks.Go(n.watchSenders)
	n.tasks.Go(n.keepUp)
	n.tasks.Go(n.publish)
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

// Noticed implements [Listener].
func (n *node) Noticed() { n.hosts.Notice() }

// Reconnected implements [Listener].
func (n *node) Reconnected() { n.recheckDue.raise() }

// publish sends recalls and notices, including a notice that is due when the node stops.
func (n *node) publish() {
	send := func(message func(context.Context) error) {
		ctx, cancel := context.WithTimeout(context.Background(), n.settings.Deadline)
		defer cancel()
		if message(ctx) != nil {
			n.faults.Add(1)
		}
	}
	for {
		select {
		case subject := <-n.recallsDue:
			send(func(ctx context.Context) error { return n.server.Recall(ctx, subject) })
		case <-n.noticeDue:
			send(n.server.Notify)
		case <-n.ctx.Done():
			if n.noticeDue.clear() {
				send(n.server.Notify)
			}
			return
		}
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

	// A call to a silent server cannot be interrupted. It ends at the client's
	// read timeout, which is not worth holding up a shutdown for.
	ended := make(chan struct{})
	go func() {
		n.tasks.Wait()
		close(ended)
	}()
	select {
	case <-ended:
	case <-ctx.Done():
	case <-time.After(max(n.settings.Deadline, time.Second)):
	}
	if err != nil {
		return n.errorf("settling with %s: %w", n.settings.Server, err)
	}
	return nil
}

// reportAll waits until no subject owes the server anything, or one more call fails.
// It gives up on lost counters if the store is down, since those need floors.
func (n *node) reportAll(ctx context.Context) error {
	began := n.uptime()
	faultsBefore := n.faults.Load()
	n.breaker.probeDue.raise()

	var owing []*subject
	n.eachSubject(func(s *subject) {
		s.giveUpStakes()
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
			if err := n.breaker.err(); err != nil && n.faults.Load() > faultsBefore {
				return err
			}
			if !Sleep(ctx, time.Millisecond) {
				return ctx.Err()
			}
		}
	}
	return nil
}

// finishReport locks the subject and reports whether a node that is stopping can
// leave it. If the subject lacks floors, it fetches them.
func (s *subject) finishReport(storeDown bool) (done bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.upToDate() || (s.lacksFloors && storeDown) {
		return true
	}
	s.restoreIfDue()
	return false
}

// Sleep reports whether d passed before ctx ended.
func Sleep(ctx context.Context, d time.Duration) bool {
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
