package main

import (
	"database/sql"
	"net/http"
)

// durable compares Billing.Durable with what an application would write in its place:
// a handler that inserts one row for each request, and enforces nothing.
func durable(l *lab) error {
	for _, ld := range []load{
		{backEnd: fleet, keys: 1, callers: callers},
		{backEnd: fleet, keys: *manyKeys, callers: callers},
		{backEnd: embedded, keys: 1, callers: callers},
		{backEnd: embedded, keys: *manyKeys, callers: callers},
	} {
		secrets := newSecrets(ld.keys)
		valid := bearers(secrets)
		enter := func() ([]contender, error) { return l.durableContenders(ld.backEnd, secrets) }
		run := func(c contender) (round, error) { return ld.run(c, valid, nil) }
		if err := l.race("Durable, "+ld.String(), secrets, enter, run); err != nil {
			return err
		}
	}
	return nil
}

func (l *lab) durableContenders(b backEnd, secrets []string) ([]contender, error) {
	db, err := l.newDatabase(b)
	if err != nil {
		return nil, err
	}
	db.durable = true
	ours, err := l.meteredContender(db, secrets)
	if err != nil || *profile != "" {
		return []contender{ours}, err
	}
	peer, err := l.rowForEachRequest(b)
	return []contender{ours, peer}, err
}

// rowForEachRequest has a connection for each caller on PostgreSQL, so that the server
// can group its commits. SQLite has one writer at a time.
func (l *lab) rowForEachRequest(b backEnd) (contender, error) {
	db, err := l.newDatabase(b)
	if err != nil {
		return contender{}, err
	}
	driver, source := "postgres", db.source
	connections := callers
	if b == embedded {
		driver = "sqlite"
		source += "?_pragma=journal_mode(WAL)&_pragma=synchronous(FULL)"
		connections = 1
	}
	pool, err := sql.Open(driver, source)
	if err != nil {
		return contender{}, err
	}
	l.later(pool.Close)
	pool.SetMaxOpenConns(connections)
	pool.SetMaxIdleConns(connections)
	if _, err := pool.ExecContext(ctx, "CREATE TABLE usage (caller text, meter text, units bigint)"); err != nil {
		return contender{}, err
	}
	insert, err := pool.PrepareContext(ctx, "INSERT INTO usage VALUES ($1, $2, $3)")
	if err != nil {
		return contender{}, err
	}
	l.later(insert.Close)
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, err := insert.ExecContext(ctx, r.RemoteAddr, meterName, spent); err != nil {
			w.WriteHeader(http.StatusInternalServerError)
			return
		}
		bare(w, r)
	})
	return contender{name: "a row a request", handler: handler, peer: true}, nil
}
