package checkup_test

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/apikey/apikey/doctor"
	"github.com/apikey/apikey/internal/checkup"
)

// script gives one outcome for each examination.
type script []func() ([]doctor.Finding, error)

func (s *script) Examine(context.Context) ([]doctor.Finding, error) {
	next := (*s)[0]
	*s = (*s)[1:]
	return next()
}

func TestAFindingIsLoggedWhenItComesAndWhenItGoes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		found := func() ([]doctor.Finding, error) {
			return []doctor.Finding{{Code: "eviction", AtRisk: true, Problem: time.Now().String()}}, nil
		}
		down := func() ([]doctor.Finding, error) { return nil, errors.New("down") }
		well := func() ([]doctor.Finding, error) { return nil, nil }
		var log strings.Builder
		w := checkup.New(&script{found, found, down, down, down, down, found, well, well, well}, slog.New(slog.NewTextHandler(&log, nil)))
		go w.Run(t.Context())

		for minute, want := range []int{1, 1, 1, 1, 1, 1, 1, 0} {
			synctest.Wait()
			if got := len(w.Findings()); got != want {
				t.Errorf("minute %d: %d findings, want %d", minute, got, want)
			}
			time.Sleep(time.Minute)
		}
		synctest.Wait()
		for _, line := range []string{"at risk", "cannot be examined", "put right"} {
			if strings.Count(log.String(), line) != 1 {
				t.Errorf("want %q once in\n%s", line, &log)
			}
		}
	})
}
