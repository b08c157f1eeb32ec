package compat

import (
	"errors"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/internal/compat/node"
	"github.com/apikey/apikey/store/postgres"
	"github.com/apikey/apikey/store/sqlite"
)

// newTerms is a call for each kind of term that the release cannot read, by its field.
func newTerms(userID string) map[string][]any {
	credit := func(req apikey.CreditRequest) []any {
		req.Meter = "tokens"
		return []any{"AddCredit", userID, req}
	}
	return map[string][]any{
		"Rates":     {"SetAccount", userID, apikey.AccountRequest{Rates: &map[string]apikey.Rate{"tokens": {Currency: "USD", Amount: 1}}}},
		"Caps":      {"SetAccountCaps", userID, apikey.Caps{PerDay: 9}},
		"ExpiresAt": credit(apikey.CreditRequest{Amount: 5, Reference: "trial", ExpiresAt: time.Now().AddDate(1, 0, 0)}),
		"Refunds":   credit(apikey.CreditRequest{Amount: -5, Reference: "refund", Refunds: "order"}),
	}
}

// newTermsWait checks that nothing is stored that would stop the released node serving.
func (f *fleet) newTermsWait(t *testing.T) {
	key := f.current.subscribe(t, "impatient")
	f.released.expect(t, http.StatusOK, "/complete", key.Secret)
	f.released.do(t, "Flush")
	for field, call := range newTerms("impatient") {
		err := f.current.try(new(any), call[0].(string), call[1:]...)
		if err == nil || !strings.Contains(err.Error(), field+": ") || !strings.Contains(err.Error(), "finish the upgrade") {
			t.Errorf("%s gave the error %v", field, err)
		}
	}
	_, err := apikey.New(t.Context(), withPrices(config(f.openStore(t), apikeytest.NewClock(time.Now()))))
	if _, ok := errors.AsType[*apikey.ValidationError](err); !ok || !strings.Contains(err.Error(), "finish the upgrade") {
		t.Fatalf("a node with rates started with the error %v", err)
	}

	f.released.expect(t, http.StatusOK, "/complete", key.Secret)
	f.released.do(t, "Flush")
	f.current.expectSplit(t, "impatient", split{Used: 2 * node.Tokens, Included: 2 * node.Tokens})
}

func (f *fleet) openStore(t *testing.T) apikey.Store {
	if f.cfg.Driver == "sqlite" {
		store := must(sqlite.Open(t.Context(), f.cfg.Source))
		t.Cleanup(func() { check(t, store.Close()) })
		return store
	}
	store := must(postgres.Open(t.Context(), f.cfg.Source))
	t.Cleanup(func() { check(t, store.Close()) })
	return store
}

// idleNodeErasesNothing lets the released node pass for stopped, and then wakes it.
func (f *fleet) idleNodeErasesNothing(t *testing.T) {
	const userID = "early adopter"
	f.current.subscribe(t, userID)
	must(f.db.ExecContext(t.Context(), "UPDATE apikey_writers SET seen_at = seen_at - 180000000")) // three minutes
	for _, call := range newTerms(userID) {
		f.current.do(t, call[0].(string), call[1:]...)
	}
	before := f.current.accountView(t, userID)

	for _, call := range [][]any{
		{"SetAccount", userID, apikey.AccountRequest{Tier: "solo"}},
		{"AddCredit", userID, apikey.CreditRequest{Meter: "tokens", Amount: 1, Reference: "gift"}},
		{"CloseAccount", userID, apikey.CloseAccountRequest{}},
	} {
		if err := f.released.try(new(any), call[0].(string), call[1:]...); err == nil || !strings.Contains(err.Error(), "upgrade the program") {
			t.Errorf("%s on the released node gave the error %v", call[0], err)
		}
	}
	f.released.do(t, "Maintain")
	compare(t, "the account", before, f.current.accountView(t, userID))
}
