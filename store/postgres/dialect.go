package postgres

import (
	"fmt"

	"github.com/apikey/apikey/internal/sqlstore"
)

// now is the server's clock in Unix microseconds, whatever the session's zone.
const now = "(extract(epoch FROM statement_timestamp()) * 1000000)::bigint"

// fewHashes is more than the look-up of one secret names.
const fewHashes = 8

var dialect = &sqlstore.Dialect{
	Name:       "postgres",
	Now:        now,
	ForUpdate:  "FOR UPDATE",
	SkipLocked: "FOR UPDATE SKIP LOCKED",
	Position:   "strpos",
	HintEnd:    "substr(data, position(decode('222c22', 'hex') IN data) - 4, 4)",
	AnyText: func(values []string) (string, any) {
		return "= ANY(?::text[])", textArray(values)
	},
	AnyBlob: func(values [][]byte) (string, any) {
		if len(values) <= fewHashes {
			// The limit cuts nothing. It tells a prepared statement how many values
			// there are, without which the server plans it again on every call.
			return fmt.Sprintf("IN (SELECT unnest(?::bytea[]) LIMIT %d)", len(values)), blobArray(values)
		}
		return "= ANY(?::bytea[])", blobArray(values)
	},
	DeleteSelected: "DELETE FROM %[1]s WHERE ctid = ANY(ARRAY(SELECT ctid FROM %[1]s %[2]s))",
	StaleChanges:   fmt.Sprintf("written_at < %s - %d", now, feedRetention.Microseconds()),
	ChangeOrder:    "written_at",
	// Unlike to_regclass, this sees a table made since the transaction began.
	CountVersionTables: "SELECT count(*) FROM pg_class WHERE relname = 'apikey_migrations' AND pg_table_is_visible(oid)",
}
