package rediscache

import (
	"context"
	"errors"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey/internal/engine"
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

func (s *server) Listen(ctx context.Context, node engine.Listener) {
	if ring, ok := s.client.(*redis.Ring); ok {
		s.listenToRing(ctx, ring, node)
	} else {
		s.listen(ctx, s.client, node)
	}
}

// listenToRing listens to each shard that is up. The shards of a Ring know
// nothing of each other, so a message is heard only where it was published.
func (s *server) listenToRing(ctx context.Context, ring *redis.Ring, node engine.Listener) {
	var running sync.WaitGroup
	defer running.Wait()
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
				ctx, stop := context.WithCancel(ctx)
				listeners[shard] = stop
				s.unheard.Add(1)
				running.Go(func() { s.listen(ctx, shard, node) })
			}
		}
	}
	follow()
	s.unheard.Add(-1) // each shard counts for itself from here on
	for engine.Sleep(ctx, shardsEvery) {
		follow()
	}
}

// listener receives the messages of one server or Cluster. It belongs to the
// goroutine that runs [server.listen].
type listener struct {
	*server
	client redis.UniversalClient
	to     engine.Listener

	heard      bool // the listener is not counted in unheard
	subscribed bool // at some time before
}

// listen subscribes again and again until ctx ends. The caller has counted the
// server as unheard.
func (s *server) listen(ctx context.Context, client redis.UniversalClient, node engine.Listener) {
	l := listener{server: s, client: client, to: node}
	defer l.setHeard(true) // a server that is gone sends no recalls
	for {
		pause := reconnectPause
		if err := l.subscribe(ctx); isRefusal(err) {
			l.setHeard(false)
			pause = refusalPause
		}
		if !engine.Sleep(ctx, pause) {
			return
		}
	}
}

func (l *listener) setHeard(heard bool) {
	switch {
	case heard == l.heard:
	case heard:
		l.unheard.Add(-1)
	default:
		l.unheard.Add(1)
	}
	l.heard = heard
}

// subscribe handles the messages of one connection, and returns why it ended.
// The client's own loop is not used, since it hides that an ACL has refused.
func (l *listener) subscribe(ctx context.Context) error {
	notices, recalls := l.settings.noticeChannel(), l.settings.recallChannel()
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
				l.recall(m.Payload)
			} else if m.Payload != l.node {
				l.to.Noticed()
			}
		}
		if err != nil {
			return err
		}
	}
}

// confirm does what is due once both channels are subscribed to.
func (l *listener) confirm(ctx context.Context) error {
	// An ACL may allow subscribing and not publishing. This recall names no key.
	if err := l.client.Publish(ctx, l.settings.recallChannel(), "").Err(); err != nil {
		return err
	}
	l.setHeard(true)
	l.to.Noticed() // for any that were missed
	if l.subscribed {
		l.to.Reconnected()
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
func (l *listener) recall(message string) {
	key, erased := strings.CutPrefix(message, erasedPrefix)
	if subject, ok := l.settings.subjectOf(key); ok {
		l.to.Recalled(subject, erased)
	}
}
