-- The whole service's requests by the hour, in a row for each node that served any.
CREATE TABLE apikey_traffic (
    starts_at bigint NOT NULL,
    id        text COLLATE "C" NOT NULL,
    requests  bigint NOT NULL,
    failed    bigint NOT NULL,
    refused   bigint NOT NULL,
    micros    bigint NOT NULL,
    bytes_in  bigint NOT NULL,
    bytes_out bigint NOT NULL,
    PRIMARY KEY (starts_at, id)
);
