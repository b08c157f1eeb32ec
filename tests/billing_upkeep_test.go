package tests

// These tests are of nodes that live briefly, write slowly or cannot write at all.

import (
	"context"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/store"
)

// booksLog collects a node's log.
type booksLog struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *booksLog) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *booksLog) receives(c *apikey.Config) { c.Logger = slog.New(slog.NewTextHandler(l, nil)) }

func (l *booksLog) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func wantMentions(tb testing.TB, what, text string, parts ...string) {
	tb.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			tb.Errorf("%s lacks %q: %s", what, part, text)
		}
	}
}

// faultsOf returns what Health says of a part.
func (n *node) faultsOf(part apikey.Part) (messages string) {
	for _, d := range n.Health().Degraded {
		if d.Part == part {
			messages += d.Message + "\n"
		}
	}
	return messages
}

func withMaintenance(c *apikey.Config) { c.Disable.Maintenance = false }

func TestNodesThatCloseAtOnceStillGetTheWorkDone(t *testing.T) {
	inbox := new(alertInbox)
	onBooks(t, "team", func(t *testing.T, n booksNode) {
		n.spend(5)
		check(t, n.Close(t.Context()))
		for day := 10; day <= 100; day += 10 {
			n.Clock.Set(noon.AddDate(0, 0, day))
			// The longer timeout is for a busy machine.
			brief := n.peer(withMaintenance, func(c *apikey.Config) { c.StoreTimeout = time.Minute })
			check(t, brief.Close(t.Context()))
		}
		equal(t, "final statements", len(n.finals()), 3)
		equal(t, "undelivered alerts", len(must(n.cfg.Store.(store.AlertQueue).UndeliveredAlerts(t.Context(), store.AlertFilter{}))), 0)
		equal(t, "logged requests", n.retained(n.acme.ID).logged, 0)
		equal(t, "overdue work", n.peer().faultsOf(apikey.PartUpkeep), "")
	}, inbox.receives)
}

func TestWorkThatIsDueIsDoneSoonAfterStart(t *testing.T) {
	t.Parallel()
	n := newBooksNode(t, "team")
	n.Clock.Set(booksRenewal(3).Add(24 * time.Hour))
	n = n.on(n.restart(withMaintenance))
	eventually(t, "three statements, and a node that is well", func() bool { return len(n.finals()) == 3 && n.Health().OK() })
}

func TestOverdueWorkShowsInHealthAndTheLogUntilItIsDone(t *testing.T) {
	onBooks(t, "team", func(t *testing.T, n booksNode) {
		n.spend(5)
		n.Clock.Set(booksRenewal(1).Add(booksGrace + 59*time.Minute))
		log := new(booksLog)
		n = n.on(n.restart(log.receives))
		equal(t, "statements are overdue", strings.Contains(n.faultsOf(apikey.PartUpkeep), "statements_overdue"), false)

		n.Clock.Advance(time.Minute)
		n = n.on(n.restart())
		wantMentions(t, "Health", n.faultsOf(apikey.PartUpkeep), "statements_overdue", "2030-02-15T12:00:00Z", "cleanup_overdue")
		wantMentions(t, "the log", log.String(), "statements_overdue", "cleanup_overdue")
		check(t, n.Maintain(t.Context()))
		equal(t, "overdue after Maintain", n.faultsOf(apikey.PartUpkeep), "")

		// The statement's alert waits, which is a fault only where it could be delivered.
		n.Clock.Advance(2 * time.Hour)
		equal(t, "overdue without a handler", n.peer().faultsOf(apikey.PartUpkeep), "")
		n = n.on(n.restart(new(alertInbox).receives))
		wantMentions(t, "Health", n.faultsOf(apikey.PartUpkeep), "alerts_overdue")
		check(t, n.Maintain(t.Context()))
		equal(t, "overdue after delivery", n.faultsOf(apikey.PartUpkeep), "")
	})
}

func TestANodeWithoutATierThatAccountsAreOnSaysSo(t *testing.T) {
	onBooks(t, "team", func(t *testing.T, n booksNode) {
		ctx := t.Context()
		must(n.SetAccount(ctx, "served", apikey.AccountRequest{Tier: "free"}))
		must(n.SetAccount(ctx, "gone", apikey.AccountRequest{Tier: "scale"}))
		must(n.CloseAccount(ctx, "gone", apikey.CloseAccountRequest{}))
		log := new(booksLog)
		n = n.on(n.restart(log.receives, func(c *apikey.Config) { c.Tiers = c.Tiers[:2] }))
		wantMentions(t, "Health", n.faultsOf(apikey.PartUpkeep), "unknown_tier", `["team"]`)
		wantMentions(t, "the log", log.String(), "unknown_tier", "team")

		n.set(apikey.AccountRequest{Tier: "free"})
		check(t, n.Maintain(ctx))
		equal(t, "after the accounts have moved", n.faultsOf(apikey.PartUpkeep), "")
	})
}

// slowBooks is a store in which an edit of more than a few accounts times out.
type slowBooks struct {
	booksBackEnd
	timeouts atomic.Int64
}

func (s *slowBooks) wraps(c *apikey.Config) {
	s.booksBackEnd = c.Store.(booksBackEnd)
	c.Store = s
}

func (s *slowBooks) EditAccounts(ctx context.Context, scope store.AccountScope, edit func(store.AccountEditReader, []store.Account) ([]store.AccountWrite, error)) error {
	if len(scope.UserIDs) > 3 {
		s.timeouts.Add(1)
		return context.DeadlineExceeded
	}
	return s.booksBackEnd.EditAccounts(ctx, scope, edit)
}

func TestBatchesThatTimeOutBecomeSmaller(t *testing.T) {
	t.Parallel()
	const accounts = 20
	slow := new(slowBooks)
	n := booksNode{node: newNode(t, withStore(openSQLite(t, ":memory:")), slow.wraps, booksTiers)}
	var secrets []string
	for i := range accounts {
		must(n.SetAccount(t.Context(), strconv.Itoa(i), apikey.AccountRequest{Tier: "team"}))
		secrets = append(secrets, n.keyOf(strconv.Itoa(i), apikey.Live).Secret)
	}
	for _, secret := range secrets {
		n.try(secret, 1, 7).want(t, "")
	}
	eventually(t, "a flush that writes all units", func() bool { return n.Flush(t.Context()) == nil })
	equal(t, "a flush timed out", slow.timeouts.Swap(0) > 0, true)

	n.maintainAt(booksRenewal(1).Add(booksGrace))
	equal(t, "a batch of statements timed out", slow.timeouts.Load() > 0, true)
	equal(t, "statements", len(n.finals()), accounts)
	used, _ := n.billed()
	equal(t, "units billed", used, 7*accounts)
}

func TestCloseNamesTheUnitsThatItCannotWriteSoThatTheyAreBilledOnce(t *testing.T) {
	t.Parallel()
	for _, fault := range []string{"refused", "reply lost"} {
		t.Run(fault, func(t *testing.T) {
			t.Parallel()
			onEachStore(t, func(t *testing.T, store setting) {
				ctx := t.Context()
				other := newBooksNode(t, "team", store)
				failing, log := new(booksStore), new(booksLog)
				n := other.on(other.peer(failing.wrapsWithJournal, log.receives, withCache(memory.New())))
				n.try(n.keyOf("acme", apikey.Test).Secret, 1, 9).want(t, "")
				n.spend(987_000)
				broken := map[string]*atomic.Bool{"refused": &failing.refuse, "reply lost": &failing.loseReply}[fault]
				broken.Store(true)
				defer broken.Store(false)
				equal(t, "the flush failed", n.Flush(ctx) != nil, true)
				n.spend(654)

				err := wantError[*apikey.UnwrittenError](t, n.Close(ctx))
				equal(t, "units in Health", n.Health().UnwrittenUnits["tokens"], 987_654)
				wantMentions(t, "Health", n.faultsOf(apikey.PartUsage), "987654")
				var sum int64
				for _, u := range err.Units() {
					sum += u.Units
					wantMentions(t, "the error", err.Error(), fmt.Sprintf(`%d of "tokens" unwritten for user "acme"`, u.Units))
					wantMentions(t, "the log", log.String(),
						fmt.Sprintf("userId=acme keyId=%s meter=tokens units=%d reference=%s", n.acme.ID, u.Units, u.Reference))
					for range 2 {
						must(other.SpendForKey(ctx, u.KeyID, u.SpendRequest))
					}
				}
				equal(t, "units in the error", sum, 987_654)
				equal(t, "units billed", other.statement(noon).Meters["tokens"].Used, 987_654)
			})
		})
	}
}
