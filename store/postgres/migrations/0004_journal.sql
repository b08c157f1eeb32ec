-- The journal holds the usage of quiet keys in compressed blocks. Many keys share
-- a block of apikey_journal, which is pending until it has been folded into
-- their totals and buckets. Within an hour or so, its content moves on to blocks
-- of each key's own, and stays there as part of the request log.

CREATE TABLE apikey_journal (
    seq        bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    pending    bigint NOT NULL,
    written_at bigint NOT NULL,
    first_at   bigint NOT NULL,
    last_at    bigint NOT NULL,
    part       text COLLATE "C" NOT NULL,
    marks      text COLLATE "C" NOT NULL,
    deltas     bytea NOT NULL
);
CREATE INDEX apikey_journal_part ON apikey_journal (part, pending);
-- A block is compressed already.
ALTER TABLE apikey_journal ALTER COLUMN deltas SET STORAGE EXTERNAL;

CREATE TABLE apikey_key_journal (
    seq      bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    first_at bigint NOT NULL,
    last_at  bigint NOT NULL,
    key_id   text COLLATE "C" NOT NULL,
    deltas   bytea NOT NULL
);
CREATE INDEX apikey_key_journal_key ON apikey_key_journal (key_id, last_at);
CREATE INDEX apikey_key_journal_time ON apikey_key_journal (last_at);
ALTER TABLE apikey_key_journal ALTER COLUMN deltas SET STORAGE EXTERNAL;
