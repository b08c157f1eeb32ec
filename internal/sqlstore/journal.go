package sqlstore

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/apikey/apikey/store"
)

// The journal is two tables of blocks. A flush appends to apikey_journal, where
// many keys share a block. A fold clears the blocks' pending flag. Prune later
// regroups folded blocks into apikey_key_journal, where each block is one key's,
// so that reading or deleting a key's log does not touch a week of others'.
//
// To rule out deadlocks, a transaction takes what it needs in this order: a
// part's advisory lock, totals, shared blocks by rising seq, and keys' own
// blocks by rising seq.
const (
	sharedBlocks = "apikey_journal"
	ownBlocks    = "apikey_key_journal"

	blockDeltas = 128 // the most in a shared block, all of which a reader must unpack
	foldBlocks  = 64  // the most that one fold takes

	// earlierWriterSpan is how long a writer counts as running after its last batch.
	earlierWriterSpan = time.Hour
)

var _ store.Journal = (*Store)(nil)

var (
	newSharedBlocks = Batch{Table: sharedBlocks, Values: []string{"part", "pending", "written_at", "first_at", "last_at", "marks", "deltas"}}
	foldedBlocks    = Batch{Table: sharedBlocks, Key: []string{"seq"}, Values: []string{"pending"}}
)

// AppendDeltas implements [store.Journal].
func (s *Store) AppendDeltas(ctx context.Context, writer string, batch int64, deltas []store.Delta) error {
	// The packing comes first, so that the transaction is short.
	blocks, err := packShared(deltas)
	if err != nil {
		return s.dialect.wrap("append deltas", err)
	}
	err = s.db.Transact(ctx, Relaxed, func(tx Tx) error {
		fresh, err := s.recordBatch(ctx, tx, store.UsageScope{Writer: writer, Batch: batch})
		if err != nil || !fresh {
			return err
		}
		now, err := SelectOne[int64](ctx, tx, "SELECT "+s.dialect.Now)
		if err != nil {
			return err
		}
		return insert(ctx, tx, with(newSharedBlocks, blocks, func(b *sharedBlock) []any {
			return []any{b.part, flag(true), now, b.first, b.last, b.marks, b.deltas}
		}))
	})
	return s.dialect.wrap("append deltas", err)
}

// sharedBlock is a new row of apikey_journal.
type sharedBlock struct {
	part, marks string
	first, last int64
	deltas      []byte
}

func packShared(deltas []store.Delta) ([]sharedBlock, error) {
	byPart := map[string][]store.Delta{}
	for _, d := range deltas {
		// Parts and marks are cut by bytes here, and by characters in SQL.
		if d.KeyID == "" || utf8.RuneCountInString(d.KeyID) != len(d.KeyID) {
			return nil, fmt.Errorf("the key ID %q is empty or not ASCII", d.KeyID)
		}
		part := partOf(d.KeyID)
		byPart[part] = append(byPart[part], d)
	}
	var blocks []sharedBlock
	for part, ofPart := range byPart {
		for chunk := range slices.Chunk(ofPart, blockDeltas) {
			first, last := timeSpan(chunk)
			blocks = append(blocks, sharedBlock{part: part, marks: marksOf(chunk), first: first, last: last, deltas: packBlock(chunk)})
		}
	}
	return blocks, nil
}

// JournalState implements [store.Journal].
func (s *Store) JournalState(ctx context.Context) (store.JournalState, error) {
	type row struct {
		Part string `db:"part"` // empty for an earlier writer
		Age  int64  `db:"age"`
	}
	now := s.dialect.Now
	var rows []row
	// A flush waits for this, and a request may wait for the flush.
	err := s.db.Urgent().Select(ctx, &rows, `
		SELECT part, `+now+` - min(written_at) AS age FROM `+sharedBlocks+` WHERE pending = 1 GROUP BY part
		UNION
		SELECT '', 0 FROM apikey_writers WHERE seen_at > `+now+` - ? AND id NOT LIKE '`+store.JournalWriterPrefix+`%'
		ORDER BY age DESC`, earlierWriterSpan.Microseconds())
	if err != nil {
		return store.JournalState{}, s.dialect.wrap("read the journal's state", err)
	}
	var state store.JournalState
	for _, r := range rows {
		if r.Part == "" {
			state.EarlierWriters = true
			continue
		}
		state.Parts = append(state.Parts, store.JournalPart{Name: r.Part, Age: time.Duration(r.Age) * time.Microsecond})
	}
	return state, nil
}

// noteUpgrade counts an upgrade of the schema as an earlier writer, since nodes
// of the earlier release may be running and have written nothing yet.
func noteUpgrade(ctx context.Context, tx Tx, d *Dialect) error {
	_, err := tx.Exec(ctx, `INSERT INTO apikey_writers (id, batch, seen_at) VALUES ('upgrade', 0, `+d.Now+`)
		ON CONFLICT (id) DO UPDATE SET seen_at = excluded.seen_at`)
	return err
}

// FoldDeltas implements [store.Journal].
func (s *Store) FoldDeltas(ctx context.Context, part string, plan func([]store.Delta) (store.UsageScope, store.UsageEdit)) (more bool, err error) {
	var refusal error // the edit's own, which is no fault of the database
	err = s.db.Transact(ctx, Relaxed, func(tx Tx) error {
		if err := tx.Lock(ctx, "journal:"+part); err != nil {
			return err
		}
		var blocks []blockRow
		err := tx.Select(ctx, &blocks,
			"SELECT seq, deltas FROM "+sharedBlocks+" WHERE pending = 1 AND part = ? ORDER BY seq LIMIT ?", part, int64(foldBlocks))
		if err != nil || len(blocks) == 0 {
			return err
		}
		more = len(blocks) == foldBlocks
		deltas, err := unpackBlocks(blocks, nil)
		if err != nil {
			return err
		}

		scope, edit := plan(deltas)
		totals, err := s.lockTotals(ctx, tx, scope.KeyIDs)
		if err != nil {
			return err
		}
		buckets, err := s.lookupBuckets(ctx, tx, scope.Buckets)
		if err != nil {
			return err
		}
		deleted := setOf(scope.KeyIDs)
		for i := range totals {
			delete(deleted, totals[i].KeyID)
		}
		var write store.UsageWrite
		write, refusal = edit(totals, buckets)
		if refusal != nil {
			return refusal
		}
		if err := writeUsage(ctx, tx, write, buckets); err != nil {
			return err
		}
		return s.markFolded(ctx, tx, blocks, deleted)
	})
	if err != nil {
		return false, cmp.Or(refusal, s.dialect.wrap("fold deltas", err))
	}
	return more, nil
}

// markFolded also removes the deltas of keys that were deleted before a node
// flushed them.
func (s *Store) markFolded(ctx context.Context, tx Tx, blocks []blockRow, deleted map[string]bool) error {
	seqs := convertAll(blocks, func(b *blockRow) int64 { return b.Seq })
	// An update would take the rows in an order of its own.
	var locked []int64
	err := tx.Select(ctx, &locked, "SELECT seq FROM "+sharedBlocks+" WHERE seq IN "+seqList(seqs)+" ORDER BY seq "+s.dialect.ForUpdate)
	if err != nil {
		return err
	}
	if _, err := update(ctx, tx, with(foldedBlocks, seqs, func(seq *int64) []any { return []any{*seq, flag(false)} })); err != nil {
		return err
	}
	if len(deleted) == 0 {
		return nil
	}
	return eraseFromShared(ctx, tx, seqs, deleted)
}

// seqList writes at least one number as an SQL list.
func seqList(seqs []int64) string {
	return "(" + strings.Join(convertAll(seqs, func(seq *int64) string { return fmt.Sprint(*seq) }), ", ") + ")"
}

// deleteDeltas removes the deltas of keys whose totals are locked, and whose
// rows in apikey_keys still exist.
func (s *Store) deleteDeltas(ctx context.Context, tx Tx, keyIDs []string) error {
	anyID, arg := s.dialect.AnyText(keyIDs)
	var seqs []int64
	err := tx.Select(ctx, &seqs, "SELECT seq FROM "+sharedBlocks+` WHERE seq IN (
		SELECT j.seq FROM apikey_keys k JOIN `+sharedBlocks+" j ON "+s.dialect.holdsKey()+" WHERE k.id "+anyID+`
	) ORDER BY seq `+s.dialect.ForUpdate, arg)
	if err != nil {
		return err
	}
	deleted := setOf(keyIDs)
	for chunk := range slices.Chunk(seqs, foldBlocks) {
		if err := eraseFromShared(ctx, tx, chunk, deleted); err != nil {
			return err
		}
	}
	// This comes last, so that it sees the blocks of a regrouping that the first
	// statement waited for.
	_, err = tx.Exec(ctx, "DELETE FROM "+ownBlocks+" WHERE seq IN (SELECT seq FROM "+ownBlocks+
		" WHERE key_id "+anyID+" ORDER BY seq "+s.dialect.ForUpdate+")", arg)
	return err
}

// eraseFromShared rewrites locked blocks without the deltas of some keys. A
// block that is left empty goes the way of any other.
func eraseFromShared(ctx context.Context, tx Tx, seqs []int64, deleted map[string]bool) error {
	var blocks []blockRow
	if err := tx.Select(ctx, &blocks, "SELECT seq, deltas FROM "+sharedBlocks+" WHERE seq IN "+seqList(seqs)); err != nil {
		return err
	}
	rewritten := Batch{Table: sharedBlocks, Key: []string{"seq"}, Values: []string{"marks", "deltas"}}
	for _, block := range blocks {
		deltas, err := unpackBlock(nil, block.Deltas, nil)
		if err != nil {
			return err
		}
		before := len(deltas)
		deltas = slices.DeleteFunc(deltas, func(d store.Delta) bool { return deleted[d.KeyID] })
		if len(deltas) < before {
			rewritten.Rows = append(rewritten.Rows, []any{block.Seq, marksOf(deltas), packBlock(deltas)})
		}
	}
	_, err := update(ctx, tx, rewritten)
	return err
}
