package pgcache

import (
	"context"
	"fmt"

	"github.com/apikey/apikey/doctor"
)

// setUp is what an examination reads.
type setUp struct {
	Usable         int  `db:"usable"` // of the cache's tables
	Logged         bool `db:"logged"`
	OldestSnapshot int  `db:"oldest_snapshot"` // its age in seconds
}

const (
	tableCount = 3

	// oldSnapshot, in seconds, is longer than a report should take.
	oldSnapshot = 300

	readSetUp = `SELECT
	count(*) FILTER (WHERE has_table_privilege(oid, 'SELECT') AND has_table_privilege(oid, 'INSERT')
		AND has_table_privilege(oid, 'UPDATE') AND has_table_privilege(oid, 'DELETE') AND NOT row_security_active(oid)) AS usable,
	coalesce(bool_or(relpersistence <> 'u'), false) AS logged,
	(SELECT coalesce(max(extract(epoch FROM now() - xact_start)), 0)::int FROM pg_stat_activity
		WHERE datname = current_database() AND backend_type = 'client backend'
		AND (backend_xmin IS NOT NULL OR backend_xid IS NOT NULL)) AS oldest_snapshot
FROM pg_class
WHERE relname IN ('apikeycache_subjects', 'apikeycache_counters', 'apikeycache_signals') AND pg_table_is_visible(oid)`
)

// Examine implements [doctor.Examiner]. It only reads, and leaves to the store's
// examination what concerns the whole server.
func (p *Cache) Examine(ctx context.Context) ([]doctor.Finding, error) {
	var rows []setUp
	if err := p.table.db.Select(ctx, &rows, readSetUp); err != nil {
		return nil, fmt.Errorf("pgcache: examine: %w", err)
	}
	server := rows[0]

	var findings []doctor.Finding
	if server.Usable < tableCount {
		findings = append(findings, doctor.Finding{
			Code:    "pgcache_rights",
			AtRisk:  true,
			Problem: "An apikeycache_ table is missing, or the role cannot use it, so limits are not shared between nodes.",
			Remedy:  "Grant SELECT, INSERT, UPDATE and DELETE on all three, and disable row-level security there. A dump must include them.",
		})
	}
	if server.Logged {
		findings = append(findings, doctor.Finding{
			Code:    "pgcache_logged",
			Problem: "An apikeycache_ table is logged, so requests wait for the disk.",
			Remedy:  "Run ALTER TABLE … SET UNLOGGED on apikeycache_counters, apikeycache_subjects and apikeycache_signals, in that order.",
		})
	}
	if server.OldestSnapshot > oldSnapshot {
		findings = append(findings, doctor.Finding{
			Code:    "pgcache_old_transaction",
			Problem: fmt.Sprintf("A transaction has been open for %d s. Until it ends, the cache's tables grow and slow down.", server.OldestSnapshot),
			Remedy:  "Find it in pg_stat_activity and end it. Run long queries and dumps on a standby without hot_standby_feedback.",
		})
	}
	return findings, nil
}
