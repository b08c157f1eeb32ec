-- Accounts, their final statements, and references. No earlier table changes,
-- so a node that does not know these goes on serving.

CREATE TABLE apikey_accounts (
    user_id      TEXT PRIMARY KEY,
    tier         TEXT NOT NULL,
    closed       INTEGER NOT NULL,
    due_at       INTEGER NOT NULL,
    requests     INTEGER NOT NULL,
    fullness     INTEGER NOT NULL,
    ranked_until INTEGER NOT NULL,
    data         BLOB NOT NULL,
    counters     BLOB NOT NULL
) STRICT;
CREATE INDEX apikey_accounts_tier ON apikey_accounts (tier, user_id);
CREATE INDEX apikey_accounts_closed ON apikey_accounts (closed, user_id);
CREATE INDEX apikey_accounts_due ON apikey_accounts (due_at, user_id) WHERE due_at < 9223372036854775807;
CREATE INDEX apikey_accounts_requests ON apikey_accounts (requests DESC, user_id) WHERE requests > 0;
CREATE INDEX apikey_accounts_fullness ON apikey_accounts (fullness DESC, user_id) WHERE fullness > 0;

CREATE TABLE apikey_statements (
    seq       INTEGER PRIMARY KEY,
    id        TEXT NOT NULL,
    user_id   TEXT NOT NULL,
    number    INTEGER NOT NULL,
    starts_at INTEGER NOT NULL,
    data      BLOB NOT NULL,
    UNIQUE (user_id, id)
) STRICT;
CREATE INDEX apikey_statements_user ON apikey_statements (user_id);

-- One row, with the seq of the latest statement.
CREATE TABLE apikey_statement_counter (seq INTEGER NOT NULL) STRICT;
INSERT INTO apikey_statement_counter VALUES (0);

-- One row.
CREATE TABLE apikey_tier_history (data BLOB NOT NULL) STRICT;
INSERT INTO apikey_tier_history VALUES (x'');

CREATE TABLE apikey_references (
    seq        INTEGER PRIMARY KEY AUTOINCREMENT,
    user_id    TEXT NOT NULL,
    kind       TEXT NOT NULL,
    reference  TEXT NOT NULL,
    keep_until INTEGER NOT NULL,
    data       BLOB NOT NULL,
    UNIQUE (user_id, kind, reference)
) STRICT;
CREATE INDEX apikey_references_expiry ON apikey_references (keep_until) WHERE keep_until < 9223372036854775807;
