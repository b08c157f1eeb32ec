-- The journal holds the usage of quiet keys in compressed blocks. Many keys share
-- a block of apikey_journal, which is pending until it has been folded into
-- their totals and buckets. Within an hour or so, its content moves on to blocks
-- of each key's own, and stays there as part of the request log.

CREATE TABLE apikey_journal (
    seq        INTEGER PRIMARY KEY AUTOINCREMENT,
    pending    INTEGER NOT NULL,
    written_at INTEGER NOT NULL,
    first_at   INTEGER NOT NULL,
    last_at    INTEGER NOT NULL,
    part       TEXT NOT NULL,
    marks      TEXT NOT NULL,
    deltas     BLOB NOT NULL
) STRICT;
CREATE INDEX apikey_journal_part ON apikey_journal (part, pending);

CREATE TABLE apikey_key_journal (
    seq      INTEGER PRIMARY KEY AUTOINCREMENT,
    first_at INTEGER NOT NULL,
    last_at  INTEGER NOT NULL,
    key_id   TEXT NOT NULL,
    deltas   BLOB NOT NULL
) STRICT;
CREATE INDEX apikey_key_journal_key ON apikey_key_journal (key_id, last_at);
CREATE INDEX apikey_key_journal_time ON apikey_key_journal (last_at);
