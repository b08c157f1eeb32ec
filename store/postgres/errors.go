package postgres

import (
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"

	"github.com/apikey/apikey/internal/sqlstore"
	"github.com/apikey/apikey/store"
)

var (
	// ErrSchemaTooOld reports a database that has yet to be migrated.
	ErrSchemaTooOld = sqlstore.ErrSchemaTooOld

	// ErrSchemaTooNew reports one that a later version of this package migrated.
	ErrSchemaTooNew = sqlstore.ErrSchemaTooNew

	// ErrStandby reports an address that leads to a standby. Its answers may be
	// of any age, so a revoked key could pass for a valid one.
	ErrStandby = errors.New("the server is a standby, which may lag behind: connect to the primary")
)

// The SQLSTATE codes that this package acts on.
const (
	protocolViolation    = "08P01" // also a pooler's refusal of a parameter
	featureNotSupported  = "0A000"
	uniqueViolation      = "23505"
	readOnlyTransaction  = "25006"
	undefinedObject      = "42704"
	cannotChangeSetting  = "55P02"
	connectionClass      = "08"
	sessionEndedClass    = "57P" // by an administrator, a crash or a timeout
	idleInTransactionEnd = "25P03"
)

// sqlState returns the server's code for an error of lib/pq or of pgx, or "".
func sqlState(err error) string {
	type serverError interface {
		error
		SQLState() string
	}
	if e, ok := errors.AsType[serverError](err); ok {
		return e.SQLState()
	}
	return ""
}

// explain turns a driver's error into the one that callers test for.
func explain(err error) error {
	switch state := sqlState(err); {
	case state == uniqueViolation && strings.Contains(err.Error(), "apikey_"):
		// The message names the constraint in any language. One of another name
		// is from a trigger that the application added.
		return store.ErrDuplicate
	case state == readOnlyTransaction:
		return fmt.Errorf("the server is a standby or is set to read only: %w", err)
	}
	return err
}

// broken reports whether an error means that the connection is gone.
func broken(err error) bool {
	if err == nil {
		return false
	}
	if state := sqlState(err); state != "" {
		return strings.HasPrefix(state, connectionClass) ||
			strings.HasPrefix(state, sessionEndedClass) ||
			state == idleInTransactionEnd
	}
	if _, network := errors.AsType[*net.OpError](err); network {
		return true
	}
	for _, gone := range []error{driver.ErrBadConn, sql.ErrConnDone, io.EOF, io.ErrUnexpectedEOF} {
		if errors.Is(err, gone) {
			return true
		}
	}
	return false
}
