package pgcache

import (
	"context"

	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store/postgres"
)

// MigratedDatabase returns the URL of a new database that has the schema.
var MigratedDatabase = testserver.Template(func(dsn string) error {
	store, err := postgres.Open(context.Background(), dsn)
	if err != nil {
		return err
	}
	return store.Close()
})
