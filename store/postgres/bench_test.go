package postgres

import (
	"crypto/sha256"
	"fmt"
	"testing"

	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store"
)

// BenchmarkLookUp reads one key of 5,000 by its hash, as its first request does.
func BenchmarkLookUp(b *testing.B) {
	const keys = 5000
	hash := func(i int) [][]byte {
		sum := sha256.Sum256(fmt.Append(nil, i))
		return [][]byte{sum[:], sum[1:]} // A look-up tries each algorithm.
	}
	ctx, s := b.Context(), open(b, testserver.Database(b), WithMaxConns(1))
	must(b, s.EditKeys(ctx, nil, func(store.KeyReader) (writes []store.KeyWrite, _ error) {
		for i := range keys {
			writes = append(writes, newKey(fmt.Sprint(i))...)
			writes[i].Hashes = hash(i)[:1]
		}
		return writes, nil
	}))
	execute(b, s.own.DB, "ANALYZE")

	for _, prepared := range []bool{false, true} {
		b.Run(fmt.Sprint("prepared=", prepared), func(b *testing.B) {
			only, err := s.own.Conn(ctx)
			must(b, err)
			must(b, only.Raw(func(raw any) error {
				raw.(*conn).direct = prepared
				return nil
			}))
			must(b, only.Close())
			for i := 0; b.Loop(); i++ {
				if found, err := s.Keys(ctx, store.KeyFilter{Hashes: hash(i % keys)}); len(found) != 1 {
					b.Fatal(found, err)
				}
			}
		})
	}
}
