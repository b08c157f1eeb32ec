package compat

import (
	"net/http"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/compat/node"
)

// subscribe opens an account on the tier that sells tokens, and returns a key of it.
func (r *remote) subscribe(t *testing.T, userID string) apikey.IssuedKey {
	t.Helper()
	r.do(t, "SetAccount", userID, apikey.AccountRequest{Tier: "plan"})
	return r.create(t, userID, "plan")
}

// accountView returns all that a node says about an account, as plain JSON values.
func (r *remote) accountView(t *testing.T, userID string) any {
	return map[string]any{
		"account":    ask[any](t, r, "GetAccount", userID),
		"statements": ask[any](t, r, "ListStatements", userID, apikey.StatementQuery{}),
		"credit":     ask[any](t, r, "CreditEntries", userID, apikey.CreditQuery{}),
		"balance":    ask[any](t, r, "Balance", userID, apikey.Live),
	}
}

// split is how a statement divides the tokens.
type split struct{ Used, Included, FromCredit, Overage, CreditLeft int64 }

func splitOf(statement apikey.Statement) split {
	line := statement.Meters["tokens"]
	return split{line.Used, line.Included, line.FromCredit, line.Overage, line.CreditLeft}
}

// expectSplit checks the statement of an account's open cycle.
func (r *remote) expectSplit(t *testing.T, userID string, want split) {
	t.Helper()
	if got := splitOf(ask[apikey.Statement](t, r, "Statement", userID, time.Time{})); got != want {
		t.Errorf("%s reads the statement %+v, want %+v", r.name, got, want)
	}
}

// keysStayInTheirAccount has each kind rewrite and create keys in an account that
// the other made.
func (f *fleet) keysStayInTheirAccount(t *testing.T) {
	for i, here := range f.both() {
		there := f.both()[1-i]
		userID := "keys of " + here.name
		rewritten := here.subscribe(t, userID)
		here.do(t, "SetKeyCaps", rewritten.ID, apikey.Caps{PerDay: 1})
		there.do(t, "UpdateKey", rewritten.ID, apikey.UpdateRequest{Name: new("renamed")})
		created := there.create(t, userID, "team")

		here.expect(t, http.StatusOK, "/complete", rewritten.Secret)
		here.expect(t, http.StatusTooManyRequests, "/complete", rewritten.Secret)
		here.expect(t, http.StatusOK, "/complete", created.Secret)
		here.do(t, "Flush")
		there.expectSplit(t, userID, split{Used: 2 * node.Tokens, Included: 2 * node.Tokens})
	}
}

func (f *fleet) referencesCountOnce(t *testing.T) {
	key := f.current.subscribe(t, "repeated")
	for i, first := range f.both() {
		for _, r := range []*remote{first, f.both()[1-i]} {
			r.do(t, "AddCredit", "repeated", apikey.CreditRequest{Meter: "tokens", Amount: 100, Reference: "order on " + first.name})
			r.do(t, "SpendForKey", key.ID, apikey.SpendRequest{Meter: "tokens", Units: 530, Reference: "job on " + first.name})
		}
	}
	f.flush(t)
	for _, r := range f.both() {
		r.expectSplit(t, "repeated", split{Used: 1060, Included: node.Included, FromCredit: 60, CreditLeft: 140})
	}
}

// statementsBecomeFinalOnce has each kind make a statement final that the other
// ended, and to which both added units.
func (f *fleet) statementsBecomeFinalOnce(t *testing.T) {
	var cursor string
	for i, here := range f.both() {
		there := f.both()[1-i]
		userID := "closed on " + here.name
		key := here.subscribe(t, userID)
		here.expect(t, http.StatusOK, "/complete", key.Secret)
		there.expect(t, http.StatusOK, "/complete", key.Secret)
		here.do(t, "CloseAccount", userID, apikey.CloseAccountRequest{})
		there.expectSoon(t, http.StatusForbidden, key.Secret)
		f.flush(t)

		for _, r := range f.both() {
			r.do(t, "Advance", 20*time.Minute) // more than Billing.FinalAfter
		}
		query := apikey.StatementQuery{Cursor: cursor}
		there.do(t, "Maintain")
		batch := ask[apikey.StatementBatch](t, here, "FinalStatements", query)
		want := split{Used: 2 * node.Tokens, Included: 2 * node.Tokens}
		if got := batch.Statements; len(got) != 1 || got[0].UserID != userID || splitOf(got[0]) != want {
			t.Fatalf("%s made these statements final: %+v; want one of %q with %+v", there.name, got, userID, want)
		}
		here.do(t, "Maintain")
		again := ask[apikey.StatementBatch](t, there, "FinalStatements", query).Statements
		if len(again) != 1 || again[0].ID != batch.Statements[0].ID || splitOf(again[0]) != want {
			t.Errorf("%s reads the final statements %+v, and %s read %+v", there.name, again, here.name, batch.Statements)
		}
		cursor = batch.Cursor
	}
}
