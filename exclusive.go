package apikey

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"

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
		return fmt.Errorf("apikey: Exclusively needs a Store that implements store.Notes: %w", errors.ErrUnsupported)
	}
	// The hash fits any database's encoding, and keeps a deleted user's ID out of it.
	stored := fmt.Sprintf("work_%x", sha256.Sum256([]byte(name)))
	held, err := lease.Take(ctx, keeper, stored, s.cfg.callTimeout())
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
