-- Accounts' units that have not yet been folded into apikey_accounts. Many users
-- share a row, which is deleted by the fold.
CREATE TABLE apikey_units (
    seq        INTEGER PRIMARY KEY,
    written_at INTEGER NOT NULL,
    users      INTEGER NOT NULL,
    part       TEXT NOT NULL,
    marks      TEXT NOT NULL,
    data       BLOB NOT NULL
) STRICT;
CREATE INDEX apikey_units_part ON apikey_units (part);
