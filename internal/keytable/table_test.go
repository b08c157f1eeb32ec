package keytable_test

import (
	"context"
	"log/slog"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/apikey/apikey/internal/keytable"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/store"
)

func TestIdleKeysAreDroppedUnlessTheStoreIsDown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var down atomic.Bool
		table, err := keytable.Open(t.Context(), keytable.Config[string]{
			Load: func(_ context.Context, plain string, _ *string) (string, error) { return plain, nil },
			Changes: func(context.Context, string) (store.Changes, error) {
				if down.Load() {
					return store.Changes{}, context.DeadlineExceeded
				}
				return store.Changes{Cursor: "1"}, nil
			},
			Size: 10, Timeout: time.Second, Logger: slog.New(slog.DiscardHandler),
		})
		if err != nil {
			t.Fatal(err)
		}
		defer table.Close()
		for _, plain := range []string{"busy", "idle"} {
			if _, _, err := table.Get(t.Context(), secret.Sum(plain), plain, func() bool { return true }); err != nil {
				t.Fatal(err)
			}
		}
		for range 10 {
			if time.Sleep(time.Minute); table.Peek(secret.Sum("busy"), time.Now()) == nil {
				t.Fatal("the busy key was dropped")
			}
		}
		down.Store(true)
		if time.Sleep(time.Hour); table.Stats().Size != 1 {
			t.Errorf("%d keys are in memory, want only the one that was busy", table.Stats().Size)
		}
	})
}
