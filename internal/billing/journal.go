package billing

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/apikey/apikey/internal/wire"
	"github.com/apikey/apikey/store"
)

// This file has how units pass through a store's journal.
//
// A flush appends its batch, which is cheap enough to do several times a second. A
// fold later adds the units to the accounts, in the transaction that removes them
// from the journal. Until then, whoever reads one account adds its units to a copy,
// and whoever changes it or makes a statement final folds first.
//
// A node of an earlier release does neither. If it makes a statement final before a
// fold, the units are billed in the next, as any late units are.

const (
	// appendAccounts and foldAccounts are the most that share a transaction.
	appendAccounts = 4000
	foldAccounts   = 1000

	// A part that gets at most quietRate values of store.Units a second is cheap to
	// fold at each flush. Any other waits for foldAfter, so that one rewrite of an
	// account serves many requests, unless it has so many records that it slows readers.
	quietRate   = 10
	foldAfter   = time.Minute
	manyRecords = 512
)

// appendBatch stores a batch in the journal.
func (b *Books) appendBatch(ctx context.Context, pending *batch) error {
	defer b.appends.Add(1) // even after an error, since the commit may have gone through
	all := make([]store.Units, 0, len(pending.tallies))
	for userID, tallies := range pending.tallies {
		all = append(all, store.Units{UserID: userID, Data: encodeTallies(tallies)})
	}
	return b.journal.AppendUnits(ctx, pending.scope.Writer, pending.scope.Batch, all)
}

// readAccounts is the store's Accounts. If the filter names one user and has no other
// condition, it gives the account as it will be once its units are folded.
func (b *Books) readAccounts(ctx context.Context, filter store.AccountFilter) ([]store.Account, error) {
	if b.journal == nil || len(filter.UserIDs) != 1 {
		return b.cfg.Store.Accounts(ctx, filter)
	}
	stored, pending, err := b.journal.AccountAndUnits(ctx, filter.UserIDs[0])
	if err != nil || stored == nil {
		return nil, err
	}
	if len(pending) == 0 {
		return []store.Account{*stored}, nil
	}
	tallies, err := decodeTallies(pending)
	if err != nil {
		return nil, err
	}
	e := &Edit{Now: b.cfg.Now(), Write: store.AccountWrite{UserID: stored.UserID}, records: b.cfg.Store, tiers: b.catalog.Load()}
	e.Reader, _ = b.cfg.Store.(store.AccountEditReader) // as every Service's store is
	if err := e.open(stored); err != nil {
		return nil, err
	}
	if err := b.addUnits(ctx, e, tallies); err != nil {
		return nil, err
	}
	return []store.Account{*e.encode()}, nil
}

// foldUser folds one user's units. It leaves those of others, whose alerts would be
// lost if this is a tool that raises none.
func (b *Books) foldUser(ctx context.Context, userID string) error {
	if b.journal == nil {
		return nil
	}
	// Most users have none, and a read is much cheaper than a transaction.
	_, pending, err := b.journal.AccountAndUnits(ctx, userID)
	if err != nil || len(pending) == 0 {
		return err
	}
	return b.foldScope(ctx, store.UnitScope{UserID: userID})
}

// FoldOwn folds the whole journal, if any of this node's units may be in it.
func (b *Books) FoldOwn(ctx context.Context) error {
	if b.appends.Load() == b.appendsFolded.Load() {
		return nil
	}
	return b.foldAll(ctx)
}

func (b *Books) foldAll(ctx context.Context) error {
	return b.foldWhere(ctx, func(store.UnitPart) bool { return true })
}

// FoldDue folds the parts that are due, if any of this node's units may be in the
// journal. It starts no further part once its time is spent, so that the next flush
// is not late.
func (b *Books) FoldDue(ctx context.Context, allowed time.Duration) error {
	if b.appends.Load() == b.appendsFolded.Load() {
		return nil
	}
	began := time.Now()
	return b.foldWhere(ctx, func(part store.UnitPart) bool {
		return isDue(part, b.cfg.FinalAfter) && time.Since(began) < max(allowed, time.Second)
	})
}

func isDue(part store.UnitPart, finalAfter time.Duration) bool {
	quiet := float64(part.Units) <= quietRate*part.Age.Seconds()
	// Units are folded well before a node of an earlier release makes their statement final.
	old := part.Age >= min(foldAfter, finalAfter/4)
	clockWasSetBack := part.Age < 0
	return quiet || old || clockWasSetBack || part.Records >= manyRecords
}

// foldWhere folds the parts that it is told to, whichever node appended to them. A
// part that fails holds up no other.
func (b *Books) foldWhere(ctx context.Context, wanted func(store.UnitPart) bool) (failure error) {
	if b.journal == nil {
		return nil
	}
	appends := b.appends.Load()
	listing, cancel := context.WithTimeout(ctx, b.cfg.Timeout)
	defer cancel()
	parts, err := b.journal.UnitParts(listing)
	if err != nil {
		return err
	}
	complete := true
	for _, part := range parts {
		if !wanted(part) {
			complete = false
			continue
		}
		if err := b.foldScope(ctx, store.UnitScope{Part: part.Name}); err != nil {
			failure = err
		}
		if ctx.Err() != nil || errors.Is(failure, context.DeadlineExceeded) {
			return errors.Join(failure, ctx.Err()) // the other parts would only wait as long
		}
	}
	if complete && failure == nil {
		b.appendsFolded.Store(appends)
	}
	return failure
}

func (b *Books) foldScope(ctx context.Context, scope store.UnitScope) error {
	return b.folding.Repeat(ctx, restBetweenSteps, func(ctx context.Context, size int) (bool, error) {
		var writes []store.AccountWrite
		var unreadable map[string]error
		scope.Users = size
		more, err := b.journal.FoldUnits(ctx, scope, func(reader store.AccountEditReader, found []store.Account, pending []store.Units) (_ []store.AccountWrite, kept []store.Units, err error) {
			writes, unreadable, err = b.fold(ctx, reader, found, pending)
			// One bad record must not hold up the others, nor lose its own units.
			kept = slices.DeleteFunc(slices.Clone(pending), func(u store.Units) bool { return unreadable[u.UserID] == nil })
			return writes, kept, err
		})
		b.announce(ctx, writes) // even after an error, since the commit may have gone through
		if err != nil {
			return false, err
		}
		for _, cause := range unreadable {
			return false, cause // or what was kept would be taken again and again
		}
		return more, nil
	})
}

// fold adds units to the accounts that were found. It passes over users whose units or
// account cannot be decoded, and returns their errors.
func (b *Books) fold(ctx context.Context, reader store.AccountEditReader, found []store.Account, pending []store.Units) ([]store.AccountWrite, map[string]error, error) {
	byUser := make(map[string][]store.Units, len(found))
	for _, u := range pending {
		byUser[u.UserID] = append(byUser[u.UserID], u)
	}
	undecoded := make(map[string]error)
	writes, unreadable, err := b.apply(ctx, reader, slices.Sorted(maps.Keys(byUser)), found, func(ctx context.Context, e *Edit) error {
		tallies, err := decodeTallies(byUser[e.Write.UserID])
		if err != nil {
			undecoded[e.Write.UserID] = fmt.Errorf("%w: %w", errUnreadable, err)
			return nil
		}
		return b.addUnits(ctx, e, tallies)
	})
	maps.Copy(undecoded, unreadable)
	return writes, undecoded, err
}

func encodeTallies(tallies []tally) []byte {
	data := wire.AppendInts(make([]byte, 0, 128), version, int64(len(tallies)))
	for i := range tallies {
		t := &tallies[i]
		data = wire.AppendString(data, t.accountID)
		data = wire.AppendString(data, t.keyID)
		data = wire.AppendBool(data, t.test)
		data = wire.AppendInts(data, int64(len(t.units)))
		for j := range t.units {
			data = t.units[j].appendTo(data)
		}
	}
	return data
}

func (u *units) appendTo(data []byte) []byte {
	data = wire.AppendInts(data, u.at, u.cycle, u.cycleFrom)
	data = wire.AppendString(data, u.name)
	data = wire.AppendBool(data, u.metered)
	return wire.AppendInts(data, u.n, u.revision, u.edition, u.until, u.bound)
}

// readUnits is the inverse of appendTo. Its literal has no keys, so that a field which
// is added to units cannot be left out of the journal unnoticed.
func readUnits(in *wire.Reader) units {
	return units{in.Int(), in.Int(), in.Int(), in.Text(), in.Bool(), in.Int(), in.Int(), in.Int(), in.Int(), in.Int()}
}

// decodeTallies unpacks units of one user.
func decodeTallies(pending []store.Units) ([]tally, error) {
	var tallies []tally
	for _, stored := range pending {
		in := wire.NewReader(stored.Data)
		in.Version(version)
		for range in.Len() {
			t := tally{accountID: in.Text(), keyID: in.Text(), test: in.Bool()}
			t.units = make([]units, in.Len())
			for i := range t.units {
				t.units[i] = readUnits(in)
			}
			tallies = append(tallies, t)
		}
		if err := in.Err(); err != nil {
			return nil, fmt.Errorf("the units of user %q: %w", stored.UserID, err)
		}
	}
	return tallies, nil
}
