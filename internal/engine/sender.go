package engine

import (
	"context"
	"math"
	"sync"
	"time"

	"github.com/apikey/apikey/internal/counter"
)

// ticksPerDeadline is the pace of the watchdog. It measures in its own ticks,
// which are dropped while the process is frozen or starved, so that the server is
// not blamed for that.
const ticksPerDeadline = 16

// anyTick is later than the start of every call.
const anyTick = math.MaxInt64

// sender is a goroutine that takes subjects from the queue and makes their
// exchanges in one call.
//
// The client may ignore a context while it waits for a socket. So a sender that
// is late is not interrupted. The watchdog fails its exchanges, leaves it behind
// to end by itself, and starts another in its place.
type sender struct {
	node   *node
	ctx    context.Context
	cancel context.CancelFunc

	// These keep their elements' memory from call to call.
	buffer   [mostSubjects]exchange
	messages [mostSubjects]*counter.Exchange
	replies  [mostSubjects]counter.Reply

	mu      sync.Mutex
	current call // whoever claims it ends it
}

// call is the exchanges that share a round trip.
type call struct {
	exchanges []exchange
	probe     bool  // its success closes the breaker
	since     int64 // the tick from which its deadline runs
}

func (n *node) startSender(place int) {
	sd := &sender{node: n}
	for i := range sd.buffer {
		sd.messages[i] = &sd.buffer[i].Exchange
	}
	sd.ctx, sd.cancel = context.WithCancel(n.ctx)
	n.senders[place].Store(sd)
	n.tasks.Go(sd.run)
}

func (sd *sender) run() {
	n := sd.node
	var subjects []*subject
	for {
		var next call
		select {
		case <-sd.ctx.Done():
			return
		case <-n.queue.ready:
			subjects = n.queue.take(subjects[:0])
			next = sd.gather(subjects)
		case <-n.breaker.probeDue:
			suspects := n.breaker.takeSuspects()
			if suspects == nil {
				continue
			}
			next = sd.gatherProbe(suspects)
		}
		if abandoned := sd.send(next); abandoned {
			return
		}
	}
}

// gather begins an exchange for each of the subjects that still needs one.
func (sd *sender) gather(subjects []*subject) call {
	n := sd.node
	uptime := n.uptime()
	count, requests := 0, 0
	for _, s := range subjects {
		s.mu.Lock()
		s.queued = false
		needed := len(s.waiters) > 0 || s.dirty
		if needed && s.mayExchange() && n.breaker.err() == nil {
			x := &sd.buffer[count]
			x.begin(s, uptime, false)
			requests += len(x.waiters)
			count++
		} else {
			s.proceed()
		}
		s.mu.Unlock()
	}
	n.direct.noteSharedCall(requests)
	return call{exchanges: sd.buffer[:count]}
}

// gatherProbe begins exchanges that keep no request waiting.
func (sd *sender) gatherProbe(suspects []*subject) call {
	uptime := sd.node.uptime()
	count := 0
	for _, s := range suspects {
		s.mu.Lock()
		if s.mayExchange() {
			sd.buffer[count].begin(s, uptime, true)
			count++
		}
		s.mu.Unlock()
	}
	return call{exchanges: sd.buffer[:count], probe: true}
}

// send makes the call. If the watchdog has abandoned the sender meanwhile, the
// exchanges are no longer its own to end or to reuse.
func (sd *sender) send(c call) (abandoned bool) {
	n := sd.node
	if len(c.exchanges) == 0 {
		n.endCall(c, nil)
		return false
	}
	now := n.ticks.Load()
	waitingSince := now
	for i := range c.exchanges {
		waitingSince = min(waitingSince, c.exchanges[i].waitingSince())
	}

	// A call gets half the deadline even if its requests have queued for long.
	c.since = max(waitingSince, now-ticksPerDeadline/2)
	sd.mu.Lock()
	sd.current = c
	sd.mu.Unlock()

	replies := sd.replies[:len(c.exchanges)]
	n.server.Exchange(sd.ctx, sd.messages[:len(c.exchanges)], replies)

	if _, ok := sd.claim(anyTick); !ok {
		n.breaker.stuck.Add(-1)
		return true
	}
	n.endCall(c, replies)
	return false
}

// claim takes the call under way, if its deadline has run since the given tick
// or longer. The sender and the watchdog race for it, and one of them wins.
func (sd *sender) claim(since int64) (c call, ok bool) {
	sd.mu.Lock()
	defer sd.mu.Unlock()
	if sd.current.exchanges == nil || sd.current.since > since {
		return call{}, false
	}
	c = sd.current
	sd.current = call{}
	return c, true
}

// abandon fails the call under way with err and ends the sender, if it can claim
// that call.
func (sd *sender) abandon(since int64, err error) bool {
	c, ok := sd.claim(since)
	if !ok {
		return false
	}
	sd.cancel()
	sd.node.breaker.stuck.Add(1)
	replies := make([]counter.Reply, len(c.exchanges))
	for i := range replies {
		replies[i].Err = err
	}
	sd.node.endCall(c, replies)
	return true
}

// endCall ends a sender's call. The breaker hears first, so that the subjects
// find it open and turn to the policy.
func (n *node) endCall(c call, replies []counter.Reply) {
	var cause error
	var suspects []*subject
	for i := range replies {
		if blamesServer(&replies[i]) {
			cause = replies[i].Err
			suspects = append(suspects, c.exchanges[i].subject)
		}
	}
	switch {
	case cause != nil:
		n.fail(cause, suspects)
	case c.probe:
		n.breaker.close()
		n.suspect()
		n.sweepDue.raise()
	}
	for i := range replies {
		c.exchanges[i].end(&replies[i])
	}
	n.queue.callEnded.raise()
}

// fail counts a failed call and opens the breaker.
func (n *node) fail(cause error, suspects []*subject) {
	if n.ctx.Err() == nil { // or else the node has cut the call short itself
		n.breaker.open(cause, suspects)
	}
	n.faults.Add(1)
}

// watchSenders is the watchdog. It replaces senders that are late.
func (n *node) watchSenders() {
	tick := time.NewTicker(n.settings.Deadline / ticksPerDeadline)
	defer tick.Stop()
	for {
		select {
		case <-n.ctx.Done():
			return
		case <-tick.C:
		}
		now := n.ticks.Add(1)
		for place := range n.senders {
			if n.senders[place].Load().abandon(now-ticksPerDeadline, n.errLate) {
				n.startSender(place)
			}
		}
	}
}
