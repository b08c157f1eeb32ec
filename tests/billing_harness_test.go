package tests

import (
	"context"
	"errors"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/store"
)

// booksTiers sells tokens. Only "team" and "scale" allow overage, and "prepaid"
// leaves the meter out.
func booksTiers(c *apikey.Config) {
	tier := func(name string, tokens apikey.Allowance) apikey.Tier {
		return apikey.Tier{Name: name, Permissions: []apikey.Permission{"search:*"}, Meters: map[string]apikey.Allowance{"tokens": tokens}}
	}
	c.Tiers = []apikey.Tier{
		{Name: "prepaid", Permissions: []apikey.Permission{"search:read"}, MaxKeys: 1},
		tier("free", apikey.Allowance{Included: 100, Test: 50}),
		tier("team", apikey.Allowance{Included: 1000, Overage: apikey.Unlimited, Test: 50}),
		tier("scale", apikey.Allowance{Included: 5000, Overage: apikey.Unlimited}),
	}
	c.Tiers[3].Meters["rows"] = apikey.Allowance{Included: 10}
}

// booksIncluding is booksTiers after an edit of what "team" includes.
func booksIncluding(tokens int64) setting {
	return func(c *apikey.Config) {
		booksTiers(c)
		c.Tiers[2].Meters["tokens"] = apikey.Allowance{Included: tokens, Overage: apikey.Unlimited}
	}
}

// booksNode is a node on which "acme" has an account and a key.
type booksNode struct {
	*node
	acme *apikey.IssuedKey
}

// onBooks runs a test on each store, with an account that was made at noon.
func onBooks(t *testing.T, tier string, test func(t *testing.T, n booksNode), settings ...setting) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store setting) {
		test(t, newBooksNode(t, tier, append([]setting{store}, settings...)...))
	})
}

// newBooksNode returns a node with an account that was made at noon.
func newBooksNode(t *testing.T, tier string, settings ...setting) booksNode {
	n := booksNode{node: newNode(t, append([]setting{booksTiers}, settings...)...)}
	n.set(apikey.AccountRequest{Tier: tier})
	n.acme = n.keyOf("acme", apikey.Live)
	return n
}

func (n booksNode) on(other *node) booksNode { return booksNode{other, n.acme} }

func (n booksNode) keyOf(userID string, env apikey.Environment) *apikey.IssuedKey {
	n.tb.Helper()
	req := apikey.CreateRequest{Name: "Production", Environment: env, Permissions: []apikey.Permission{"search:read"}}
	return must(n.CreateKey(n.tb.Context(), userID, req))
}

func (n booksNode) set(req apikey.AccountRequest) *apikey.Account {
	n.tb.Helper()
	return must(n.SetAccount(n.tb.Context(), "acme", req))
}

func (n booksNode) closeAccount() *apikey.Account {
	return must(n.CloseAccount(n.tb.Context(), "acme", apikey.CloseAccountRequest{}))
}

func (n booksNode) credit(amount int64, reference string) *apikey.CreditResult {
	return must(n.AddCredit(n.tb.Context(), "acme", apikey.CreditRequest{Meter: "tokens", Amount: amount, Reference: reference}))
}

// try sends a request that holds an estimate of tokens, and then spends units.
func (n booksNode) try(secret string, estimate, units int64) response {
	handler := http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		check(n.tb, apikey.Spend(r.Context(), "tokens", units))
	})
	return serve(apikey.Middleware(n.Service, apikey.Meter("tokens", estimate))(handler), request(secret))
}

func (n booksNode) spend(units int64) {
	n.tb.Helper()
	n.try(n.acme.Secret, units, units).want(n.tb, "")
}

// fits reports whether a request for so many tokens is admitted. It spends none.
func (n booksNode) fits(units int64) bool {
	return n.try(n.acme.Secret, units, 0).Code == http.StatusOK
}

// wantLeft checks that exactly so many tokens can be used.
func (n booksNode) wantLeft(units int64) {
	n.tb.Helper()
	if units > 0 {
		n.try(n.acme.Secret, units, 0).want(n.tb, "")
	}
	n.try(n.acme.Secret, units+1, 0).want(n.tb, apikey.ReasonAllowanceSpent)
}

// statement flushes, and returns the statement of the cycle that holds at.
func (n booksNode) statement(at time.Time) *apikey.Statement {
	n.tb.Helper()
	check(n.tb, n.Flush(n.tb.Context()))
	st, err := n.Statement(n.tb.Context(), "acme", at)
	check(n.tb, err)
	return st
}

// booksSplit is a line's Used, Included, FromCredit, Overage and CreditLeft.
type booksSplit [5]int64

func booksSplitOf(l apikey.StatementLine) booksSplit {
	return booksSplit{l.Used, l.Included, l.FromCredit, l.Overage, l.CreditLeft}
}

func (n booksNode) wantSplit(at time.Time, want booksSplit) {
	n.tb.Helper()
	equal(n.tb, "used, included, from credit, overage, credit left", booksSplitOf(n.statement(at).Meters["tokens"]), want)
}

func (n booksNode) wantCycle(from, to time.Time) {
	n.tb.Helper()
	st := n.statement(n.Now())
	equal(n.tb, "the open cycle", [2]time.Time{st.From, st.To}, [2]time.Time{from, to})
}

func (n booksNode) wantAllowance(at time.Time, want int64) {
	n.tb.Helper()
	equal(n.tb, "the cycle's allowance", n.statement(at).Meters["tokens"].Allowance, want)
}

// maintainAt sets the clock and runs Maintain.
func (n booksNode) maintainAt(at time.Time) {
	n.tb.Helper()
	n.Clock.Set(at)
	check(n.tb, n.Maintain(n.tb.Context()))
}

func (n booksNode) finals() []apikey.Statement {
	return must(n.FinalStatements(n.tb.Context(), apikey.StatementQuery{Limit: 1000})).Statements
}

// booksRenewal returns the end of the nth cycle of an account that was made at noon.
func booksRenewal(n int) time.Time { return noon.AddDate(0, n, 0) }

// booksGrace is how long after its end a cycle becomes final.
const booksGrace = 15 * time.Minute

type booksBackEnd interface {
	apikey.Store
	store.Accounts
}

// booksStore is a store whose flushes of units can be watched and made to fail.
type booksStore struct {
	booksBackEnd
	stored func() // called after a batch has committed

	// refuse fails a batch before it is applied, and loseReply after.
	refuse, loseReply atomic.Bool
	reads             atomic.Int64 // of accounts
}

var errBooksStore = errors.New("the store failed for the test")

// wraps is the setting that puts s in front of a node's store.
func (s *booksStore) wraps(c *apikey.Config) {
	s.booksBackEnd = c.Store.(booksBackEnd)
	if inner, ok := c.Store.(*booksStore); ok {
		s.booksBackEnd = inner.booksBackEnd
	}
	c.Store = s
}

func (s *booksStore) Accounts(ctx context.Context, filter store.AccountFilter) ([]store.Account, error) {
	s.reads.Add(1)
	return s.booksBackEnd.Accounts(ctx, filter)
}

func (s *booksStore) EditAccounts(ctx context.Context, scope store.AccountScope, edit func(store.AccountEditReader, []store.Account) ([]store.AccountWrite, error)) error {
	write := func() error { return s.booksBackEnd.EditAccounts(ctx, scope, edit) }
	if scope.Writer == "" {
		return write()
	}
	return s.batch(write)
}

func (s *booksStore) batch(write func() error) error {
	if s.refuse.Load() {
		return errBooksStore
	}
	if err := write(); err != nil {
		return err
	}
	if s.stored != nil {
		s.stored()
	}
	if s.loseReply.Load() {
		return errBooksStore
	}
	return nil
}
