package main

import (
	"database/sql"
	"fmt"
	"net/http"
	"time"
)

// The connections that a node opens at most with default settings.
const (
	cacheConnections = 3
	nodeConnections  = cacheConnections + 10
)

// postgresAlone compares cache/pgcache at full speed with a limiter that makes one upsert
// for each request, and on the paid everyday load with apikey on Redis.
func postgresAlone(l *lab) error {
	err := l.compare([]load{{backEnd: alone, keys: *manyKeys, callers: callers}, {backEnd: alone, keys: 1, callers: callers}})
	if err != nil {
		return err
	}
	return l.steady(steadyLoad{title: "Paid everyday, PostgreSQL alone", paid: true, alone: true, processor: "2×", p99: "5×", wal: 700})
}

// postgresLimiters gives one peer as many connections as apikey's cache has, and the
// other as many as its whole node.
func (l *lab) postgresLimiters() ([]peer, error) {
	var peers []peer
	for _, connections := range []int{cacheConnections, nodeConnections} {
		p, err := l.upserter(connections)
		if err != nil {
			return nil, err
		}
		peers = append(peers, p)
	}
	return peers, nil
}

// upsert counts a request in a fixed window, in the manner of rate-limiter-flexible.
const upsert = `INSERT INTO limits AS l VALUES ($1, 1, $2::bigint + 3600)
ON CONFLICT (key) DO UPDATE SET
	points = CASE WHEN l.expiry <= $2 THEN 1 ELSE l.points + 1 END,
	expiry = CASE WHEN l.expiry <= $2 THEN excluded.expiry ELSE l.expiry END
RETURNING points, expiry`

func (l *lab) upserter(connections int) (peer, error) {
	db, err := l.newDatabase(alone)
	if err != nil {
		return peer{}, err
	}
	pool, err := sql.Open("postgres", db.source)
	if err != nil {
		return peer{}, err
	}
	l.later(pool.Close)
	pool.SetMaxOpenConns(connections)
	pool.SetMaxIdleConns(connections)
	if _, err := pool.ExecContext(ctx, "CREATE UNLOGGED TABLE limits (key text PRIMARY KEY, points bigint, expiry bigint)"); err != nil {
		return peer{}, err
	}
	count, err := pool.PrepareContext(ctx, upsert)
	if err != nil {
		return peer{}, err
	}
	l.later(count.Close)
	return peer{fmt.Sprint("upsert, pool of ", connections), func(w http.ResponseWriter, r *http.Request, id string) bool {
		var points, expiry int64
		err := count.QueryRowContext(r.Context(), id, time.Now().Unix()).Scan(&points, &expiry)
		setHeaders(w, ample, ample-points, expiry)
		return err == nil && points <= ample
	}}, nil
}
