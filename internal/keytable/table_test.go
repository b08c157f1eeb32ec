package keytable_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/apikey/apikey/internal/keytable"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/store"
)

// fixture is a table on a store in which every secret is a key's ID, except
// those that begin with "guess".
type fixture struct {
	*keytable.Table[string]

	// Each read of a key or of the feed first passes through its fault, if set.
	keyFault, feedFault atomic.Pointer[fault]
}

type fault func(context.Context) error

var (
	silence fault = func(ctx context.Context) error {
		<-ctx.Done()
		return ctx.Err()
	}
	fullPool fault = func(ctx context.Context) error { return errors.Join(store.ErrBusy, silence(ctx)) }
	refusal  fault = func(context.Context) error { return errors.New("connection refused") }
)

func pass(ctx context.Context, through *atomic.Pointer[fault]) error {
	if f := through.Load(); f != nil {
		return (*f)(ctx)
	}
	return nil
}

func newFixture(tb testing.TB, size int) *fixture {
	f := new(fixture)
	var err error
	f.Table, err = keytable.Open(tb.Context(), keytable.Config[string]{
		Load: func(ctx context.Context, plain string, _ *string) (string, error) {
			if strings.HasPrefix(plain, "guess") {
				return "", silence(ctx)
			}
			return plain, pass(ctx, &f.keyFault)
		},
		Changes: func(ctx context.Context, _ string) (store.Changes, error) {
			return store.Changes{Cursor: "1"}, pass(ctx, &f.feedFault)
		},
		Size: size, Timeout: 2 * time.Second, StaleIfError: time.Hour, Logger: slog.New(slog.DiscardHandler),
	})
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(f.Close)
	return f
}

func (f *fixture) warm(plain string) bool { return f.Peek(secret.Sum(plain), time.Now()) != nil }

func (f *fixture) get(plain string) error {
	_, _, err := f.Get(context.Background(), secret.Sum(plain), plain, func() bool { return true })
	return err
}

func (f *fixture) load(tb testing.TB, secrets ...string) {
	tb.Helper()
	for _, plain := range secrets {
		if err := f.get(plain); err != nil {
			tb.Fatal(err)
		}
	}
}

func TestIdleKeysStayUnlessTheyHaveChanged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, 10)
		f.load(t, "idle", "deleted")
		f.Invalidate([]string{"deleted"})
		time.Sleep(20 * time.Minute)
		if size := f.Stats().Size; size != 1 || !f.warm("idle") {
			t.Errorf("%d keys are in memory, want only the idle one", size)
		}
	})
}

func TestIdleKeysMakeRoomForThoseInUse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const size = 500
		f := newFixture(t, size)
		var cold int
		for _, era := range []string{"old", "new"} {
			for range 20 {
				cold = 0
				for i := range size * 9 / 10 {
					if plain := fmt.Sprint(era, i); !f.warm(plain) {
						cold++
						f.load(t, plain)
					}
				}
				time.Sleep(30 * time.Second)
			}
		}
		if got := f.Stats().Size; got > size || cold > size/20 {
			t.Errorf("%d keys are in memory, and %d in use were cold", got, cold)
		}
	})
}

func TestOnlyAnOutageServesAKeyThatNothingVouchesFor(t *testing.T) {
	for name, c := range map[string]struct {
		feed   []fault // each for three seconds
		keys   fault
		served bool
	}{
		"the store refuses":             {[]fault{refusal}, refusal, true},
		"the store is silent":           {[]fault{silence}, silence, true},
		"the pool is full":              {[]fault{fullPool}, fullPool, false},
		"look-ups wait in our queue":    {[]fault{fullPool}, silence, false},
		"silence has filled the pool":   {[]fault{silence, fullPool}, fullPool, true},
		"the pool is full after a blip": {[]fault{refusal, nil, fullPool}, fullPool, false},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				f := newFixture(t, 10)
				f.load(t, "k")
				f.keyFault.Store(&c.keys)
				for _, fault := range c.feed {
					f.feedFault.Store(&fault)
					if fault == nil {
						f.feedFault.Store(nil)
					}
					time.Sleep(3 * time.Second)
				}
				for range 2 { // The second may go by what the first found.
					if err := f.get("k"); (err == nil) != c.served {
						t.Errorf("got %v, want served to be %v", err, c.served)
					}
				}
				if f.Stats().FeedErr == nil {
					t.Error("the feed is said to be well")
				}
			})
		})
	}
}

func TestABusyProcessorIsNotAnOutage(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	f := newFixture(t, 10)

	// The answer is there, but reading it takes several turns on the processor,
	// and each turn comes after every other goroutine's 10 ms or more.
	polled := make(chan error, 1)
	var handOvers fault = func(ctx context.Context) error {
		for range 8 {
			runtime.Gosched()
		}
		select {
		case polled <- ctx.Err():
		default:
		}
		return ctx.Err()
	}
	var stop atomic.Bool
	var spinners sync.WaitGroup
	for range 12 {
		spinners.Go(func() {
			for !stop.Load() { //nolint:revive // The empty loop is what keeps the processor busy.
			}
		})
	}
	f.feedFault.Store(&handOvers)
	err := <-polled
	stop.Store(true)
	spinners.Wait()
	if err != nil {
		t.Errorf("the poll was given up on: %v", err)
	}
}

func TestAChangedKeyIsReadAheadOfAFloodOfGuesses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, 10)
		f.load(t, "k")
		var flood sync.WaitGroup
		defer flood.Wait()
		for i := range 5000 {
			flood.Go(func() { _ = f.get(fmt.Sprint("guess", i)) })
		}
		synctest.Wait()

		f.Invalidate([]string{"k"})
		began := time.Now()
		f.load(t, "k")
		if waited := time.Since(began); waited > 0 {
			t.Errorf("the key waited for %v", waited)
		}
	})
}

func TestAStreamsKeyIsReadAheadOfOtherChangedKeys(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, 200)
		var ids []string
		for i := range 100 {
			ids = append(ids, fmt.Sprint(i))
			f.load(t, ids[i])
		}
		const readTime = 50 * time.Millisecond
		f.keyFault.Store(new(fault(func(context.Context) error {
			time.Sleep(readTime)
			return nil
		})))
		f.Invalidate(ids)
		var requests sync.WaitGroup
		defer requests.Wait()
		for _, id := range ids {
			requests.Go(func() { _ = f.get(id) })
			synctest.Wait() // so that they queue in order
		}

		began, last := time.Now(), ids[len(ids)-1]
		_, err := f.Recheck(t.Context(), secret.Sum(last), last)
		if waited := time.Since(began); err != nil || waited > readTime {
			t.Errorf("the recheck took %v, with the error %v", waited, err)
		}
	})
}

// BenchmarkMiss is the table's part in a request with a made-up key, from an
// address that the throttle has stopped.
func BenchmarkMiss(b *testing.B) {
	f := newFixture(b, 100_000)
	for i := range 10_000 {
		f.load(b, fmt.Sprint(i))
	}
	guesses := make([]secret.Digest, 1<<16)
	for i := range guesses {
		guesses[i] = secret.Sum(fmt.Sprint("guess", i))
	}
	now := time.Now()
	for i := 0; b.Loop(); i++ {
		if d := guesses[i%len(guesses)]; f.Peek(d, now) == nil {
			_, _, _ = f.Get(b.Context(), d, "", func() bool { return false })
		}
	}
}
