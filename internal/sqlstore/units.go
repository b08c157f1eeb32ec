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
	newUnitBlocks  = Batch{Table: "apikey_units", Values: []string{"written_at", "users", "part", "marks", "data"}}
	unitBlockIDs   = Batch{Table: newUnitBlocks.Table, Key: []string{"part", "seq"}}
	unitBlockRests = Batch{Table: newUnitBlocks.Table, Key: unitBlockIDs.Key, Values: []string{"users", "marks", "data"}}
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

func unpackUnits(seq int64, data []byte) ([]store.Units, error) {
	var units []store.Units
	in := wire.NewReader(data)
	in.Version(blockVersion)
	for in.More() && in.Err() == nil {
		units = append(units, store.Units{UserID: in.Text(), Data: in.Bytes()})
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
		block, err := unpackUnits(rows[i].Seq, rows[i].Data)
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
func (s *Store) FoldUnits(ctx context.Context, scope store.UnitScope, fold store.UnitFold) (more bool, err error) {
	if scope.UserID != "" {
		scope.Part, _ = placeOf(scope.UserID)
	}
	var refusal error // the fold's own, which is no fault of the database
	err = s.db.Transact(ctx, Durable, func(tx Tx) error {
		if err := tx.Lock(ctx, "units:"+scope.Part); err != nil {
			return err
		}
		taken, err := s.takeUnits(ctx, tx, scope)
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

// takeUnits removes the scope's oldest units from a locked part, until it has enough users.
func (s *Store) takeUnits(ctx context.Context, tx Tx, scope store.UnitScope) (takenUnits, error) {
	type row struct {
		Seq  int64  `db:"seq"`
		Data []byte `db:"data"`
	}
	q := &search{dialect: s.dialect}
	q.add("part = ?", scope.Part)
	if scope.UserID != "" {
		_, mark := placeOf(scope.UserID)
		q.add(s.dialect.Position+"(marks, ?) > 0", mark)
	}
	query := "SELECT seq, data FROM apikey_units" + q.where() + " ORDER BY seq" + q.limit(foldUnitBlocks)
	var blocks []row
	if err := tx.Select(ctx, &blocks, query, q.args...); err != nil {
		return takenUnits{}, err
	}

	taken := takenUnits{users: make(map[string]bool), more: len(blocks) == foldUnitBlocks}
	emptied := unitBlockIDs // one by one, since a block with a lower seq may commit meanwhile
	rests := unitBlockRests
	for _, block := range blocks {
		if len(taken.users) >= max(1, scope.Users) {
			taken.more = true
			break
		}
		units, err := unpackUnits(block.Seq, block.Data)
		if err != nil {
			return takenUnits{}, err
		}
		var others []store.Units
		for _, u := range units {
			if scope.UserID != "" && u.UserID != scope.UserID {
				others = append(others, u)
				continue
			}
			taken.units = append(taken.units, u)
			taken.users[u.UserID] = true
		}
		if len(others) == 0 {
			emptied.Rows = append(emptied.Rows, []any{scope.Part, block.Seq})
			continue
		}
		rest := packUnits(others)[0] // They came out of one block, and so fit in one.
		rests.Rows = append(rests.Rows, []any{scope.Part, block.Seq, rest.users, string(rest.marks), rest.data})
	}
	if _, err := update(ctx, tx, rests); err != nil {
		return takenUnits{}, err
	}
	return taken, remove(ctx, tx, emptied)
}
