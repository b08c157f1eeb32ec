-- Times are Unix microseconds, and 9223372036854775807 stands for "never".
-- Every index ends in the rowid, which is seq where a table has one.
-- AUTOINCREMENT keeps the seq of a deleted row from being given out again.

CREATE TABLE apikey_migrations (
    version    INTEGER PRIMARY KEY,
    applied_at INTEGER NOT NULL
) STRICT;

-- One row, by which a feed cursor from another database is recognised.
CREATE TABLE apikey_identity (id TEXT NOT NULL) STRICT;
INSERT INTO apikey_identity VALUES (lower(hex(randomblob(8))));

CREATE TABLE apikey_keys (
    seq         INTEGER PRIMARY KEY AUTOINCREMENT,
    id          TEXT NOT NULL UNIQUE,
    user_id     TEXT NOT NULL,
    name        TEXT NOT NULL,
    name_lower  TEXT NOT NULL,
    tier        TEXT NOT NULL,
    environment TEXT NOT NULL,
    state       TEXT NOT NULL,
    expires_at  INTEGER NOT NULL,
    data        BLOB NOT NULL,
    private     BLOB NOT NULL
) STRICT;
-- The columns after seq let a user's live keys be counted from the index alone.
CREATE INDEX apikey_keys_user ON apikey_keys (user_id, seq, state, tier, expires_at);
CREATE INDEX apikey_keys_state ON apikey_keys (state);
CREATE INDEX apikey_keys_tier ON apikey_keys (tier);
CREATE INDEX apikey_keys_environment ON apikey_keys (environment);
CREATE INDEX apikey_keys_expiry ON apikey_keys (expires_at, state) WHERE expires_at < 9223372036854775807;

CREATE TABLE apikey_hashes (
    hash   BLOB PRIMARY KEY,
    key_id TEXT NOT NULL
) STRICT, WITHOUT ROWID;
CREATE INDEX apikey_hashes_key ON apikey_hashes (key_id);

-- The newest row is never deleted, so seq has no gaps and never repeats.
CREATE TABLE apikey_changes (
    seq    INTEGER PRIMARY KEY,
    key_id TEXT NOT NULL
) STRICT;

-- Kept in the order of key_id, so that a batch of usage dirties few pages.
CREATE TABLE apikey_totals (
    key_id  TEXT PRIMARY KEY,
    data    BLOB NOT NULL,
    private BLOB NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE apikey_buckets (
    key_id    TEXT NOT NULL,
    starts_at INTEGER NOT NULL,
    daily     INTEGER NOT NULL,
    requests  INTEGER NOT NULL,
    failed    INTEGER NOT NULL,
    refused   INTEGER NOT NULL,
    micros    INTEGER NOT NULL,
    bytes_in  INTEGER NOT NULL,
    bytes_out INTEGER NOT NULL,
    data      BLOB NOT NULL,
    PRIMARY KEY (key_id, starts_at, daily)
) STRICT;
CREATE INDEX apikey_buckets_time ON apikey_buckets (daily, starts_at);

CREATE TABLE apikey_requests (
    seq         INTEGER PRIMARY KEY AUTOINCREMENT,
    key_id      TEXT NOT NULL,
    happened_at INTEGER NOT NULL,
    endpoint    TEXT NOT NULL,
    status      INTEGER NOT NULL,
    data        BLOB NOT NULL,
    private     BLOB NOT NULL
) STRICT;
CREATE INDEX apikey_requests_key ON apikey_requests (key_id, happened_at);
CREATE INDEX apikey_requests_time ON apikey_requests (happened_at);

CREATE TABLE apikey_writers (
    id      TEXT PRIMARY KEY,
    batch   INTEGER NOT NULL,
    seen_at INTEGER NOT NULL
) STRICT;

CREATE TABLE apikey_audit (
    seq         INTEGER PRIMARY KEY AUTOINCREMENT,
    id          TEXT NOT NULL UNIQUE,
    happened_at INTEGER NOT NULL,
    kind        TEXT NOT NULL,
    key_id      TEXT NOT NULL,
    user_id     TEXT NOT NULL,
    keep_until  INTEGER NOT NULL,
    data        BLOB NOT NULL,
    private     BLOB NOT NULL
) STRICT;
CREATE INDEX apikey_audit_key ON apikey_audit (key_id);
CREATE INDEX apikey_audit_user ON apikey_audit (user_id);
CREATE INDEX apikey_audit_kind ON apikey_audit (kind);
CREATE INDEX apikey_audit_time ON apikey_audit (happened_at);
CREATE INDEX apikey_audit_expiry ON apikey_audit (keep_until) WHERE keep_until < 9223372036854775807;

-- A delivered alert is due "never".
CREATE TABLE apikey_alerts (
    seq        INTEGER PRIMARY KEY AUTOINCREMENT,
    id         TEXT NOT NULL UNIQUE,
    key_id     TEXT NOT NULL,
    due_at     INTEGER NOT NULL,
    keep_until INTEGER NOT NULL,
    attempts   INTEGER NOT NULL,
    private    BLOB NOT NULL
) STRICT;
CREATE INDEX apikey_alerts_key ON apikey_alerts (key_id);
CREATE INDEX apikey_alerts_due ON apikey_alerts (due_at) WHERE due_at < 9223372036854775807;
CREATE INDEX apikey_alerts_expiry ON apikey_alerts (keep_until) WHERE due_at = 9223372036854775807;

CREATE TABLE apikey_leases (
    name       TEXT PRIMARY KEY,
    holder     TEXT NOT NULL,
    expires_at INTEGER NOT NULL
) STRICT;
