package billing

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/apikey/apikey/internal/fleet"
	"github.com/apikey/apikey/internal/pace"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/store"
)

// ErrUnsupported is the error of a call that needs Books where there are none.
var ErrUnsupported = fmt.Errorf("apikey: accounts need a Store that implements store.Accounts: %w", errors.ErrUnsupported)

// Config describes Books. All fields are required.
type Config struct {
	Store store.Accounts
	Tiers Tiers
	Rates map[string]Rates // by tier
	Now   func() time.Time

	// Timeout bounds a transaction, and RequestTimeout a read that a request waits for.
	Timeout, RequestTimeout time.Duration

	// FinalAfter is how long after its end a cycle becomes final.
	FinalAfter time.Duration

	// Thresholds are the rising shares of an allowance whose use is worth a
	// notice, and LowCredit is the share of credit that is.
	Thresholds []float64
	LowCredit  float64

	// ExpiryWarning is how long before its expiry credit is worth a notice.
	ExpiryWarning time.Duration

	// Alert packs a notice for the store. It returns nil if nobody wants it.
	Alert func(*Notice) (*store.Alert, error)

	// Written is told, after a transaction that may have committed, which keys
	// must be loaded again and whether alerts were stored.
	Written func(ctx context.Context, keyIDs []string, alerts bool)
}

// Books is one node's way to the stored accounts. It is safe for concurrent use.
type Books struct {
	cfg     Config
	sold    map[string]bool // the meters that some tier has an allowance of, or that are priced
	catalog atomic.Pointer[catalog]

	prices      *priceList                // this node's
	otherPrices atomic.Pointer[priceList] // the last that was read

	waiting *xsync.Map[string, []*Loaded] // by user ID, the loaded keys that have units
	pending atomic.Pointer[batch]         // taken from waiting, and not known to be stored

	// These count what this node is known to have committed, for metrics.
	accountChanges, creditEntries, statements atomic.Int64

	turn    chan struct{} // held while a batch is taken and written
	writer  string
	batches atomic.Int64 // the number of the last

	journal store.AccountJournal // nil if the store has none

	// appends counts this node's appends, and appendsFolded those known to be folded.
	appends, appendsFolded atomic.Int64

	flushing, folding, finalizing, forgetting *pace.Pace
}

// New returns Books that have not yet touched the store. Call NoteTiers next.
func New(cfg Config) *Books {
	b := &Books{
		cfg:     cfg,
		sold:    make(map[string]bool),
		prices:  newPriceList(cfg.Tiers, cfg.Rates),
		waiting: xsync.NewMap[string, []*Loaded](),
		turn:    make(chan struct{}, 1),
		// Any other name would pass for a node that cannot read the journal.
		writer: newID(store.JournalWriterPrefix + fleet.Mark + "books_"),

		flushing:   pace.New(batchAccounts, batchAccounts, cfg.Timeout),
		folding:    pace.New(foldAccounts, foldAccounts, cfg.Timeout),
		finalizing: pace.New(firstAccounts, batchAccounts, cfg.Timeout),
		forgetting: pace.New(batchAccounts, batchAccounts, cfg.Timeout),
	}
	if journal, ok := cfg.Store.(store.AccountJournal); ok {
		b.journal = journal
		b.flushing = pace.New(appendAccounts, appendAccounts, cfg.Timeout)
	}
	for _, allowances := range cfg.Tiers {
		for meter := range allowances {
			b.sold[meter] = true
		}
	}
	maps.Copy(b.sold, b.prices.rated)
	maps.Copy(b.sold, b.prices.money)
	b.catalog.Store(b.catalogWith(new(history)))
	return b
}

func newID(prefix string) string { return prefix + strings.ToLower(rand.Text()) }

// Edit is one user's account in the middle of a transaction.
type Edit struct {
	// Account has advanced to Now. It is nil if the user has none.
	Account *Account
	Now     time.Time
	Reader  store.AccountEditReader

	// Write takes the keys and audit entries that go with the change.
	Write store.AccountWrite

	records  store.AccountReader // Reader, or the store itself for a copy that is not written
	tiers    *catalog
	counters counters
	dirty    bool       // the account is to be written
	final    *Statement // the last that was read

	// outdatesTerms says that nodes may have worked out terms that no longer hold, though
	// no caller has changed them: its cycles have other numbers, or earlier terms more use.
	outdatesTerms bool

	// What the account was like before, to tell what is worth a notice.
	before        []Statement
	entriesBefore int64
}

// Change lets fn change a user's account, all or nothing. If the account then
// differs, every node loads the user's keys again. Unless it was deleted, show
// is given the account as it is about to be stored.
func (b *Books) Change(ctx context.Context, userID string, fn func(context.Context, *Edit) error, show func(*Account, time.Time)) error {
	ctx, cancel := context.WithTimeout(ctx, b.cfg.Timeout)
	defer cancel()
	// What is left of credit, and what a cycle ends with, depend on these units.
	if err := b.flushUser(ctx, userID); err != nil {
		return err
	}
	if err := b.foldUser(ctx, userID); err != nil {
		return err
	}
	isUpgrading, err := b.hasEarlierNodes(ctx)
	if err != nil {
		return err
	}
	scope := store.AccountScope{UserIDs: []string{userID}, LockUsers: true}
	var count *atomic.Int64 // of this kind of change, if it is one
	err = b.edit(ctx, scope, func(ctx context.Context, e *Edit) error {
		before := marshal(e.Account)
		if err := fn(ctx, e); err != nil {
			return err
		}
		if isUpgrading {
			if err := e.Account.refuseNewTerms(); err != nil {
				return err
			}
		}
		e.dirty = !bytes.Equal(before, marshal(e.Account))
		if a := e.Account; a != nil {
			if e.dirty {
				a.Updated = laterOf(e.Now, Time(a.present(e.Now)))
				a.noteChange(a.Updated.Unix())
			}
			show(a, e.Now)
		}
		if !e.dirty {
			return nil
		}
		count = &b.accountChanges
		if len(e.Write.References) > 0 {
			count = &b.creditEntries
		}
		return e.reloadKeys(ctx)
	})
	if err == nil && count != nil {
		count.Add(1)
	}
	return err
}

func laterOf(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// errUnreadable is wrapped by the error of an account that cannot be decoded.
var errUnreadable = errors.New("an account cannot be read")

// edit is editEach for one user.
func (b *Books) edit(ctx context.Context, scope store.AccountScope, fn func(context.Context, *Edit) error) error {
	var unreadable map[string]error
	if err := b.editEach(ctx, scope, &unreadable, fn); err != nil {
		return err
	}
	return unreadable[scope.UserIDs[0]]
}

// editEach calls fn for each user of the scope in one transaction, and stores the
// results with their alerts.
//
// It passes over accounts that cannot be decoded, and lists them in unreadable.
// That is left as it is if the store had applied the scope's batch before.
func (b *Books) editEach(ctx context.Context, scope store.AccountScope, unreadable *map[string]error, fn func(context.Context, *Edit) error) error {
	ctx, cancel := context.WithTimeout(ctx, b.cfg.Timeout)
	defer cancel()
	var writes []store.AccountWrite
	err := b.cfg.Store.EditAccounts(ctx, scope, func(reader store.AccountEditReader, found []store.Account) (_ []store.AccountWrite, err error) {
		writes, *unreadable, err = b.apply(ctx, reader, scope.UserIDs, found, fn)
		return writes, err
	})
	b.announce(ctx, writes) // even after an error, since the commit may have gone through
	if err != nil {
		return err
	}
	for i := range writes {
		b.statements.Add(int64(len(writes[i].Statements)))
	}
	return nil
}

// apply is the only way in which accounts change. Within a transaction that has found
// and locked them, it calls fn for each user, and returns what to write.
func (b *Books) apply(ctx context.Context, reader store.AccountEditReader, userIDs []string, found []store.Account, fn func(context.Context, *Edit) error) (writes []store.AccountWrite, unreadable map[string]error, err error) {
	// Read afresh: a stale history would fix an old allowance in a new cycle.
	tiers, err := b.readCatalog(ctx, reader)
	if err != nil {
		return nil, nil, err
	}
	stored := make(map[string]*store.Account, len(found))
	for i := range found {
		stored[found[i].UserID] = &found[i]
	}
	now := b.cfg.Now()
	for _, userID := range userIDs {
		e := &Edit{Now: now, Reader: reader, records: reader, Write: store.AccountWrite{UserID: userID}, tiers: tiers}
		if err := e.open(stored[userID]); err != nil {
			unreadable = put(unreadable, userID, fmt.Errorf("%w: %w", errUnreadable, err))
			continue
		}
		if err := fn(ctx, e); err != nil {
			return nil, nil, err
		}
		if err := b.finish(ctx, e); err != nil {
			return nil, nil, err
		}
		writes = append(writes, e.Write)
	}
	return writes, unreadable, nil
}

func (e *Edit) open(stored *store.Account) error {
	if stored == nil {
		return nil
	}
	a, err := decodeAccount(stored.UserID, stored.Data)
	if err != nil {
		return err
	}
	e.counters, err = decodeCounters(stored.UserID, stored.Counters)
	if err != nil {
		return err
	}
	e.outdatesTerms = a.advance(a.present(e.Now), e.tiers)
	a.honourRefunds() // in case an older node has added units
	e.Account = a
	e.before = a.Statements()
	e.entriesBefore = a.Entries
	return nil
}

// finish puts the account, and all that follows from its change, into e.Write.
func (b *Books) finish(ctx context.Context, e *Edit) error {
	if !e.dirty || e.Account == nil {
		return nil
	}
	after := e.Account.Statements()
	for _, notice := range slices.Concat(b.notices(e, after), e.Account.warn(after)) {
		if err := b.raise(e, &notice); err != nil {
			return err
		}
	}
	if e.Write.ChangedKeyIDs == nil && (e.outdatesTerms || e.changesCarriedCredit(after)) {
		if err := e.reloadKeys(ctx); err != nil {
			return err
		}
	}
	e.Write.Account = e.encode()
	return nil
}

func (e *Edit) encode() *store.Account {
	e.coverMoney()
	stored := e.Account.encode(e.Now)
	stored.Counters = e.counters.encode()
	return stored
}

// earlierStatement returns what a cycle's statement was before the edit. For a new
// cycle it is empty.
func (e *Edit) earlierStatement(number int64) Statement {
	for _, st := range e.before {
		if st.Number == number {
			return st
		}
	}
	return Statement{}
}

// changesCarriedCredit reports whether new units have used credit that some node
// may be counting on for another cycle. The open cycle's own units are left to
// the counters.
func (e *Edit) changesCarriedCredit(after []Statement) bool {
	for _, st := range after {
		earlier := e.earlierStatement(st.Number)
		endedOnSomeNode := st.To <= e.Now.Unix()+tolerance
		for meter, line := range st.Meters {
			was := earlier.Meters[meter]
			if endedOnSomeNode && line.FromCredit != was.FromCredit {
				return true
			}
			cycleHasBegun := st.From <= e.Now.Unix()
			if cycleHasBegun && line.Late != was.Late && line.FromCredit > 0 {
				return true
			}
		}
	}
	return false
}

func (e *Edit) reloadKeys(ctx context.Context) (err error) {
	e.Write.ChangedKeyIDs, err = e.keyIDs(ctx)
	return err
}

// keyIDs lists the user's keys that may yet work.
func (e *Edit) keyIDs(ctx context.Context) ([]string, error) {
	unrevoked := []string{record.Active, record.Suspended, record.Compromised}
	keys, err := e.Reader.Keys(ctx, store.KeyFilter{UserID: e.Write.UserID, States: unrevoked})
	if err != nil {
		return nil, err
	}
	ids := make([]string, len(keys))
	for i := range keys {
		ids[i] = keys[i].ID
	}
	return ids, nil
}

func (b *Books) announce(ctx context.Context, writes []store.AccountWrite) {
	var keyIDs []string
	var alerts bool
	for i := range writes {
		w := &writes[i]
		keyIDs = append(keyIDs, w.ChangedKeyIDs...)
		for j := range w.Keys {
			keyIDs = append(keyIDs, w.Keys[j].Key.ID)
		}
		alerts = alerts || len(w.Alerts) > 0
	}
	if len(keyIDs) > 0 || alerts {
		b.cfg.Written(ctx, keyIDs, alerts)
	}
}

// Stats counts what a node has written to the books.
type Stats struct{ AccountChanges, CreditEntries, Statements int64 }

// Stats returns the counts since the books were opened.
func (b *Books) Stats() Stats {
	return Stats{AccountChanges: b.accountChanges.Load(), CreditEntries: b.creditEntries.Load(), Statements: b.statements.Load()}
}
