package tests

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/store"
	"github.com/apikey/apikey/store/postgres"
	"github.com/apikey/apikey/store/sqlite"
	"github.com/apikey/apikey/store/storetest"
)

func TestKeySearcherConformance(t *testing.T) {
	t.Parallel()
	t.Run("sqlite", func(t *testing.T) {
		storetest.RunKeySearcher(t, func(t *testing.T) *sqlite.Store { return openSQLite(t, ":memory:") })
	})
	t.Run("postgres", func(t *testing.T) {
		storetest.RunKeySearcher(t, func(t *testing.T) *postgres.Store { return openPostgres(t, migratedDatabase(t)) })
	})
}

// searchFinds describes the result of a search by its users and its keys' names.
func (n *node) searchFinds(text string) string {
	found := must(n.Search(n.tb.Context(), text))
	var names []string
	for _, key := range found.Keys {
		names = append(names, key.Name)
	}
	return fmt.Sprint(found.UserIDs, names, found.Secret)
}

func (n *node) keyNamed(userID, name string) *apikey.IssuedKey {
	return must(n.CreateKey(n.tb.Context(), userID, keyRequest(func(r *apikey.CreateRequest) { r.Name = name })))
}

func TestSearchFindsAUserOrAKeyByWhateverIsKnown(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store setting) {
		n := newNode(t, store, withKeyring("a"), func(c *apikey.Config) { c.ImportedPrefixes = []string{"old_"} })
		key := n.keyNamed("acme", "Deploys")
		n.keyNamed("acme-labs", "Acme mirror")
		const imported = "old_3f9a1c77b2e04d58a6c1"
		must(n.ImportKeys(t.Context(), apikey.ImportRequest{Rows: []apikey.ImportRow{
			{UserID: "zed", Secret: imported, CreateRequest: keyRequest(func(r *apikey.CreateRequest) { r.Name = "Legacy" })},
		}}))
		end := key.Secret[len(key.Secret)-4:]

		for text, want := range map[string]string{
			"acme":                          "[acme acme-labs] [Acme mirror] false",
			" acme-l\n":                     "[acme-labs] [] false",
			"DEPL":                          "[] [Deploys] false",
			key.ID:                          "[] [Deploys] false",
			key.Hint:                        "[] [Deploys] false",
			end:                             "[] [Deploys] false",
			"ak_live_..." + end:             "[] [Deploys] false",
			"ak_test_…" + end:               "[] [] false",
			key.Secret:                      "[] [Deploys] true",
			"Bearer " + key.Secret + "\n":   "[] [Deploys] true",
			key.Secret[:len(key.Secret)-1]:  "[] [] true",
			imported:                        "[] [Legacy] true",
			"old_0000000000000000000000000": "[] [] true",
			"a6c1":                          "[] [Legacy] false",
			"%":                             "[] [] false",
			" ":                             "[] [] false",
		} {
			equal(t, "a search for "+text, n.searchFinds(text), want)
		}

		rotated := must(n.RegenerateKey(t.Context(), key.ID, apikey.RegenerateRequest{Grace: time.Hour}))
		check(t, n.SuspendKey(t.Context(), key.ID, ""))
		equal(t, "the new hint", n.searchFinds(rotated.Hint), "[] [Deploys] false")
		equal(t, "a secret in its grace", n.searchFinds(key.Secret), "[] [Deploys] true")
		wantFields(t, errOf(n.Search(t.Context(), "a\x00")), "text")
		wantFields(t, errOf(n.Search(t.Context(), strings.Repeat("a", 1001))), "text")
	})
}

// filterSpy is a store without a KeySearcher, which notes the filters that it gets.
type filterSpy struct {
	apikey.Store
	filters []string
}

func (s *filterSpy) Keys(ctx context.Context, filter store.KeyFilter) ([]store.Key, error) {
	s.filters = append(s.filters, fmt.Sprintf("%+v", filter))
	return s.Store.Keys(ctx, filter)
}

func TestSearchWorksWithoutAKeySearcherAndSendsNoSecretToTheStore(t *testing.T) {
	t.Parallel()
	spy := &filterSpy{Store: openSQLite(t, ":memory:")}
	n := newNode(t, withStore(spy))
	key := n.keyNamed("acme", "Deploys")
	equal(t, "a user", n.searchFinds("acme"), "[acme] [] false")
	equal(t, "a name", n.searchFinds("depl"), "[] [Deploys] false")
	equal(t, "an ID", n.searchFinds(key.ID), "[] [Deploys] false")
	equal(t, "a secret", n.searchFinds(key.Secret), "[] [Deploys] true")
	equal(t, "a secret in a sentence", n.searchFinds("my key is "+key.Secret+"."), "[] [Deploys] true")
	equal(t, "the store saw the secret", strings.Contains(fmt.Sprint(spy.filters), key.Secret[10:30]), false)
}
