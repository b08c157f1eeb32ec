package storetest

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/apikey/apikey/store"
)

const (
	// moment is how long a call is given to show that it does not wait, where
	// it is right for it to wait. No outcome depends on its being long enough.
	moment = 100 * time.Millisecond

	// patience is how long a call that must not wait may take.
	patience = 10 * time.Second
)

var (
	t0 = time.Date(2030, time.January, 2, 3, 0, 0, 0, time.UTC)

	errRefused = errors.New("refused by the test")
)

func hour(n int) time.Time { return t0.Add(time.Duration(n) * time.Hour) }

// fixture is a test and its store. Its methods end the test if the store
// fails, so only the test's own goroutine may call them.
type fixture struct {
	*testing.T
	ctx     context.Context
	s       Store
	another func() Store
}

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) fails(what string, err, want error) {
	f.Helper()
	if !errors.Is(err, want) {
		f.Errorf("%s: got error %v, want %v", what, err, want)
	}
}

var comparison = cmp.Options{
	cmpopts.EquateEmpty(),
	cmp.Comparer(func(a, b time.Time) bool { return a.Equal(b) && a.Location() == b.Location() }),
	cmpopts.IgnoreFields(store.Key{}, "Seq"),
	cmpopts.IgnoreFields(store.Request{}, "Seq"),
	cmpopts.IgnoreFields(store.AuditEntry{}, "Seq"),
}

// equal compares all but the Seq fields, whose values are the store's choice.
func equal[T any](f *fixture, what string, got, want T) {
	f.Helper()
	if diff := cmp.Diff(want, got, comparison); diff != "" {
		f.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

// falling checks the Seq fields of records that were read newest first.
func falling[T any](f *fixture, records []T, seq func(T) int64) {
	f.Helper()
	seqs := append(each(records, seq), 0)
	for i := range records {
		if seqs[i] <= seqs[i+1] {
			f.Fatalf("Seq should be positive and falling: %v", seqs[:len(records)])
		}
	}
}

func each[T, U any](items []T, convert func(T) U) []U {
	out := make([]U, len(items))
	for i, item := range items {
		out[i] = convert(item)
	}
	return out
}

// pick returns the items at the given places.
func pick[T any](items []T, places []int) []T {
	return each(places, func(i int) T { return items[i] })
}

// names returns n names that sort as they are numbered.
func names(prefix string, n int) []string {
	out := make([]string, n)
	for i := range out {
		out[i] = fmt.Sprintf("%s%05d", prefix, i)
	}
	return out
}

func distinct(ids []string) []string { return slices.Compact(slices.Sorted(slices.Values(ids))) }

// race runs n calls at once, and returns all their errors.
func race(n int, call func(i int) error) error {
	errs, start := make([]error, n), make(chan struct{})
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() {
			<-start
			errs[i] = call(i)
		})
	}
	close(start)
	wg.Wait()
	return errors.Join(errs...)
}

// background starts a call, and gives it a moment to end.
func (f *fixture) background(call func() error) (wait func() error) {
	var err error
	done := make(chan struct{})
	go func() {
		defer close(done)
		err = call()
	}()
	select {
	case <-done:
	case <-time.After(moment):
	}
	return func() error {
		select {
		case <-done:
			return err
		case <-time.After(patience):
			return fmt.Errorf("the call has not returned after %v", patience)
		}
	}
}

// hold starts a call and returns once it has called pause, which blocks until
// finish is called.
func (f *fixture) hold(call func(pause func()) error) (finish func() error) {
	f.Helper()
	paused := make(chan struct{})
	resume := make(chan struct{})
	result := make(chan error, 1)
	go func() {
		result <- call(func() {
			close(paused)
			select {
			case <-resume:
			case <-f.ctx.Done():
			}
		})
	}()
	select {
	case <-paused:
	case err := <-result:
		f.Fatalf("the call returned %v without calling back", err)
	}
	return func() error {
		close(resume)
		return <-result
	}
}

func newKey(id, userID string) store.Key {
	return store.Key{
		ID: id, UserID: userID, Name: "Key " + id, Tier: "free", Environment: "live", State: "active",
		Data: []byte("data\x00\xff" + id), Totals: store.Totals{KeyID: id},
	}
}

func hashOf(id string) []byte { return []byte("hash\x00\xff" + id) }

// change returns a write that keeps the key's hashes.
func change(k store.Key) store.KeyWrite {
	return store.KeyWrite{Key: k, Audit: store.AuditEntry{ID: rand.Text(), Time: t0, Kind: "changed", KeyID: k.ID, UserID: k.UserID}}
}

func rehash(k store.Key, hashes ...[]byte) store.KeyWrite {
	w := change(k)
	w.Hashes = append([][]byte{}, hashes...)
	return w
}

func insertion(k store.Key) store.KeyWrite { return rehash(k, hashOf(k.ID)) }

func deletion(k store.Key) store.KeyWrite {
	w := change(k)
	w.Delete = true
	return w
}

// write applies writes under the locks of their users.
func (f *fixture) write(writes ...store.KeyWrite) error {
	users := distinct(each(writes, func(w store.KeyWrite) string { return w.Key.UserID }))
	return f.s.EditKeys(f.ctx, users, func(store.KeyReader) ([]store.KeyWrite, error) { return writes, nil })
}

// create inserts keys for a user, and returns them as stored, in order.
func (f *fixture) create(userID string, ids ...string) []store.Key {
	f.Helper()
	f.must(f.write(each(ids, func(id string) store.KeyWrite { return insertion(newKey(id, userID)) })...))
	keys := f.keys(store.KeyFilter{IDs: ids})
	slices.Reverse(keys)
	equal(f, "created keys", each(keys, keyID), ids)
	return keys
}

func keyID(k store.Key) string { return k.ID }

func (f *fixture) keys(filter store.KeyFilter) []store.Key {
	f.Helper()
	keys, err := f.s.Keys(f.ctx, filter)
	f.must(err)
	falling(f, keys, func(k store.Key) int64 { return k.Seq })
	return keys
}

func (f *fixture) key(id string) store.Key {
	f.Helper()
	keys := f.keys(store.KeyFilter{IDs: []string{id}})
	if len(keys) != 1 {
		f.Fatalf("found %d keys with the ID %q", len(keys), id)
	}
	return keys[0]
}

func (f *fixture) byHash(hashes ...[]byte) []string {
	f.Helper()
	return each(f.keys(store.KeyFilter{Hashes: hashes}), keyID)
}

func (f *fixture) changes(cursor string) store.Changes {
	f.Helper()
	changes, err := f.s.Changes(f.ctx, cursor)
	f.must(err)
	if changes.Cursor == "" {
		f.Fatal("Changes returned an empty cursor")
	}
	return changes
}

// record applies a write about the given keys.
func (f *fixture) record(w store.UsageWrite, keyIDs ...string) {
	f.Helper()
	scope := store.UsageScope{KeyIDs: keyIDs, Buckets: slices.Concat(each(w.Buckets, bucketID), w.DeleteBuckets)}
	f.must(f.s.EditUsage(f.ctx, scope, func([]store.Totals, []store.Bucket) (store.UsageWrite, error) { return w, nil }))
}

func newBucket(keyID string, start time.Time, daily bool, n int64) store.Bucket {
	return store.Bucket{
		BucketID: store.BucketID{KeyID: keyID, Start: start, Daily: daily},
		Counts:   store.Counts{Requests: n, Failed: n + 1, Refused: n + 2, Micros: n + 1<<60, BytesIn: n + 4, BytesOut: n + 5},
		Data:     fmt.Append(nil, "detail\x00", n),
	}
}

func bucketID(b store.Bucket) store.BucketID { return b.BucketID }

func (f *fixture) buckets(filter store.BucketFilter) []store.Bucket {
	f.Helper()
	buckets, err := f.s.Buckets(f.ctx, filter)
	f.must(err)
	return buckets
}

func (f *fixture) requests(filter store.RequestFilter) []store.Request {
	f.Helper()
	requests, err := f.s.Requests(f.ctx, filter)
	f.must(err)
	return requests
}

func (f *fixture) audit(filter store.AuditFilter) []store.AuditEntry {
	f.Helper()
	entries, err := f.s.Audit(f.ctx, filter)
	f.must(err)
	falling(f, entries, func(e store.AuditEntry) int64 { return e.Seq })
	return entries
}

func entryID(e store.AuditEntry) string { return e.ID }

func (f *fixture) claim(now, until time.Time, limit int) []store.Alert {
	f.Helper()
	alerts, err := f.s.ClaimAlerts(f.ctx, now, until, limit)
	f.must(err)
	return alerts
}

// undelivered returns the IDs of all alerts that await delivery.
func (f *fixture) undelivered() []string {
	f.Helper()
	return distinct(each(f.claim(hour(1e5), hour(1e5), 1000), alertID))
}

func alertID(a store.Alert) string { return a.ID }
