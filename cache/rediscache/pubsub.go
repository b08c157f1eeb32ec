package rediscache

import (
	"context"
	"errors"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// A subscription that has been silent for pingAfter is sent a PING, and is
	// given up if it stays silent for as long again.
	pingAfter = 3 * time.Second

	// The pauses before subscribing again, after a broken connection and after
	// a refusal.
	reconnectPause = 100 * time.Millisecond
	refusalPause   = 2 * time.Second

	// shardsEvery is how often a node looks for changes to a Ring's shards.
	shardsEvery = time.Second
)

// hearsRecalls reports whether another node can call back what this one has
// reserved. A node reserves nothing otherwise (invariant 5).
func (n *node) hearsRecalls() bool { return n.unheard.Load() == 0 }

// startListening subscribes to notices and recalls, until the node stops.
func (n *node) startListening() {
	n.unheard.Add(1)
	if ring, ok := n.client.(*redis.Ring); ok {
		n.tasks.Go(func() { n.listenToRing(ring) })
	} else {
		n.tasks.Go(func() { n.listen(n.ctx, n.client) })
	}
}

// listenToRing listens to each shard that is up. The shards of a Ring know
// nothing of each other, so a message is heard only where it was published.
func (n *node) listenToRing(ring *redis.Ring) {
	listeners := map[*redis.Client]context.CancelFunc{}
	follow := func() {
		shards := ring.GetShardClients()
		for shard, stop := range listeners {
			if !slices.Contains(shards, shard) {
				stop()
				delete(listeners, shard)
			}
		}
		for _, shard := range shards {
			if listeners[shard] == nil {
				ctx, stop := context.WithCancel(n.ctx)
				listeners[shard] = stop
				n.unheard.Add(1)
				n.tasks.Go(func() { n.listen(ctx, shard) })
			}
		}
	}
	follow()
	n.unheard.Add(-1) // each shard counts for itself from here on
	for sleep(n.ctx, shardsEvery) {
		follow()
	}
}

// listener receives the messages of one server or Cluster. It belongs to the
// goroutine that runs [node.listen].
type listener struct {
	node   *node
	client redis.UniversalClient

	heard      bool // the listener is not counted in node.unheard
	subscribed bool // at some time before
}

// listen subscribes again and again until ctx ends. The caller has counted the
// server as unheard.
func (n *node) listen(ctx context.Context, client redis.UniversalClient) {
	l := listener{node: n, client: client}
	defer l.setHeard(true) // a server that is gone sends no recalls
	for {
		pause := reconnectPause
		if err := l.subscribe(ctx); isRefusal(err) {
			l.setHeard(false)
			pause = refusalPause
		}
		if !sleep(ctx, pause) {
			return
		}
	}
}

func (l *listener) setHeard(heard bool) {
	switch {
	case heard == l.heard:
	case heard:
		l.node.unheard.Add(-1)
	default:
		l.node.unheard.Add(1)
	}
	l.heard = heard
}

// subscribe handles the messages of one connection, and returns why it ended.
// The client's own loop is not used, since it hides that an ACL has refused.
func (l *listener) subscribe(ctx context.Context) error {
	n := l.node
	notices, recalls := n.noticeChannel(), n.recallChannel()
	subscription := l.client.Subscribe(ctx, notices, recalls)
	hangUp := func() { _ = subscription.Close() } // nothing more is wanted of it
	defer hangUp()
	defer context.AfterFunc(ctx, hangUp)() // ends a Receive that is waiting

	pinged := false
	for {
		message, err := subscription.ReceiveTimeout(ctx, pingAfter)
		silent := errors.Is(err, os.ErrDeadlineExceeded)
		switch {
		case silent && !pinged:
			err = subscription.Ping(ctx)
		case pinged && isRefusal(err):
			err = nil // to refuse the PING is to answer it
		}
		if err != nil {
			return err
		}
		pinged = silent

		switch m := message.(type) {
		case *redis.Subscription:
			if m.Channel == recalls {
				err = l.confirm(ctx)
			}
		case *redis.Message:
			if m.Channel == recalls {
				n.recall(m.Payload)
			} else if m.Payload != n.id {
				n.hosts.Notice()
			}
		}
		if err != nil {
			return err
		}
	}
}

// confirm does what is due once both channels are subscribed to.
func (l *listener) confirm(ctx context.Context) error {
	n := l.node

	// An ACL may allow subscribing and not publishing. This recall names no key.
	if err := l.client.Publish(ctx, n.recallChannel(), "").Err(); err != nil {
		return err
	}
	l.setHeard(true)
	n.hosts.Notice() // for any that were missed
	if l.subscribed {
		n.recheckDue.raise() // the server may have restarted
	}
	l.subscribed = true
	return nil
}

// isRefusal reports whether err is an answer from Redis, and not the lack of one.
func isRefusal(err error) bool {
	_, ok := errors.AsType[redis.Error](err)
	return ok
}

// recall handles a message of the recall channel. It names a key whose
// reservation another node is waiting for, or one that has been erased.
func (n *node) recall(message string) {
	key, erased := strings.CutPrefix(message, erasedPrefix)
	name, ok := n.subjectOf(key)
	if !ok {
		return
	}
	s, ok := n.subjects.Load(name)
	if !ok {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if erased || s.reservation.active() {
		// Even with nothing to give back, the exchange tells the other node
		// which slots are in use, or this one that the key is gone.
		s.endReservation()
		s.dirty = true
		s.proceed()
	}
}

// announce publishes notices, including one that is due when the node stops.
func (n *node) announce() {
	publish := func() {
		ctx, cancel := context.WithTimeout(context.Background(), n.deadline)
		defer cancel()
		if n.client.Publish(ctx, n.noticeChannel(), n.id).Err() != nil {
			n.counts.faults.Add(1)
		}
	}
	for {
		select {
		case <-n.noticeDue:
			publish()
		case <-n.ctx.Done():
			if n.noticeDue.clear() {
				publish()
			}
			return
		}
	}
}
