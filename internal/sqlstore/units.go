package sqlstore

import (
	"cmp"
	"context"
	"encoding/base64"
	"fmt"
	"hash/crc32"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/apikey/apikey/internal/wire"
	"github.com/apikey/apikey/store"
)

// A row of apikey_units is a block of several users' units. As in the journal of
// keys, it lists their marks, so that a reader opens only the blocks of its user.
const (
	// unitParts weighs the rows of an append against the accounts of a fold.
	// Changing it would hide stored units from AccountAndUnits.
	unitParts = 32

	blockUsers     = 64   // the most in a block, all of which a reader must unpack
	foldUnitBlocks = 1024 // the most that one fold takes
)

var _ store.AccountJournal = (*Store)(nil)

var (
	newUnitBlocks = Batch{Table: "apikey_units", Values: []string{"written_at", "users", "part", "marks", "data"}}
	unitBlockIDs  = Batch{Table: newUnitBlocks.Table, Key: []string{"part", "seq"}}
)

// placeOf returns a user's part and mark. They come from a hash, since an
// application's user IDs may all begin or end alike.
func placeOf(userID string) (part, mark string) {
	sum := crc32.ChecksumIEEE([]byte(userID))
	upper := []byte{byte(sum >> 24), byte(sum >> 16), byte(sum >> 8)}
	return strconv.Itoa(int(sum % unitParts)), base64.RawURLEncoding.EncodeToString(upper)
}

// AppendUnits implements [store.AccountJournal].
func (s *Store) AppendUnits(ctx context.Context, writer string, batch int64, units []store.Units) error {
	blocks := packUnits(units) // first, so that the transaction is short
	err := s.db.Transact(ctx, Durable, func(tx Tx) error {
		fresh, err := s.recordBatch(ctx, tx, store.UsageScope{Writer: writer, Batch: batch})
		if err != nil || !fresh {
			return err
		}
		return s.insertUnits(ctx, tx, blocks)
	})
	return s.dialect.wrap("append units", err)
}

// unitBlock is a new row of apikey_units.
type unitBlock struct {
	part        string
	users       int64
	marks, data []byte
}

func packUnits(units []store.Units) []unitBlock {
	var blocks []unitBlock
	open := make(map[string]int) // by part, the index of its last block
	for _, u := range units {
		part, mark := placeOf(u.UserID)
		if index, ok := open[part]; !ok || blocks[index].users == blockUsers {
			open[part] = len(blocks)
			blocks = append(blocks, unitBlock{part: part, data: wire.AppendInts(nil, blockVersion)})
		}
		block := &blocks[open[part]]
		block.users++
		block.marks = append(block.marks, mark...)
		block.data = wire.AppendString(block.data, u.UserID)
		block.data = wire.AppendBytes(block.data, u.Data)
	}
	return blocks
}

func unpackUnits(part string, seq int64, data []byte) ([]store.Units, error) {
	var units []store.Units
	in := wire.NewReader(data)
	in.Version(blockVersion)
	for in.More() && in.Err() == nil {
		units = append(units, store.Units{UserID: in.Text(), Data: in.Bytes(), Part: part})
	}
	if err := in.Err(); err != nil {
		return nil, fmt.Errorf("row %d of apikey_units: %w", seq, err)
	}
	return units, nil
}

func (s *Store) insertUnits(ctx context.Context, tx Tx, blocks []unitBlock) error {
	if len(blocks) == 0 {
		return nil
	}
	now, err := SelectOne[int64](ctx, tx, "SELECT "+s.dialect.Now)
	if err != nil {
		return err
	}
	return insert(ctx, tx, with(newUnitBlocks, blocks, func(b *unitBlock) []any {
		return []any{now, b.users, b.part, string(b.marks), b.data}
	}))
}

// AccountAndUnits implements [store.AccountJournal]. It is one statement, so that a
// fold cannot make it miss units or see them twice.
func (s *Store) AccountAndUnits(ctx context.Context, userID string) (*store.Account, []store.Units, error) {
	type row struct {
		Seq int64 `db:"seq"` // zero for the account
		accountRow
	}
	part, mark := placeOf(userID)
	var rows []row
	err := s.db.Urgent().Select(ctx, &rows, `
		SELECT 0 AS seq, `+accountColumns+`, counters FROM apikey_accounts WHERE user_id = ?
		UNION ALL
		SELECT seq, '', '', 0, 0, 0, 0, 0, data, NULL FROM apikey_units WHERE part = ? AND `+s.dialect.Position+`(marks, ?) > 0
		ORDER BY seq`, userID, part, mark)
	if err != nil {
		return nil, nil, s.dialect.wrap("read an account", err)
	}
	var account *store.Account
	var units []store.Units
	for i := range rows {
		if rows[i].Seq == 0 {
			account = new(rows[i].account())
			continue
		}
		block, err := unpackUnits(part, rows[i].Seq, rows[i].Data)
		if err != nil {
			return nil, nil, s.dialect.wrap("read an account", err)
		}
		units = append(units, slices.DeleteFunc(block, func(u store.Units) bool { return u.UserID != userID })...)
	}
	return account, units, nil
}

// UnitParts implements [store.AccountJournal].
func (s *Store) UnitParts(ctx context.Context) ([]store.UnitPart, error) {
	type row struct {
		Part    string `db:"part"`
		Age     int64  `db:"age"`
		Units   int    `db:"units"`
		Records int    `db:"records"`
	}
	// A flush waits for this, and must not wait behind reports.
	parts, err := selectAs(ctx, s.db.Urgent(), func(r *row) store.UnitPart {
		return store.UnitPart{Name: r.Part, Age: time.Duration(r.Age) * time.Microsecond, Units: r.Units, Records: r.Records}
	}, "SELECT part, "+s.dialect.Now+` - min(written_at) AS age, sum(users) AS units, count(*) AS records
		FROM apikey_units GROUP BY part ORDER BY age DESC`)
	return parts, s.dialect.wrap("list the parts of units", err)
}

// FoldUnits implements [store.AccountJournal]. It locks the part and then the
// accounts. No other transaction asks for a part.
func (s *Store) FoldUnits(ctx context.Context, part string, users int, fold store.UnitFold) (more bool, err error) {
	var refusal error // the fold's own, which is no fault of the database
	err = s.db.Transact(ctx, Durable, func(tx Tx) error {
		if err := tx.Lock(ctx, "units:"+part); err != nil {
			return err
		}
		taken, err := takeUnits(ctx, tx, part, users)
		if err != nil || len(taken.units) == 0 {
			return err
		}
		more = taken.more
		accounts, err := s.lockAccounts(ctx, tx, slices.Collect(maps.Keys(taken.users)))
		if err != nil {
			return err
		}
		writes, kept, err := fold(keyReader{tx, s.dialect}, accounts, taken.units)
		if err != nil {
			refusal = err
			return err
		}
		if err := s.insertUnits(ctx, tx, packUnits(kept)); err != nil {
			return err
		}
		return s.writeAccounts(ctx, tx, gatherAccountRows(writes))
	})
	if err != nil {
		return false, cmp.Or(refusal, s.dialect.wrap("fold units", err))
	}
	return more, nil
}

type takenUnits struct {
	units []store.Units
	users map[string]bool
	more  bool
}

// takeUnits deletes the oldest blocks of a locked part, until it has enough users.
func takeUnits(ctx context.Context, tx Tx, part string, users int) (takenUnits, error) {
	type row struct {
		Seq  int64  `db:"seq"`
		Data []byte `db:"data"`
	}
	var blocks []row
	err := tx.Select(ctx, &blocks, "SELECT seq, data FROM apikey_units WHERE part = ? ORDER BY seq LIMIT ?", part, int64(foldUnitBlocks))
	if err != nil {
		return takenUnits{}, err
	}
	taken := takenUnits{users: make(map[string]bool), more: len(blocks) == foldUnitBlocks}
	for i, block := range blocks {
		if i > 0 && len(taken.users) >= users {
			blocks = blocks[:i]
			taken.more = true
			break
		}
		units, err := unpackUnits(part, block.Seq, block.Data)
		if err != nil {
			return takenUnits{}, err
		}
		taken.units = append(taken.units, units...)
		for _, u := range units {
			taken.users[u.UserID] = true
		}
	}
	// One by one, since a block with a lower seq may have committed since the query.
	return taken, remove(ctx, tx, with(unitBlockIDs, blocks, func(b *row) []any { return []any{part, b.Seq} }))
}
