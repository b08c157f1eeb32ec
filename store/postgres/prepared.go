package postgres

import (
	"context"
	"database/sql/driver"
	"net"
)

// Planning a look-up takes the server longer than running it. A connection that
// Open made therefore keeps its look-ups prepared, but only if it leads straight
// to the server: a pooler would give it another session for the next statement.

// maxPrepared bounds the statements of one connection.
const maxPrepared = 32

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

// QueryContext implements [driver.QueryerContext].
func (c *conn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	stmt, err := c.statement(ctx, query)
	if err != nil {
		return nil, err
	}
	if stmt, ok := stmt.(driver.StmtQueryContext); ok {
		return stmt.QueryContext(ctx, args)
	}
	return c.driverConn.QueryContext(ctx, query, args)
}

// statement returns the prepared form of a query, or nil if it is to have none.
func (c *conn) statement(ctx context.Context, query string) (driver.Stmt, error) {
	if !c.direct || ctx.Value(preparedKey{}) == nil {
		return nil, nil
	}
	if stmt := c.prepared[query]; stmt != nil || len(c.prepared) == maxPrepared {
		return stmt, nil
	}
	stmt, err := c.PrepareContext(ctx, query)
	if err != nil {
		return nil, err
	}
	c.prepared[query] = stmt
	return stmt, nil
}
