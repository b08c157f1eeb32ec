package pace_test

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/apikey/apikey/internal/pace"
)

// errDriver does not wrap the context's error, as a driver's may not.
var errDriver = errors.New("canceling statement")

func TestStepsFindASizeThatEndsInTime(t *testing.T) {
	for name, c := range map[string]struct {
		first     int
		perRecord time.Duration
		want      []int
		err       error
	}{
		"a quick store":    {16, time.Microsecond, []int{16, 32, 64, 100, 100}, nil},
		"a slow one":       {100, 200 * time.Millisecond, []int{100, 12, 12, 12, 12, 12}, nil},
		"one that is hung": {100, time.Hour, []int{100, 12, 1}, errDriver},
	} {
		synctest.Test(t, func(t *testing.T) {
			var sizes []int
			var done int
			err := pace.New(c.first, 100, 10*time.Second).Repeat(t.Context(), 0, func(ctx context.Context, size int) (bool, error) {
				sizes = append(sizes, size)
				select {
				case <-time.After(time.Duration(size) * c.perRecord):
					done++
					return done < 5, nil
				case <-ctx.Done():
					return false, errDriver
				}
			})
			if !slices.Equal(sizes, c.want) || !errors.Is(err, c.err) {
				t.Errorf("%s: sizes %v, %v; want %v, %v", name, sizes, err, c.want, c.err)
			}
		})
	}
}
