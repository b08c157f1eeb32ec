package loaded

import (
	"cmp"
	"context"
	"crypto/sha512"
	"strconv"
	"strings"

	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/store"
)

// Ref is what the table finds a key by. Its Text is a secret, or what [RefTo] makes.
type Ref struct {
	Digest secret.Digest
	Text   string
}

// AnySecret is the generation of a Ref that stands for whichever secret its key has.
const AnySecret = 0

// idMark begins the Text of a Ref to an ID. No well-formed secret has it.
const idMark = "\x00"

// RefTo returns a Ref to a key by its ID, which works while the secret of that
// generation does. All tokens of one secret share it, and so one place in the table.
func RefTo(id string, generation int64) Ref {
	text := idMark + strconv.FormatInt(generation, 10) + " " + id

	// This is not the hash of secrets, so nothing that a client presents has this digest.
	return Ref{Digest: sha512.Sum512_256([]byte(text)), Text: text}
}

// lookUp is a Ref's Text, made ready for the store.
type lookUp struct {
	digest secret.Digest
	filter store.KeyFilter
	byID   bool

	// generation returns the number of the key's secret that the Ref stands for.
	generation func(*record.Key) (int64, bool)
}

func (t *Table) lookUpOf(text string) lookUp {
	named, byID := strings.CutPrefix(text, idMark)
	if !byID {
		hashes := t.cfg.Hasher.Candidates(text)
		return lookUp{
			digest:     secret.Sum(text),
			filter:     store.KeyFilter{Hashes: hashes},
			generation: func(k *record.Key) (int64, bool) { return k.GenerationOf(hashes) },
		}
	}
	number, id, _ := strings.Cut(named, " ")
	generation, _ := strconv.ParseInt(number, 10, 64) // RefTo wrote it
	return lookUp{
		digest:     RefTo(id, generation).Digest,
		filter:     store.KeyFilter{IDs: []string{id}},
		byID:       true,
		generation: func(k *record.Key) (int64, bool) { return cmp.Or(generation, k.Generation), true },
	}
}

// ByRef is Get for a Ref that is known to be honest, so that no throttle applies.
func (t *Table) ByRef(ctx context.Context, ref *Ref) (*Key, error) {
	key, _, err := t.Get(ctx, ref.Digest, ref.Text, func() bool { return true })
	return key, err
}
