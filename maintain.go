package apikey

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/apikey/apikey/internal/maintain"
	"github.com/apikey/apikey/internal/seal"
)

// Retention says how long records are kept. Lifetime totals, and the audit
// entries of changes to keys, are kept for ever.
type Retention struct {
	Requests time.Duration // the request log; default 7 days
	Hourly   time.Duration // figures by hour, which then become daily; default 90 days
	Daily    time.Duration // figures by day; default 400 days
	Events   time.Duration // audit entries about traffic; default 90 days
}

// Maintain makes the statements of ended cycles final, folds old hourly figures
// into days, deletes what is past its [Retention], raises alerts for keys that
// expire soon, and delivers the alerts that are due. The service does this by
// itself at each AggregationInterval.
//
// It works in small steps, and leaves the store to another node that is at it.
func (s *Service) Maintain(ctx context.Context) error {
	if s.closed.Load() {
		return ErrClosed
	}
	// Each step runs even if one before it failed.
	steps := []func(context.Context) error{s.finalizeStatements, s.foldStep(s.ledger.FoldAll), s.expireRecords}
	if s.cfg.Alerts.Handler != nil {
		steps = append(steps, s.alertExpiries, s.deliverAlerts)
	}
	var err error
	for _, step := range steps {
		err = cmp.Or(err, step(ctx))
	}
	return err
}

func (s *Service) maintainLoop(ctx context.Context) {
	maintain.Repeat(ctx, s.cfg.Usage.AggregationInterval, s.cfg.Logger, s.Maintain)
}

func (s *Service) expireRecords(ctx context.Context) error {
	return failed("maintain the store", s.countFault(s.expirer.Expire(ctx)))
}

func (s *Service) newExpirer() *maintain.Expirer {
	keep := s.cfg.Usage.Retention
	cfg := maintain.Config{
		Store:          s.cfg.Store,
		Retention:      maintain.Retention{Requests: keep.Requests, Hourly: keep.Hourly, Daily: keep.Daily},
		Now:            maintain.NewCautiousClock(s.cfg.Store).Now,
		StepTimeout:    s.callTimeout(),
		ReleaseTimeout: s.cfg.StoreTimeout,
	}
	if s.cfg.Clock != nil {
		// The application's clock has no witness: it may show any time on purpose.
		cfg.Now = func(context.Context) (time.Time, error) { return s.Now(), nil }
	}
	return maintain.NewExpirer(cfg)
}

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
	if len(s.ring.Keys) == 0 {
		return Reencryption{Cursor: cursor}, &DisabledError{Setting: "Security.Keyring"}
	}
	if cursor != cleanReason(cursor) { // the store's error would quote it
		return Reencryption{}, invalid("Cursor", "is not the Cursor of a Reencryption")
	}
	progress, err := maintain.Reencrypt(ctx, s.cfg.Store, s.ring, cursor, s.callTimeout())
	return Reencryption(progress), failed("re-encrypt", err)
}
