package sqlite

import (
	"testing"
	"time"

	"github.com/apikey/apikey/store/storetest"
)

func TestJournal(t *testing.T) {
	t.Parallel()
	storetest.RunJournal(t, func(t *testing.T) *Store { return open(t, ":memory:") })
}

func TestClock(t *testing.T) {
	now, err := open(t, ":memory:").Now(t.Context())
	if err != nil || time.Since(now).Abs() > time.Minute {
		t.Errorf("Now = %v, %v", now, err)
	}
}
