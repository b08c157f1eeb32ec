-- The whole service's requests by the hour, in a row for each node that served any.
CREATE TABLE apikey_traffic (
    starts_at INTEGER NOT NULL,
    id        TEXT NOT NULL,
    requests  INTEGER NOT NULL,
    failed    INTEGER NOT NULL,
    refused   INTEGER NOT NULL,
    micros    INTEGER NOT NULL,
    bytes_in  INTEGER NOT NULL,
    bytes_out INTEGER NOT NULL,
    PRIMARY KEY (starts_at, id)
) STRICT;
