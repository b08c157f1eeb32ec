package sqlstore

import (
	"context"
	"os"
	"strings"
	"testing"

	"github.com/jmoiron/sqlx"
	_ "modernc.org/sqlite"

	"github.com/apikey/apikey/store"
)

// explainer notes how SQLite would run a query, in place of running it.
type explainer struct {
	db   *sqlx.DB
	plan string
}

func (e *explainer) Select(ctx context.Context, _ any, query string, args ...any) error {
	var steps []struct {
		ID, Parent, Notused int
		Detail              string
	}
	err := e.db.SelectContext(ctx, &steps, "EXPLAIN QUERY PLAN "+query, args...)
	for _, step := range steps {
		e.plan += step.Detail + "\n"
	}
	return err
}

func TestReadingCreditVisitsOnlyTheEntriesThatItReturns(t *testing.T) {
	db := sqlx.MustOpen("sqlite", ":memory:")
	defer func() { _ = db.Close() }()
	db.SetMaxOpenConns(1)
	for _, name := range []string{"0002_accounts", "0006_credit_pages"} {
		script, err := os.ReadFile("../../store/sqlite/migrations/" + name + ".sql")
		if err != nil {
			t.Fatal(err)
		}
		db.MustExec(string(script))
	}
	for search, filter := range map[string]store.ReferenceFilter{
		"(user_id=? AND kind=? AND seq<?)":       {Limit: 50},
		"(user_id=? AND kind=? AND reference=?)": {Text: "order-1"},
	} {
		e := &explainer{db: db}
		if _, err := (keyReader{e, new(Dialect)}).References(t.Context(), filter); err != nil {
			t.Fatal(err)
		}
		if !strings.Contains(e.plan, search) || strings.Contains(e.plan, "TEMP B-TREE") {
			t.Errorf("want a search by %s and no sort, got\n%s", search, e.plan)
		}
	}
}
