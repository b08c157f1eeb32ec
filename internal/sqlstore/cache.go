package sqlstore

import (
	"context"
	"time"
)

// CacheDB is a database as a cache uses it: on a few connections, which it does not
// queue for behind reports. Its own Select may write, and commits by itself. It may run
// a statement twice. Parameters are written $1, and a [][]byte or []int64 is an array.
type CacheDB interface {
	Querier

	// Transact is as in [DB].
	Transact(ctx context.Context, fn func(Querier) error) error
}

// cacheLender is a [DB] that can hold a cache.
type cacheLender interface {
	ForCache(idleTimeout time.Duration) CacheDB
}

func (s *Store) database() DB { return s.db }

// CacheOf returns the CacheDB of a back end that embeds a Store, without that becoming
// part of the back end's API. The server ends a transaction that is idle for idleTimeout.
// It panics if the database cannot hold a cache.
func CacheOf(backEnd interface{ database() DB }, idleTimeout time.Duration) CacheDB {
	return backEnd.database().(cacheLender).ForCache(idleTimeout)
}
