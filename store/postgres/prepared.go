package postgres

import (
	"context"
	"database/sql/driver"
	"fmt"
	"net"
	"time"
)

// Planning a look-up takes the server longer than running it. A connection that
// Open made therefore keeps its look-ups prepared, but only if it leads straight
// to the server: a pooler would give it another session for the next statement.

const (
	// maxPrepared bounds the statements of one connection.
	maxPrepared = 32

	// A statement that took longer than slowLookUp is prepared again, but at most
	// once in replanAfter, since the network may be what is slow.
	slowLookUp  = 2 * time.Millisecond
	replanAfter = 5 * time.Second
)

type preparedKey struct{}

// preferPrepared marks the queries made with a context as worth preparing.
func preferPrepared(ctx context.Context) context.Context {
	return context.WithValue(ctx, preparedKey{}, true)
}

// isDirect reports whether the server's client is this very socket. Behind NAT
// it cannot tell, and says no.
func isDirect(ctx context.Context, c driverConn, local net.Addr) (bool, error) {
	rows, err := c.QueryContext(ctx, "SELECT host(inet_client_addr()), inet_client_port()::text", nil)
	if err != nil {
		return false, err
	}
	row := make([]driver.Value, 2)
	if err := rows.Next(row); err != nil {
		return false, err
	}
	host, _ := row[0].(string)
	port, _ := row[1].(string)
	return net.JoinHostPort(host, port) == local.String(), rows.Close()
}

// statement is a prepared look-up.
type statement struct {
	preparedStmt
	preparedAt time.Time
	slow       bool // the last time that it ran
}

// preparedStmt is what this package uses of a lib/pq statement.
type preparedStmt interface {
	driver.Stmt
	driver.StmtQueryContext
}

// QueryContext implements [driver.QueryerContext].
func (c *conn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	hasRoom := c.prepared[query] != nil || len(c.prepared) < maxPrepared
	if !c.direct || !hasRoom || ctx.Value(preparedKey{}) == nil {
		return c.driverConn.QueryContext(ctx, query, args)
	}
	stmt, err := c.statement(ctx, query)
	if err != nil {
		return nil, err
	}
	began := time.Now()
	rows, err := stmt.QueryContext(ctx, args)
	stmt.slow = time.Since(began) > slowLookUp
	return rows, err
}

// statement returns the prepared form of a query.
func (c *conn) statement(ctx context.Context, query string) (*statement, error) {
	if stmt := c.prepared[query]; stmt != nil {
		// A plan made for a small table scans it, and after an import the server
		// keeps that plan until the table is next analysed.
		outgrown := stmt.slow && time.Since(stmt.preparedAt) > replanAfter
		if !outgrown {
			return stmt, nil
		}
		delete(c.prepared, query)
		if err := stmt.Close(); err != nil {
			return nil, err
		}
	}
	made, err := c.PrepareContext(ctx, query)
	if err != nil {
		return nil, err
	}
	full, ok := made.(preparedStmt)
	if !ok {
		return nil, fmt.Errorf("this version of lib/pq is not supported: %T lacks a method", made)
	}
	c.prepared[query] = &statement{preparedStmt: full, preparedAt: time.Now()}
	return c.prepared[query], nil
}
