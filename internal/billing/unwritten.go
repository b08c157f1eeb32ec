package billing

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/apikey/apikey/store"
)

// unwrittenPrefix begins the reference of units that a node could not write. The
// node's writer and the number of their batch follow.
const unwrittenPrefix = "unwritten:"

// Unwritten returns the billable units that are not known to be stored, summed by
// key and meter. While a flush runs, it may miss those that are being moved.
//
// Each can be given to [Books.Report] on any node. Its reference names the batch,
// so units that reached the store after all are not billed again.
func (b *Books) Unwritten() []Report {
	sums := make(map[Report]int64)
	count := func(userID string, t *tally, batch int64) {
		for _, u := range t.units {
			if u.metered && b.sold[u.name] && !t.test {
				reference := fmt.Sprintf("%s%s:%d", unwrittenPrefix, b.writer, batch)
				r := Report{UserID: userID, KeyID: t.keyID, Meter: u.name, Reference: reference}
				sums[r] = add(sums[r], u.n)
			}
		}
	}
	if pending := b.pending.Load(); pending != nil {
		pending.filling.Lock()
		for userID, tallies := range pending.tallies {
			for i := range tallies {
				count(userID, &tallies[i], pending.scope.Batch)
			}
		}
		pending.filling.Unlock()
	}
	for userID, keys := range b.waiting.All() {
		for _, l := range keys {
			l.mu.Lock()
			count(userID, &tally{keyID: l.keyID, test: l.test, units: l.units}, b.batches.Load()+1)
			l.mu.Unlock()
		}
	}

	reports := slices.SortedFunc(maps.Keys(sums), func(x, y Report) int {
		return cmp.Or(cmp.Compare(x.UserID, y.UserID), cmp.Compare(x.Meter, y.Meter), cmp.Compare(x.KeyID, y.KeyID), cmp.Compare(x.Reference, y.Reference))
	})
	for i, r := range reports {
		reports[i].Units = sums[r]
	}
	return reports
}

// wasWritten reports whether a reference is one of Unwritten's, and its batch was stored.
func (b *Books) wasWritten(ctx context.Context, reference string) (bool, error) {
	rest, isUnwritten := strings.CutPrefix(reference, unwrittenPrefix)
	writer, number, _ := strings.Cut(rest, ":")
	batch, err := strconv.ParseInt(number, 10, 64)
	namesBatch := isUnwritten && err == nil && batch > 0 && strings.HasPrefix(writer, store.JournalWriterPrefix)
	if !namesBatch {
		return false, nil
	}
	return b.wasApplied(ctx, writer, batch)
}

var errNotApplied = errors.New("the batch has not been applied")

// wasApplied reports whether the store has a batch. It changes nothing: the store
// calls an edit only for a new batch, and this one's error rolls that back.
func (b *Books) wasApplied(ctx context.Context, writer string, batch int64) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, b.cfg.Timeout)
	defer cancel()
	scope := store.AccountScope{Writer: writer, Batch: batch}
	err := b.cfg.Store.EditAccounts(ctx, scope, func(store.AccountEditReader, []store.Account) ([]store.AccountWrite, error) {
		return nil, errNotApplied
	})
	if errors.Is(err, errNotApplied) {
		return false, nil
	}
	return err == nil, err
}
