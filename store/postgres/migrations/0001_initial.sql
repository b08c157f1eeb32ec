-- Times are Unix microseconds, and 9223372036854775807 stands for "never".
-- Text is collated as "C", so that it compares byte for byte.
-- Identity columns, unlike serial ones, need no grant on their sequences.

CREATE TABLE apikey_migrations (
    version    bigint PRIMARY KEY,
    applied_at bigint NOT NULL
);

CREATE TABLE apikey_keys (
    seq         bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    expires_at  bigint NOT NULL,
    id          text COLLATE "C" NOT NULL UNIQUE,
    user_id     text COLLATE "C" NOT NULL,
    name        text COLLATE "C" NOT NULL,
    name_lower  text COLLATE "C" NOT NULL,
    tier        text COLLATE "C" NOT NULL,
    environment text COLLATE "C" NOT NULL,
    state       text COLLATE "C" NOT NULL,
    data        bytea NOT NULL,
    private     bytea NOT NULL
);
CREATE INDEX apikey_keys_user ON apikey_keys (user_id, seq);
CREATE INDEX apikey_keys_state ON apikey_keys (state, seq);
CREATE INDEX apikey_keys_tier ON apikey_keys (tier, seq);
CREATE INDEX apikey_keys_environment ON apikey_keys (environment, seq);
CREATE INDEX apikey_keys_expiry ON apikey_keys (expires_at) WHERE expires_at < 9223372036854775807;

CREATE TABLE apikey_hashes (
    hash   bytea PRIMARY KEY,
    key_id text COLLATE "C" NOT NULL
);
CREATE INDEX apikey_hashes_key ON apikey_hashes (key_id);

-- The primary key also lets a database that publishes all its tables trim this one.
CREATE TABLE apikey_changes (
    xid        xid8 NOT NULL,
    written_at bigint NOT NULL,
    key_id     text COLLATE "C" NOT NULL,
    PRIMARY KEY (xid, key_id)
);
CREATE INDEX apikey_changes_time ON apikey_changes (written_at);

-- Totals and buckets are rewritten every few seconds. With room on its page, a
-- row is replaced there, without touching an index or waiting for a vacuum.
CREATE TABLE apikey_totals (
    key_id  text COLLATE "C" PRIMARY KEY,
    data    bytea NOT NULL,
    private bytea NOT NULL
) WITH (fillfactor = 45);

CREATE TABLE apikey_buckets (
    starts_at bigint NOT NULL,
    daily     bigint NOT NULL,
    requests  bigint NOT NULL,
    failed    bigint NOT NULL,
    refused   bigint NOT NULL,
    micros    bigint NOT NULL,
    bytes_in  bigint NOT NULL,
    bytes_out bigint NOT NULL,
    key_id    text COLLATE "C" NOT NULL,
    data      bytea NOT NULL,
    PRIMARY KEY (key_id, starts_at, daily)
) WITH (fillfactor = 45);
-- With key_id, a look-up of one bucket is quick whichever index the planner picks.
CREATE INDEX apikey_buckets_time ON apikey_buckets (daily, starts_at, key_id);

CREATE TABLE apikey_requests (
    seq         bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    happened_at bigint NOT NULL,
    status      bigint NOT NULL,
    key_id      text COLLATE "C" NOT NULL,
    endpoint    text COLLATE "C" NOT NULL,
    data        bytea NOT NULL,
    private     bytea NOT NULL
);
CREATE INDEX apikey_requests_key ON apikey_requests (key_id, happened_at, seq);
CREATE INDEX apikey_requests_time ON apikey_requests (happened_at);

CREATE TABLE apikey_writers (
    id      text COLLATE "C" PRIMARY KEY,
    batch   bigint NOT NULL,
    seen_at bigint NOT NULL
);

CREATE TABLE apikey_audit (
    seq         bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    happened_at bigint NOT NULL,
    keep_until  bigint NOT NULL,
    id          text COLLATE "C" NOT NULL UNIQUE,
    kind        text COLLATE "C" NOT NULL,
    key_id      text COLLATE "C" NOT NULL,
    user_id     text COLLATE "C" NOT NULL,
    data        bytea NOT NULL,
    private     bytea NOT NULL
);
CREATE INDEX apikey_audit_key ON apikey_audit (key_id, seq);
CREATE INDEX apikey_audit_user ON apikey_audit (user_id, seq);
CREATE INDEX apikey_audit_kind ON apikey_audit (kind, seq);
CREATE INDEX apikey_audit_time ON apikey_audit (happened_at);
CREATE INDEX apikey_audit_expiry ON apikey_audit (keep_until) WHERE keep_until < 9223372036854775807;

-- A delivered alert is due "never".
CREATE TABLE apikey_alerts (
    seq        bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    due_at     bigint NOT NULL,
    keep_until bigint NOT NULL,
    attempts   bigint NOT NULL,
    id         text COLLATE "C" NOT NULL UNIQUE,
    key_id     text COLLATE "C" NOT NULL,
    private    bytea NOT NULL
);
CREATE INDEX apikey_alerts_key ON apikey_alerts (key_id);
CREATE INDEX apikey_alerts_due ON apikey_alerts (due_at, seq) WHERE due_at < 9223372036854775807;
CREATE INDEX apikey_alerts_expiry ON apikey_alerts (keep_until) WHERE due_at = 9223372036854775807;

CREATE TABLE apikey_leases (
    name       text COLLATE "C" PRIMARY KEY,
    holder     text COLLATE "C" NOT NULL,
    expires_at bigint NOT NULL
);
