package sqlite

import (
	"context"
	"net/url"
	"sync"

	"github.com/jmoiron/sqlx"
)

// maxStatements bounds the memory of the queries that stay compiled.
const maxStatements = 128

// readers is a pool of connections that only read. They never wait for a writer.
type readers struct {
	pool *sqlx.DB

	mu         sync.Mutex
	statements map[string]*sqlx.Stmt // by their text
}

func newReaders(path string, size int) (*readers, error) {
	pool, err := openPool(path, size, url.Values{"_pragma": readerPragmas})
	if err != nil {
		return nil, err
	}
	return &readers{pool: pool, statements: make(map[string]*sqlx.Stmt)}, nil
}

func (r *readers) Select(ctx context.Context, dest any, query string, args ...any) error {
	stmt, err := r.compiled(ctx, query)
	if err != nil {
		return explain(ctx, err)
	}
	if stmt == nil {
		return explain(ctx, r.pool.SelectContext(ctx, dest, query, args...))
	}
	return explain(ctx, stmt.SelectContext(ctx, dest, args...))
}

// compiled returns the statement for query, or nil if there is no room for
// another. Compiling a key look-up takes longer than running it.
func (r *readers) compiled(ctx context.Context, query string) (*sqlx.Stmt, error) {
	r.mu.Lock()
	stmt := r.statements[query]
	full := len(r.statements) >= maxStatements
	r.mu.Unlock()
	if stmt != nil || full {
		return stmt, nil
	}

	// Preparing may wait for a connection, so it is done without the lock.
	stmt, err := r.pool.PreparexContext(ctx, query)
	if err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if first := r.statements[query]; first != nil {
		return first, stmt.Close()
	}
	r.statements[query] = stmt
	return stmt, nil
}

// close does nothing to nil readers.
func (r *readers) close() error {
	if r == nil {
		return nil
	}
	return r.pool.Close()
}
