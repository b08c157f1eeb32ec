package postgres

import (
	"context"
	"errors"
	"fmt"

	"github.com/apikey/apikey/doctor"
	"github.com/apikey/apikey/internal/sqlstore"
)

// Examine is [Store.Examine] for a database that [Open] might refuse or
// migrate. It only reads.
func Examine(ctx context.Context, dsn string) ([]doctor.Finding, error) {
	own, err := openPool(dsn, defaultMaxConns)
	if err != nil {
		return nil, err
	}
	db := newDatabase(own.DB, config{idleTimeout: defaultIdleTimeout})
	findings, err := db.examine(ctx)
	return findings, errors.Join(err, own.close())
}

// Examine implements [doctor.Examiner]. It only reads.
func (s *Store) Examine(ctx context.Context) ([]doctor.Finding, error) { return s.db.examine(ctx) }

// setUp is what an examination reads. A list names tables of ours, and is empty
// if there are none of its sort.
type setUp struct {
	Version           int    `db:"version"`
	Standby           bool   `db:"standby"`
	ReadOnly          bool   `db:"read_only"`
	Encoding          string `db:"encoding"`
	Fsync             bool   `db:"fsync"`
	Autovacuum        bool   `db:"autovacuum"`
	StatementTimeout  int64  `db:"statement_timeout"` // in milliseconds
	WithoutRights     string `db:"without_rights"`
	WithRowSecurity   string `db:"with_row_security"`
	Unlogged          string `db:"unlogged"`
	FedBySubscription string `db:"subscribed"`
}

const readSetUp = `WITH ours AS (
	SELECT oid, relname, relpersistence FROM pg_class
	WHERE relkind IN ('r', 'p') AND starts_with(relname, 'apikey_') AND pg_table_is_visible(oid)
	ORDER BY relname
)
SELECT
	current_setting('server_version_num')::int / 10000 AS version,
	pg_is_in_recovery() AS standby,
	current_setting('transaction_read_only')::bool AS read_only,
	current_setting('server_encoding') AS encoding,
	current_setting('fsync')::bool AS fsync,
	current_setting('autovacuum')::bool AS autovacuum,
	(SELECT setting::bigint FROM pg_settings WHERE name = 'statement_timeout') AS statement_timeout,
	array_to_string(ARRAY(SELECT relname FROM ours WHERE NOT (
		has_table_privilege(oid, 'SELECT') AND (relname = 'apikey_migrations' OR
		has_table_privilege(oid, 'INSERT') AND has_table_privilege(oid, 'UPDATE') AND has_table_privilege(oid, 'DELETE'))
	)), ', ') AS without_rights,
	array_to_string(ARRAY(SELECT relname FROM ours WHERE row_security_active(oid)), ', ') AS with_row_security,
	array_to_string(ARRAY(SELECT relname FROM ours WHERE relpersistence = 'u'), ', ') AS unlogged,
	array_to_string(ARRAY(SELECT relname FROM ours WHERE oid IN (SELECT srrelid FROM pg_subscription_rel)), ', ') AS subscribed`

const (
	oldestVersion = 13 // the first with xid8, on which the feed is built

	// shortStatementTimeout, in milliseconds, can end a large flush or report.
	shortStatementTimeout = 5000
)

var standbyFinding = doctor.Finding{
	Code:    "postgres_standby",
	AtRisk:  true,
	Problem: "The address leads to a standby, which cannot store usage and may not have the latest revocations.",
	Remedy:  "Connect to the primary. A DSN may list several hosts, of which the primary is chosen.",
}

func (db *database) examine(ctx context.Context) ([]doctor.Finding, error) {
	server, err := sqlstore.SelectOne[setUp](ctx, db, readSetUp)
	if errors.Is(err, ErrStandby) {
		return []doctor.Finding{standbyFinding}, nil
	}
	if err != nil {
		return nil, fmt.Errorf("postgres: examine: %w", err)
	}
	if server.Standby {
		return []doctor.Finding{standbyFinding}, nil
	}

	findings := append(server.risks(), server.advice()...)
	if size := db.conns.pool.Stats().MaxOpenConnections; size > 0 && size < minPoolToReserve {
		findings = append(findings, doctor.Finding{
			Code:    "postgres_small_pool",
			Problem: "The pool is too small to keep a connection for the change feed, so requests get 503 while slow queries fill it.",
			Remedy:  fmt.Sprintf("Allow at least %d connections.", minPoolToReserve),
		})
	}
	if server.WithoutRights != "" {
		return findings, nil // The schema's version may be unreadable.
	}
	mismatch, err := schema.Examine(ctx, db)
	return append(findings, mismatch...), err
}

// risks lists what takes a guarantee away.
func (s setUp) risks() []doctor.Finding {
	var findings []doctor.Finding
	add := func(code, problem, remedy string) {
		findings = append(findings, doctor.Finding{Code: code, AtRisk: true, Problem: problem, Remedy: remedy})
	}
	if s.Version < oldestVersion {
		add("postgres_version",
			fmt.Sprintf("PostgreSQL %d lacks what the change feed needs.", s.Version),
			fmt.Sprintf("Upgrade to version %d or later.", oldestVersion))
	}
	if s.ReadOnly {
		add("postgres_read_only",
			"Sessions are read-only, so keys cannot be revoked and usage cannot be stored.",
			"Turn default_transaction_read_only off. Hosted services turn it on when the disk is full.")
	}
	if s.WithoutRights != "" {
		add("postgres_rights",
			"The role lacks rights on "+s.WithoutRights+".",
			"Grant it SELECT, INSERT, UPDATE and DELETE on every apikey_ table, also after a migration.")
	}
	if s.WithRowSecurity != "" {
		add("postgres_row_security",
			"Row-level security applies to "+s.WithRowSecurity+", and can hide keys and revocations without an error.",
			"Connect as the tables' owner or as a role with BYPASSRLS, or disable it on these tables.")
	}
	if s.Unlogged != "" {
		add("postgres_unlogged",
			"A crash or a failover empties the unlogged tables "+s.Unlogged+".",
			"Run ALTER TABLE … SET LOGGED on each.")
	}
	if s.FedBySubscription != "" {
		add("postgres_subscriber",
			"Logical replication writes to "+s.FedBySubscription+", and the change feed does not report changes that arrive that way.",
			"Connect to the publisher, or drop the subscription once the move is complete.")
	}
	return findings
}

// advice lists what leaves the guarantees whole while the machine runs.
func (s setUp) advice() []doctor.Finding {
	var findings []doctor.Finding
	add := func(code, problem, remedy string) {
		findings = append(findings, doctor.Finding{Code: code, Problem: problem, Remedy: remedy})
	}
	if s.Encoding != "UTF8" && s.Encoding != "SQL_ASCII" {
		add("postgres_encoding",
			"The database's encoding is "+s.Encoding+". All usage is stored, but a key's name and its user's ID cannot hold characters that it lacks.",
			"To allow any text, use a database created with ENCODING 'UTF8'.")
	}
	if !s.Fsync {
		add("postgres_fsync",
			"fsync is off, so a loss of power can corrupt the database.",
			"Turn fsync on, unless the data is disposable.")
	}
	if !s.Autovacuum {
		add("postgres_autovacuum",
			"autovacuum is off, and the usage tables are rewritten every few seconds, so they grow and slow down.",
			"Turn autovacuum on.")
	}
	if s.StatementTimeout > 0 && s.StatementTimeout < shortStatementTimeout {
		add("postgres_statement_timeout",
			fmt.Sprintf("statement_timeout is %d ms, which can end a large flush, report or migration.", s.StatementTimeout),
			"Raise it to at least 5 s for this role.")
	}
	return findings
}
