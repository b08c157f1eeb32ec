package rediscache

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// erasedPrefix starts a message of the recall channel about an erased key.
	erasedPrefix = "erased "

	// tombstoneLife outlasts any node's memory of a subject that is not in use.
	tombstoneLife = time.Hour

	// forgetTimeout is how long Forget waits for a silent Redis.
	forgetTimeout = 5 * time.Second

	// writeTombstone is a script so that no key is ever without a time to live.
	writeTombstone = `redis.call('HSET', KEYS[1], 'x', 1) return redis.call('EXPIRE', KEYS[1], ARGV[1])`
)

// tombstone names the key which says that an epoch of a subject was erased on
// purpose. Without it, nodes would take that for a loss and bring the subject
// back (invariant 7). Subjects can share an epoch, and 16 bits of a checksum
// tell those apart without giving away a name.
func (s *settings) tombstone(subject string, epoch int64) string {
	return fmt.Sprintf("%s%serased:%d:%04x", s.prefix, format, epoch, uint16(crc32.ChecksumIEEE([]byte(subject))))
}

// Forget implements [cache.Forgetter]. Whatever the [Policy], it returns an error
// if Redis cannot be reached.
func (r *Cache) Forget(ctx context.Context, subjects ...string) error {
	for _, name := range subjects {
		if n := r.node.Load(); n != nil {
			n.forget(name)
		}
		_, err := within(ctx, max(forgetTimeout, r.settings.deadline), func(ctx context.Context) (struct{}, error) {
			return struct{}{}, r.erase(ctx, name)
		})
		if err != nil {
			return fmt.Errorf("rediscache: erasing counters: %w", err)
		}
	}
	return nil
}

// erase deletes a subject's key, and leaves a tombstone first.
func (r *Cache) erase(ctx context.Context, subject string) error {
	key := r.settings.key(subject)
	state, err := r.client.HGet(ctx, key, "s").Result()
	notOurs := redis.HasErrorPrefix(err, "WRONGTYPE")
	switch {
	case errors.Is(err, redis.Nil), notOurs:
		return nil
	case err != nil:
		return err
	case len(state) < numberSize:
		return errGarbled
	}

	fields := reader(state)
	tombstone := r.settings.tombstone(subject, fields.int())
	if err := r.client.Eval(ctx, writeTombstone, []string{tombstone}, tombstoneLife.Seconds()).Err(); err != nil {
		return err
	}
	if err := r.client.Del(ctx, key).Err(); err != nil {
		return err
	}

	// A node that misses this finds the tombstone at its next exchange.
	_ = r.client.Publish(ctx, r.settings.recallChannel(), erasedPrefix+key).Err()
	return nil
}

// forget drops this node's memory of a subject.
func (n *node) forget(name string) {
	if s, ok := n.subjects.Load(name); ok {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.forget()
	}
}

// forget drops the subject with all that it had yet to report.
func (s *subject) forget() {
	s.forgotten = true
	s.drop()
	s.proceed()
}

// wasErased reports whether Redis has a tombstone for an epoch of a subject. In
// doubt it says no, since to bring counters back is the safer mistake.
func (n *node) wasErased(subject string, epoch int64) bool {
	_, err := within(n.ctx, n.deadline, func(ctx context.Context) (string, error) {
		return n.client.HGet(ctx, n.tombstone(subject, epoch), "x").Result()
	})
	return err == nil
}

// within returns what f returns, unless ctx ends or the time runs out first. The
// client may ignore a context while it waits for a socket, so f is then left to
// end by itself.
func within[T any](ctx context.Context, limit time.Duration, f func(context.Context) (T, error)) (T, error) {
	type result struct {
		value T
		err   error
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	done := make(chan result, 1)
	go func() {
		value, err := f(ctx)
		done <- result{value, err}
	}()
	select {
	case r := <-done:
		return r.value, r.err
	case <-ctx.Done():
		var zero T
		return zero, ctx.Err()
	}
}
