package postgres

import (
	"crypto/rand"
	"strings"
	"testing"

	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store/storetest"
)

func TestAccounts(t *testing.T) {
	t.Parallel()
	dsn := testserver.Database(t)
	db := connect(t, dsn)
	storetest.RunAccounts(t, func(t *testing.T) *Store {
		name := "s" + strings.ToLower(rand.Text())
		execute(t, db, "CREATE SCHEMA "+name)
		return open(t, dsn+"&search_path="+name+"&default_transaction_isolation=serializable")
	})
}

func TestAccountsThroughPgBouncer(t *testing.T) {
	testserver.Slow(t)
	t.Parallel()
	bouncer := testserver.NewPgBouncer(t, testserver.SharedPostgres(t))
	storetest.RunAccounts(t, func(t *testing.T) *Store {
		return open(t, testserver.Via(migrated(t), bouncer.Addr()))
	})
}
