package rediscache

import (
	"context"
	"sync/atomic"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey/internal/engine"
)

// server implements [engine.Server] for one node.
type server struct {
	*script

	// unheard counts the servers whose recalls would not reach this node.
	unheard atomic.Int64
}

func (r *Cache) connect(node string) engine.Server {
	s := &server{script: newScript(r.client, &r.settings, node)}
	s.unheard.Store(1) // until Listen has begun
	return s
}

// Punctual copies a standalone or Sentinel client into one that obeys deadlines. No
// other kind can be copied.
func (s *server) Punctual() engine.Exchanger {
	// A negative timeout is for connections that cannot have deadlines.
	single, ok := s.client.(*redis.Client)
	if !ok || single.Options().ReadTimeout < 0 || single.Options().WriteTimeout < 0 {
		return nil
	}
	// The copy shares the caller's pool, and has options of its own.
	punctual := single.WithTimeout(s.settings.deadline)
	punctual.Options().ContextTimeoutEnabled = true
	return newScript(punctual, s.settings, s.node)
}

func (s *server) HearsRecalls() bool { return s.unheard.Load() == 0 }

func (s *server) Notify(ctx context.Context) error {
	return s.client.Publish(ctx, s.settings.noticeChannel(), s.node).Err()
}

// Recall leaves out a user who may not publish, since no node reserves anything then.
func (s *server) Recall(ctx context.Context, subject string) error {
	if err := s.client.Publish(ctx, s.settings.recallChannel(), s.settings.key(subject)).Err(); !isDenial(err) {
		return err
	}
	return nil
}

func (s *server) WasErased(ctx context.Context, subject string, epoch int64) bool {
	return s.client.HGet(ctx, s.settings.tombstone(subject, epoch), "x").Err() == nil
}
