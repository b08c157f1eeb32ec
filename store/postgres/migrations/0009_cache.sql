-- The tables of cache/pgcache. They are unlogged, so a write waits for no disk, and a crash
-- or a failover empties them. Their names differ from the store's, since a running node of
-- an earlier release reports any unlogged apikey_ table as a risk.

-- A subject's counters. Half of each page is left free, and expires_at changes once a day,
-- so that a row is rewritten within its page and needs no vacuum.
CREATE UNLOGGED TABLE apikeycache_subjects (
    version    bigint NOT NULL,
    replaced   bigint NOT NULL,
    expires_at bigint NOT NULL,
    id         bytea PRIMARY KEY,
    data       bytea NOT NULL
) WITH (fillfactor = 50, toast_tuple_target = 8160);
CREATE INDEX apikeycache_subjects_expiry ON apikeycache_subjects (expires_at);

-- The counters that a subject has too many of to keep in its row.
CREATE UNLOGGED TABLE apikeycache_counters (
    subject bytea NOT NULL REFERENCES apikeycache_subjects ON DELETE CASCADE,
    id      bytea NOT NULL,
    data    bytea NOT NULL,
    PRIMARY KEY (subject, id)
) WITH (fillfactor = 70);

-- The latest message between nodes in each of a fixed number of slots.
CREATE UNLOGGED TABLE apikeycache_signals (
    slot    bigint PRIMARY KEY,
    version bigint NOT NULL,
    sent_at bigint NOT NULL,
    erased  boolean NOT NULL,
    subject bytea NOT NULL
) WITH (fillfactor = 50);
