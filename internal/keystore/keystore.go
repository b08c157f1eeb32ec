// Package keystore reads, finds and changes the keys in a store.
//
// Every change goes through [Tx.Save], which writes the key together with its audit
// entry. The store adds the key to the change feed in the same transaction.
package keystore

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/internal/audit"
	"github.com/apikey/apikey/internal/catalog"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/internal/seal"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/store"
)

// ErrNotFound reports that no key has the given ID or secret.
var ErrNotFound = errors.New("apikey: no such key")

// PageSize is how many keys a long job reads at a time.
const PageSize = 1000

// Config describes a Keys.
type Config struct {
	Store   store.Keys
	Ring    seal.Ring
	Hasher  secret.Hasher
	Audit   audit.Codec
	Catalog *catalog.Catalog
	Faults  *fault.Counter
	Now     func() time.Time
	Timeout time.Duration // of one call to the store

	MaxKeysPerUser int

	// TooMany makes the error for a user who may hold no more keys, on one tier
	// or, if that is empty, on all.
	TooMany func(most int, tier string) error

	// Written is told which keys have changed, and whether alerts were stored too.
	Written func(ctx context.Context, keyIDs []string, alerts bool)
}

// Keys is the way to the stored keys. It is safe for concurrent use.
type Keys struct {
	cfg    Config
	closed atomic.Bool
}

// New returns a Keys.
func New(cfg Config) *Keys { return &Keys{cfg: cfg} }

// Close makes later changes fail. Keys can still be read. It reports false if it
// was called before.
func (ks *Keys) Close() (first bool) { return !ks.closed.Swap(true) }

// Writable returns fault.ErrClosed after Close.
func (ks *Keys) Writable() error {
	if ks.closed.Load() {
		return fault.ErrClosed
	}
	return nil
}

// Get returns the key with an ID, or ErrNotFound.
func (ks *Keys) Get(ctx context.Context, id string) (*store.Key, error) {
	if !record.IsKeyID(id) {
		return nil, ErrNotFound
	}
	found, err := ks.Find(ctx, store.KeyFilter{IDs: []string{id}})
	if err != nil {
		return nil, err
	}
	if len(found) == 0 {
		return nil, ErrNotFound
	}
	return &found[0], nil
}

// Find returns the keys that match.
func (ks *Keys) Find(ctx context.Context, filter store.KeyFilter) ([]store.Key, error) {
	ctx, cancel := context.WithTimeout(ctx, ks.cfg.Timeout)
	defer cancel()
	found, err := ks.cfg.Store.Keys(ctx, filter)
	return found, fault.In("read keys", err)
}

// EachPage visits all the keys that match, filter.Limit at a time.
func (ks *Keys) EachPage(ctx context.Context, filter store.KeyFilter, visit func([]store.Key) error) error {
	for {
		keys, err := ks.Find(ctx, filter)
		if err != nil || len(keys) == 0 {
			return err
		}
		if err := visit(keys); err != nil || len(keys) < filter.Limit {
			return err
		}
		filter.Before = keys[len(keys)-1].Seq
	}
}

// Decode unpacks a stored key, even if its private part cannot be decrypted.
func (ks *Keys) Decode(stored *store.Key) (*record.Key, error) {
	k, err := record.Decode(ks.cfg.Ring, stored)
	return k, fault.In("read keys", err)
}

// Unpack reads all of a stored key.
func (ks *Keys) Unpack(stored *store.Key) (*record.Key, record.Use, error) {
	k, err := record.Decode(ks.cfg.Ring, stored)
	if err != nil {
		return nil, record.Use{}, fmt.Errorf("apikey: %w", err)
	}
	use, err := useOf(ks.cfg.Ring, k, stored.Totals)
	return k, use, err
}

func useOf(ring seal.Ring, k *record.Key, stored store.Totals) (record.Use, error) {
	if k.Sealed != nil {
		return record.Use{}, k.Sealed.Err
	}
	totals, err := rollup.DecodeTotals(stored)
	if err != nil {
		return record.Use{}, fmt.Errorf("apikey: %w", err)
	}
	habits, err := rollup.OpenHabits(ring, stored)
	if err != nil {
		return record.Use{}, err
	}
	use := record.Use{Requests: totals.Requests, Failed: totals.Failed, Last: record.Instant(totals.LastUsed), LastAddr: habits.LastAddr}
	if totals.Generation == k.Generation {
		use.Attempts = totals.Attempts
	}
	return use, nil
}
