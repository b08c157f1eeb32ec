-- Accounts, their final statements, and references. No earlier table changes,
-- so a node that does not know these goes on serving.

-- An account's row is rewritten by each flush that has units for it.
CREATE TABLE apikey_accounts (
    closed       bigint NOT NULL,
    due_at       bigint NOT NULL,
    requests     bigint NOT NULL,
    fullness     bigint NOT NULL,
    ranked_until bigint NOT NULL,
    user_id      text COLLATE "C" PRIMARY KEY,
    tier         text COLLATE "C" NOT NULL,
    data         bytea NOT NULL,
    counters     bytea NOT NULL
);
CREATE INDEX apikey_accounts_tier ON apikey_accounts (tier, user_id);
CREATE INDEX apikey_accounts_closed ON apikey_accounts (closed, user_id);
CREATE INDEX apikey_accounts_due ON apikey_accounts (due_at, user_id) WHERE due_at < 9223372036854775807;
CREATE INDEX apikey_accounts_requests ON apikey_accounts (requests DESC, user_id) WHERE requests > 0;
CREATE INDEX apikey_accounts_fullness ON apikey_accounts (fullness DESC, user_id) WHERE fullness > 0;

CREATE TABLE apikey_statements (
    seq       bigint PRIMARY KEY,
    number    bigint NOT NULL,
    starts_at bigint NOT NULL,
    id        text COLLATE "C" NOT NULL,
    user_id   text COLLATE "C" NOT NULL,
    data      bytea NOT NULL,
    UNIQUE (user_id, id)
);
CREATE INDEX apikey_statements_user ON apikey_statements (user_id, seq);

-- One row, with the seq of the latest statement. Like that of the next table,
-- its key lets a database that publishes all its tables update it.
CREATE TABLE apikey_statement_counter (
    id  bigint PRIMARY KEY,
    seq bigint NOT NULL
);
INSERT INTO apikey_statement_counter VALUES (1, 0);

-- One row.
CREATE TABLE apikey_tier_history (
    id   bigint PRIMARY KEY,
    data bytea NOT NULL
);
INSERT INTO apikey_tier_history VALUES (1, '');

CREATE TABLE apikey_references (
    seq        bigint GENERATED ALWAYS AS IDENTITY,
    keep_until bigint NOT NULL,
    user_id    text COLLATE "C" NOT NULL,
    kind       text COLLATE "C" NOT NULL,
    reference  text COLLATE "C" NOT NULL,
    data       bytea NOT NULL,
    PRIMARY KEY (user_id, kind, reference)
);
CREATE INDEX apikey_references_expiry ON apikey_references (keep_until) WHERE keep_until < 9223372036854775807;
