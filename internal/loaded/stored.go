package loaded

// This file gives a key that is loaded its account's stored use, for its next charge. A
// change of the account can move units to another cycle, or bring back a limit that was
// not counted for a while.

import (
	"context"
	"hash/crc32"
	"sync"
	"time"

	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/window"
)

// sharedFor is how long the keys of an account share one reading, if no key changes.
const sharedFor = 250 * time.Millisecond

// recentUse has the latest reading of some accounts, by the hash of their subject.
type recentUse [128]struct {
	mu      sync.Mutex // held during the reading, so that other keys wait for it
	subject string
	version int64 // of the table, before the reading
	readAt  time.Time
	counts  window.Counts
}

// readStored returns what it has given the key.
func (t *Table) readStored(ctx context.Context, limits *limit.Key, name limit.AccountName) (window.Counts, error) {
	stored, err := limit.StoredCounts(ctx, t.cfg.Books, name, t.cfg.Now())
	if err != nil {
		return nil, err
	}
	limits.SetStored(stored)
	return stored, nil
}

// storedGiver is tryStored or shareStored. It returns nil if the reading has failed.
type storedGiver func(ctx context.Context, limits *limit.Key, name limit.AccountName) window.Counts

// tryStored is readStored for when the cache may as well catch up in its own time.
func (t *Table) tryStored(ctx context.Context, limits *limit.Key, name limit.AccountName) window.Counts {
	ctx, cancel := context.WithTimeout(ctx, t.cfg.RequestTimeout/4)
	defer cancel()
	stored, _ := t.readStored(ctx, limits, name)
	return stored
}

// shareStored is tryStored for a key that enters the table. A change of an
// account has all of its keys loaded at once, and each reading takes a commit.
func (t *Table) shareStored(ctx context.Context, limits *limit.Key, name limit.AccountName) window.Counts {
	version := t.Version()
	last := &t.recent[crc32.ChecksumIEEE([]byte(limits.Subject))%uint32(len(t.recent))]
	last.mu.Lock()
	defer last.mu.Unlock()
	if last.subject != limits.Subject || last.version != version || time.Since(last.readAt) >= sharedFor {
		last.subject = limits.Subject
		last.version = version
		last.counts = t.tryStored(ctx, limits, name) // after an error, the others need not wait as long
		last.readAt = time.Now()
	} else if last.counts != nil {
		limits.SetStored(last.counts)
	}
	return last.counts
}
