package tests

import (
	"testing"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/store"
)

// A node writes accounts under a name of its own, which must not pass for that of
// a node that cannot read the journal.
func TestAccountsDoNotSwitchTheJournalOff(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, withDB setting) {
		var journal store.Journal
		n := newNode(t, withDB, func(c *apikey.Config) { journal = c.Store.(store.Journal) })
		key := must(n.CreateKey(t.Context(), "acme", keyRequest()))
		must(n.SetAccount(t.Context(), "acme", apikey.AccountRequest{Tier: key.Tier}))
		n.get(key.Secret).want(t, "")
		if err := n.Flush(t.Context()); err != nil {
			t.Fatal(err)
		}
		if requests := must(n.Statement(t.Context(), "acme", n.Now())).Requests; requests != 1 {
			t.Fatalf("the account has %d requests, want 1", requests)
		}
		if must(journal.JournalState(t.Context())).EarlierWriters {
			t.Error("the store takes the node for one of an earlier release")
		}
	})
}
