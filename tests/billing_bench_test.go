package tests

import (
	"bytes"
	"fmt"
	"path/filepath"
	"regexp"
	"runtime"
	"runtime/metrics"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store"
)

// BenchmarkClosingCycles makes the statements of 10,000 and of 100,000 accounts
// final, whose cycles end at the same moment, while requests are served. It also
// times an operator's lists on the same accounts. Run it with -benchtime 1x.
func BenchmarkClosingCycles(b *testing.B) {
	stores := map[string]func(b *testing.B) apikey.Store{
		"sqlite":   func(b *testing.B) apikey.Store { return openSQLite(b, filepath.Join(b.TempDir(), "keys.db")) },
		"postgres": func(b *testing.B) apikey.Store { return openPostgres(b, testserver.Database(b)) },
	}
	for name, open := range stores {
		b.Run(name, func(b *testing.B) {
			few := measureClosing(b, open(b), 10_000)
			many := measureClosing(b, open(b), 100_000)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(few.closing.Seconds(), "s/10k")
			b.ReportMetric(many.closing.Seconds(), "s/100k")
			b.ReportMetric(many.closing.Seconds()/few.closing.Seconds(), "closing-ratio")
			b.ReportMetric(float64(few.heap)/1e6, "heap-MB/10k")
			b.ReportMetric(float64(many.heap)/1e6, "heap-MB/100k")
			b.ReportMetric(float64(many.served), "requests-served")
			b.ReportMetric(many.lists.Seconds()/few.lists.Seconds(), "lists-ratio")
		})
	}
}

type closingFigures struct {
	closing, lists time.Duration
	heap           uint64 // the most that was live while closing
	served         int
}

func measureClosing(b *testing.B, s apikey.Store, accounts int) (figures closingFigures) {
	n := booksNode{node: newNode(b, withStore(s), booksTiers)}
	n.set(apikey.AccountRequest{Tier: "team"})
	n.acme = n.keyOf("acme", apikey.Live)
	n.credit(500, "order-1")
	n.spend(1200)
	check(b, n.Flush(b.Context()))
	copyAccount(b, s.(store.Accounts), accounts-1)
	figures.lists = timeAccountLists(b, n)

	n.Clock.Set(booksRenewal(1).Add(booksGrace))
	runtime.GC()
	done := make(chan struct{})
	var client sync.WaitGroup
	client.Go(func() {
		heap := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
		for {
			select {
			case <-done:
				return
			case <-time.After(time.Millisecond):
			}
			if !n.fits(1) {
				b.Error("a request was refused while cycles were being closed")
			}
			figures.served++
			metrics.Read(heap)
			figures.heap = max(figures.heap, heap[0].Value.Uint64())
		}
	})
	began := time.Now()
	err := n.Maintain(b.Context())
	figures.closing = time.Since(began)
	close(done)
	client.Wait()
	check(b, err)

	final := 0
	for batch := (&apikey.StatementBatch{More: true}); batch.More; final += len(batch.Statements) {
		batch = must(n.FinalStatements(b.Context(), apikey.StatementQuery{Cursor: batch.Cursor, Limit: 1000}))
	}
	equal(b, "final statements", final, accounts)
	return figures
}

// copyAccount gives further users a copy of the only account, each with an ID of
// its own. That is far quicker than a transaction for each.
func copyAccount(b *testing.B, s store.Accounts, copies int) {
	original := must(s.Accounts(b.Context(), store.AccountFilter{}))[0]
	id := regexp.MustCompile(`acct_\w+`).Find(original.Data)
	for first := 0; first < copies; first += 500 {
		scope := store.AccountScope{LockUsers: true}
		var writes []store.AccountWrite
		for i := first; i < min(first+500, copies); i++ {
			account := original
			account.UserID = fmt.Sprintf("user-%d", i)
			account.Data = bytes.Replace(original.Data, id, fmt.Appendf(nil, "acct_%026d", i), 1)
			scope.UserIDs = append(scope.UserIDs, account.UserID)
			writes = append(writes, store.AccountWrite{UserID: account.UserID, Account: &account})
		}
		check(b, s.EditAccounts(b.Context(), scope, func(store.AccountEditReader, []store.Account) ([]store.AccountWrite, error) { return writes, nil }))
	}
}

// timeAccountLists returns the shortest of several times for the lists together.
func timeAccountLists(b *testing.B, n booksNode) time.Duration {
	shortest := time.Hour
	for range 20 {
		began := time.Now()
		for _, q := range []apikey.AccountQuery{
			{UserIDPrefix: "user-77"}, {Tier: "free"}, {Status: apikey.AccountClosed},
			{Order: apikey.AccountsByRequests}, {Order: apikey.AccountsByShare, MinShare: 0.8},
		} {
			must(n.ListAccounts(b.Context(), q))
		}
		shortest = min(shortest, time.Since(began))
	}
	return shortest
}

// BenchmarkCreditEntries compares an account that has 100,000 entries of credit with
// one that has 100: in reading a page, and in repeating an entry. Run it with -benchtime 1x.
func BenchmarkCreditEntries(b *testing.B) {
	for name, open := range map[string]func(b *testing.B) apikey.Store{
		"sqlite":   func(b *testing.B) apikey.Store { return openSQLite(b, filepath.Join(b.TempDir(), "keys.db")) },
		"postgres": func(b *testing.B) apikey.Store { return openPostgres(b, testserver.Database(b)) },
	} {
		b.Run(name, func(b *testing.B) {
			fewPage, fewRepeat := measureCredit(b, open(b), 100)
			manyPage, manyRepeat := measureCredit(b, open(b), 100_000)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(manyPage.Seconds()/fewPage.Seconds(), "page-ratio")
			b.ReportMetric(manyRepeat.Seconds()/fewRepeat.Seconds(), "repeat-ratio")
		})
	}
}

// measureCredit returns the least time that each call took.
func measureCredit(b *testing.B, s apikey.Store, entries int) (page, repeat time.Duration) {
	ctx, accounts := b.Context(), s.(store.Accounts)
	n := booksNode{node: newNode(b, withStore(s), booksTiers)}
	n.set(apikey.AccountRequest{Tier: "team"})
	n.credit(1, "order")
	copies := slices.Repeat(must(accounts.References(ctx, store.ReferenceFilter{UserID: "acme", Kind: "credit"})), entries-1)
	for i := range copies {
		copies[i].Text = fmt.Sprint("order-", i)
	}
	scope := store.AccountScope{UserIDs: []string{"acme"}, LockUsers: true}
	check(b, accounts.EditAccounts(ctx, scope, func(store.AccountEditReader, []store.Account) ([]store.AccountWrite, error) {
		return []store.AccountWrite{{UserID: "acme", References: copies}}, nil
	}))
	least := func(call func()) time.Duration {
		best := time.Hour
		for range 50 {
			began := time.Now()
			call()
			best = min(best, time.Since(began))
		}
		return best
	}
	page = least(func() { must(n.CreditEntries(ctx, "acme", apikey.CreditQuery{})) })
	return page, least(func() { n.credit(1, "order") })
}
