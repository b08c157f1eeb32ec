package keytable_test

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/apikey/apikey/internal/keytable"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/store"
)

// Keys have several secrets each, and come and go as the table fills and empties.
func TestNoChangedKeyIsServed(t *testing.T) {
	type value struct {
		secret  string
		version int
	}
	synctest.Test(t, func(t *testing.T) {
		const size = 200
		versions := map[string]int{}
		table, err := keytable.Open(t.Context(), keytable.Config[value]{
			Load: func(_ context.Context, plain string, into *value) (string, error) {
				id, _, _ := strings.Cut(plain, "/")
				*into = value{plain, versions[id]}
				return id, nil
			},
			Changes: func(context.Context, string) (store.Changes, error) { return store.Changes{Cursor: "1"}, nil },
			Size:    size, Timeout: time.Second, Logger: slog.New(slog.DiscardHandler),
		})
		if err != nil {
			t.Fatal(err)
		}
		defer table.Close()

		random := rand.New(rand.NewPCG(1, 2))
		for _, keys := range []int{2, 50, 300, 3, 100} {
			warm := 0
			for range 5000 {
				id := fmt.Sprint(random.IntN(keys))
				if random.IntN(20) == 0 {
					versions[id]++
					table.Invalidate([]string{id})
					continue
				}
				plain := fmt.Sprint(id, "/", random.IntN(3))
				got := table.Peek(secret.Sum(plain), time.Now())
				if got != nil {
					warm++
				} else if got, _, err = table.Get(t.Context(), secret.Sum(plain), plain, func() bool { return true }); err != nil {
					t.Fatal(err)
				}
				if want := (value{plain, versions[id]}); *got != want {
					t.Fatalf("among %d keys got %v, want %v", keys, *got, want)
				}
			}
			if 3*keys < size && warm < 3500 {
				t.Errorf("among %d keys only %d requests were warm", keys, warm)
			}
			time.Sleep(5 * time.Minute)
		}
	})
}
