package sqlstore

import (
	"bytes"
	"compress/flate"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"

	"github.com/apikey/apikey/internal/wire"
	"github.com/apikey/apikey/store"
)

// A block is the deltas that one row holds, compressed. A row costs the database
// far more than its bytes do, and deltas are much alike.
const blockVersion = 1

// A key's part is the last character of its ID, and its mark is the four before
// that. A shared block lists the marks of its keys, so that a query can pass
// over the blocks that lack a key without opening them.
const (
	markLen     = 4
	markPadding = "____"

	// holdsKey is true of each block j that holds the key k, and of very few others.
	// Its verb is Dialect.Position.
	holdsKey = "j.part = substr(k.id, length(k.id)) AND %s(j.marks, substr('" + markPadding + "' || k.id, length(k.id), 4)) > 0"
)

func partOf(keyID string) string { return keyID[len(keyID)-1:] }

func markOf(keyID string) string {
	end := len(keyID) - 1
	if end < markLen {
		return markPadding[end:] + keyID[:end]
	}
	return keyID[end-markLen : end]
}

func marksOf(deltas []store.Delta) string {
	var marks strings.Builder
	for i := range deltas {
		marks.WriteString(markOf(deltas[i].KeyID))
	}
	return marks.String()
}

// holdsKey returns the constant of that name in this dialect.
func (d *Dialect) holdsKey() string { return fmt.Sprintf(holdsKey, d.Position) }

// timeSpan returns the earliest and the latest Time of some deltas.
func timeSpan(deltas []store.Delta) (first, last int64) {
	byTime := func(a, b store.Delta) int { return a.Time.Compare(b.Time) }
	return micros(slices.MinFunc(deltas, byTime).Time), micros(slices.MaxFunc(deltas, byTime).Time)
}

// Compressors are kept, since each takes about a megabyte to make.
var (
	compressors = sync.Pool{New: func() any {
		w, _ := flate.NewWriter(nil, flate.BestSpeed) // It fails only for an unknown level.
		return w
	}}
	decompressors = sync.Pool{New: func() any { return flate.NewReader(nil) }}
)

func packBlock(deltas []store.Delta) []byte {
	size := 0
	for i := range deltas {
		size += len(deltas[i].KeyID) + len(deltas[i].Data) + len(deltas[i].Private) + 16
	}
	plain := make([]byte, 0, size)
	var previous int64
	for i := range deltas {
		d := &deltas[i]
		at := micros(d.Time)
		plain = wire.AppendInts(plain, at-previous)
		plain = wire.AppendString(plain, d.KeyID)
		plain = wire.AppendBytes(plain, d.Data)
		plain = wire.AppendBytes(plain, d.Private)
		previous = at
	}

	packed := bytes.NewBuffer(wire.AppendInts(make([]byte, 0, size/2), blockVersion))
	w := compressors.Get().(*flate.Writer)
	defer compressors.Put(w)
	w.Reset(packed)
	_, _ = w.Write(plain) // A bytes.Buffer never fails.
	_ = w.Close()
	return packed.Bytes()
}

// unpackBlock appends to deltas those of a block whose keys are wanted. A nil
// wanted takes all.
func unpackBlock(deltas []store.Delta, packed []byte, wanted map[string]bool) ([]store.Delta, error) {
	plain, err := decompressBlock(packed)
	if err != nil {
		return nil, fmt.Errorf("a block of the journal: %w", err)
	}
	in := wire.NewReader(plain)
	var at int64
	for in.More() {
		at += in.Int()
		keyID := in.Bytes()
		data := in.Bytes()
		private := in.Bytes()
		switch {
		case wanted == nil:
		case wanted[string(keyID)]:
			// Copies, or a few bytes would keep the whole block in memory.
			data = bytes.Clone(data)
			private = bytes.Clone(private)
		default:
			continue
		}
		deltas = append(deltas, store.Delta{KeyID: string(keyID), Time: timeOf(at), Data: data, Private: private})
	}
	if err := in.Err(); err != nil {
		return nil, fmt.Errorf("a block of the journal: %w", err)
	}
	return deltas, nil
}

func decompressBlock(packed []byte) ([]byte, error) {
	header := wire.NewReader(packed)
	header.Version(blockVersion)
	if err := header.Err(); err != nil {
		return nil, err
	}
	r := decompressors.Get().(io.Reader)
	defer decompressors.Put(r)
	if err := r.(flate.Resetter).Reset(bytes.NewReader(header.Rest()), nil); err != nil {
		return nil, err
	}
	plain := bytes.NewBuffer(make([]byte, 0, 4*len(packed)+bytes.MinRead))
	_, err := plain.ReadFrom(r)
	return plain.Bytes(), err
}

// blockRow is a row of apikey_journal or apikey_key_journal.
type blockRow struct {
	Seq    int64  `db:"seq"`
	Last   int64  `db:"last_at"`
	Deltas []byte `db:"deltas"`
}

func unpackBlocks(blocks []blockRow, wanted map[string]bool) (deltas []store.Delta, err error) {
	for i := range blocks {
		deltas, err = unpackBlock(deltas, blocks[i].Deltas, wanted)
		if err != nil {
			return nil, err
		}
	}
	return deltas, nil
}

func setOf(ids []string) map[string]bool {
	set := make(map[string]bool, len(ids))
	for _, id := range ids {
		set[id] = true
	}
	return set
}
