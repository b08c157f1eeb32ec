package rediscache

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey/internal/engine"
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
// back (invariant 6). Subjects can share an epoch, and 16 bits of a checksum
// tell those apart without giving away a name.
func (s *settings) tombstone(subject string, epoch int64) string {
	return fmt.Sprintf("%s%serased:%d:%04x", s.prefix, format, epoch, uint16(crc32.ChecksumIEEE([]byte(subject))))
}

// Forget implements [cache.Forgetter]. Whatever the [Policy], it returns an error
// if Redis cannot be reached.
func (r *Cache) Forget(ctx context.Context, subjects ...string) error {
	for _, name := range subjects {
		r.engine.Forget(name)
		_, err := engine.Within(ctx, max(forgetTimeout, r.settings.deadline), func(ctx context.Context) (struct{}, error) {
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
	state, err := r.client.HGet(ctx, key, subjectField).Result()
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
