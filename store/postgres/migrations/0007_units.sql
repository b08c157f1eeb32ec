-- Accounts' units that have not yet been folded into apikey_accounts. Many users
-- share a row, which is deleted by the fold.
-- Rows live for a minute, so they are not worth compressing or moving out of line.
CREATE TABLE apikey_units (
    seq        bigint GENERATED ALWAYS AS IDENTITY,
    written_at bigint NOT NULL,
    users      bigint NOT NULL,
    part       text COLLATE "C" NOT NULL,
    marks      text COLLATE "C" NOT NULL,
    data       bytea NOT NULL,
    PRIMARY KEY (part, seq)
) WITH (toast_tuple_target = 8160);
