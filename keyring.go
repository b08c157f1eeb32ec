package apikey

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"

	"github.com/apikey/apikey/internal/seal"
)

// Keyring holds the keys that encrypt private data in the store with
// AES-256-GCM: descriptions, metadata, allow-lists, client addresses, user
// agents, the details of audit entries, and alerts. It prints without its keys.
type Keyring struct {
	// Primary is the ID of the key that encrypts what is written. If it is
	// empty, nothing is encrypted, and Keys only decrypt.
	Primary string

	// Keys maps IDs to keys of 32 random bytes. Keep a key until
	// [Service.Reencrypt] has finished under another.
	Keys map[string][]byte
}

// String returns the IDs of the keys.
func (k Keyring) String() string {
	return fmt.Sprintf("Keyring{primary %q of %q}", k.Primary, slices.Sorted(maps.Keys(k.Keys)))
}

// GoString is String.
func (k Keyring) GoString() string { return k.String() }

// LogValue implements [slog.LogValuer].
func (k Keyring) LogValue() slog.Value { return slog.StringValue(k.String()) }

func (m *fieldErrors) checkKeyring(k Keyring) {
	_, found := k.Keys[k.Primary]
	m.check(found || k.Primary == "", "Security.Keyring.Primary", quote(k.Primary)+" is not in Keys")
	for _, id := range slices.Sorted(maps.Keys(k.Keys)) {
		field := "Security.Keyring.Keys[" + quote(id) + "]"
		m.check(isName(id), field, "its ID "+nameRule)
		m.check(len(k.Keys[id]) == seal.KeyLen, field, fmt.Sprintf("must be %d bytes, not %d", seal.KeyLen, len(k.Keys[id])))
	}
}

// Reencryption is how far [Service.Reencrypt] has got.
type Reencryption struct {
	// Rewritten counts the records that this call found under another key.
	Rewritten int `json:"rewritten"`

	// Cursor is where to go on after an error. Without one it is empty.
	Cursor string `json:"cursor,omitempty"`
}

// Reencrypt rewrites, in small steps and beside live traffic, every record that
// is not under the keyring's primary key. Call it once all nodes have that
// primary. Start with an empty cursor; after an error, which includes the end
// of ctx, go on from the returned one, or start again.
func (s *Service) Reencrypt(ctx context.Context, cursor string) (Reencryption, error) {
	progress := Reencryption{Cursor: cursor}
	if len(s.ring.Keys) == 0 {
		return progress, &DisabledError{Setting: "Security.Keyring"}
	}
	if cursor != cleanReason(cursor) { // the store's error would quote it
		return Reencryption{}, invalid("Cursor", "is not the Cursor of a Reencryption")
	}
	for {
		var rewritten int
		stepCtx, cancel := context.WithTimeout(ctx, s.callTimeout())
		next, err := s.cfg.Store.Reseal(stepCtx, progress.Cursor, upkeepStep, func(private []byte) ([]byte, error) {
			sealed, err := s.ring.Reseal(private)
			if sealed != nil {
				rewritten++
			}
			return sealed, err
		})
		cancel()
		if err != nil {
			return progress, failed("re-encrypt", err)
		}
		progress.Rewritten += rewritten
		if progress.Cursor = next; next == "" {
			return progress, nil
		}
		if rewritten > 0 && !pause(ctx, upkeepRest) {
			return progress, failed("re-encrypt", ctx.Err())
		}
	}
}
