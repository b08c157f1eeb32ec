package postgres

import (
	"testing"
	"time"

	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store/storetest"
)

func TestJournal(t *testing.T) {
	t.Parallel()
	storetest.RunJournal(t, func(t *testing.T) *Store { return open(t, migrated(t)) })
}

func TestJournalThroughPgBouncer(t *testing.T) {
	testserver.Slow(t)
	t.Parallel()
	storetest.RunJournal(t, func(t *testing.T) *Store {
		bouncer := testserver.NewPgBouncer(t, testserver.SharedPostgres(t))
		return open(t, testserver.Via(migrated(t), bouncer.Addr()))
	})
}

func TestClock(t *testing.T) {
	now, err := open(t, migrated(t)).Now(t.Context())
	if err != nil || time.Since(now).Abs() > time.Minute {
		t.Errorf("Now = %v, %v", now, err)
	}
}
