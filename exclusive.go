package apikey

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/lease"
)

// Exclusively calls work while no other call with the same name runs on any node,
// and returns its error. It waits for its turn until ctx ends. The name may be any
// text, and comes with a [Note].
//
// It is for a payment system's connector, which must change a customer's account
// from one node at a time, and remember a cursor or the customer's ID there.
//
// A node that dies holds the name for at most 30 seconds. If a node cannot reach
// the store for that long, the context of its work ends, and it can no longer save
// the note once another has begun. A request that it had already sent elsewhere
// may still arrive, so give such requests idempotency keys.
//
// It needs a Store that implements store.Notes, and otherwise wraps
// [errors.ErrUnsupported].
func (s *Service) Exclusively(ctx context.Context, name string, work func(context.Context, *Note) error) error {
	keeper, ok := s.cfg.Store.(lease.Store)
	if !ok {
		return errNoNotes
	}
	held, err := lease.Take(ctx, keeper, leaseName(name), s.cfg.callTimeout())
	if err != nil {
		return fault.In("wait for exclusive work", err)
	}
	defer held.Release()

	data, err := held.Note()
	if err != nil {
		return fault.In("read the note", err)
	}
	return work(held.Context(), &Note{data: data, lease: held})
}

// ReadNote returns what [Service.Exclusively] last saved under a name. It does not
// wait for work that is running, so it suits a report.
func (s *Service) ReadNote(ctx context.Context, name string) ([]byte, error) {
	keeper, ok := s.cfg.Store.(lease.Store)
	if !ok {
		return nil, errNoNotes
	}
	ctx, cancel := context.WithTimeout(ctx, s.cfg.callTimeout())
	defer cancel()
	data, err := keeper.Note(ctx, leaseName(name))
	return data, fault.In("read the note", err)
}

var errNoNotes = fmt.Errorf("apikey: exclusive work needs a Store that implements store.Notes: %w", errors.ErrUnsupported)

// leaseName is a hash, which fits any database's encoding and keeps a deleted user's ID out of it.
func leaseName(name string) string { return fmt.Sprintf("work_%x", sha256.Sum256([]byte(name))) }

// Note is what one call of [Service.Exclusively] leaves for the next with the same
// name. It is in the database with the accounts, so a restore takes both back to
// the same moment. It is not encrypted. A Note is not safe for concurrent use.
type Note struct {
	data  []byte
	lease *lease.Lease
}

// Data returns what was last saved, which at first is nothing.
func (n *Note) Data() []byte { return n.data }

// Save replaces the note at once, whatever the work goes on to return. It fails
// once the work's context has ended.
func (n *Note) Save(data []byte) error {
	if err := n.lease.PutNote(data); err != nil {
		return fault.In("save the note", err)
	}
	n.data = data
	return nil
}

// BillingFailure is work that a payment system's connector has not managed yet.
// Operators see these with admin.WithBillingFailures.
type BillingFailure struct {
	UserID      string // if it is known
	StatementID string // if a statement has not been invoiced
	Object      string // otherwise, the payment system's ID for what could not be applied

	Since   time.Time
	Message string // why the last attempt failed
}
