package sqlstore

import (
	"context"

	"github.com/apikey/apikey/store"
)

var _ store.Notes = (*Store)(nil)

// Note implements [store.Notes].
func (s *Store) Note(ctx context.Context, name string) ([]byte, error) {
	type row struct {
		Note []byte `db:"note"`
	}
	notes, err := selectAs(ctx, s.db, func(r *row) []byte { return r.Note }, "SELECT note FROM apikey_leases WHERE name = ?", name)
	if err != nil || len(notes) == 0 {
		return nil, s.dialect.wrap("read note", err)
	}
	return notes[0], nil
}

// PutNote implements [store.Notes].
func (s *Store) PutNote(ctx context.Context, name, holder string, note []byte) (bool, error) {
	var n int64
	err := s.db.Transact(ctx, Durable, func(tx Tx) (err error) {
		n, err = tx.Exec(ctx, "UPDATE apikey_leases SET note = ? WHERE name = ? AND holder = ?", blob(note), name, holder)
		return err
	})
	return n > 0 && err == nil, s.dialect.wrap("write note", err)
}
