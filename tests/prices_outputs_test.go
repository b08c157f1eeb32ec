package tests

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/store"
)

func TestCSVHasChargesAndExpiredCredit(t *testing.T) {
	t.Parallel()
	n := newPricedNode(t, "pro")
	n.pay(30*dollar, "trial", fortnight)
	n.use("pages", 25_000)
	n.set(apikey.AccountRequest{Rates: &map[string]apikey.Rate{"pages": {Currency: "USD", Amount: dollar, Per: 1000}}})
	n.use("pages", 1000)
	n.maintainAt(booksRenewal(1).Add(booksGrace))

	var single, export strings.Builder
	st := n.finals()[0]
	check(t, st.WriteCSV(&single))
	check(t, n.ExportStatements(t.Context(), &export, apikey.StatementExportQuery{}))
	cycle := st.ID + ",acme,pro,2030-01-15T12:00:00Z,2030-02-15T12:00:00Z,true,"
	equal(t, "the statement", single.String(), "statement_id,user_id,tier,from,to,final,meter,used,included,from_credit,overage,late,"+
		"allowance,credit_carried,credit_added,credit_left,credit_expired,currency,charged_millionths,rates\n"+
		cycle+"USD,21000000,5000000,16000000,0,0,5000000,0,30000000,0,14000000,USD,,\n"+
		cycle+`pages,26000,20000,0,6000,0,20000,0,0,0,0,USD,21000000,"5000 at $0.004 each; 1000 at $1.00 for 1,000"`+"\n")
	equal(t, "the export", export.String(), single.String())
}

func TestTheLogAtStartSaysEachRateInWords(t *testing.T) {
	t.Parallel()
	var log bytes.Buffer
	n := newNode(t, priceTiers, func(c *apikey.Config) { c.Logger = slog.New(slog.NewTextHandler(&log, nil)) })
	check(t, n.Close(t.Context()))
	want := `tier=pro rates.large/input="$2.50 for 1,000,000" rates.large/output="$10.00 for 1,000,000" rates.pages="$0.004 each"`
	if !strings.Contains(log.String(), want) {
		t.Errorf("the log lacks %s:\n%s", want, &log)
	}
}

func TestOnlyTheMetersInUseShowAmongThousandsOfRates(t *testing.T) {
	t.Parallel()
	n := newPricedNode(t, "pro", func(c *apikey.Config) {
		c.Logger = slog.New(slog.DiscardHandler)
		c.Tiers = c.Tiers[2:3]
		for i := range 5000 {
			c.Tiers[0].Rates[fmt.Sprint("model-", i)] = apikey.Rate{Currency: "USD", Amount: int64(i)}
		}
	})
	n.use("model-4999", 2)
	st := n.statement(noon)
	equal(t, "lines, and money", [2]int64{int64(len(st.Meters)), st.Meters["USD"].Used}, [2]int64{3, 9998})
	equal(t, "meters in the balance", len(must(n.Balance(t.Context(), "acme", apikey.Live)).Meters), 3)
	stored := must(n.cfg.Store.(store.Accounts).Accounts(t.Context(), store.AccountFilter{UserIDs: []string{"acme"}}))[0]
	if size := len(stored.Data) + len(stored.Counters); size > 4000 {
		t.Errorf("the account takes %d bytes", size)
	}
}

func TestANodeKeepsWhatALaterReleaseHasAdded(t *testing.T) {
	t.Parallel()
	const added = `,"later":{"rate":[1,"é"]}}`
	n := newPricedNode(t, "pro")
	ctx := t.Context()
	accounts := n.cfg.Store.(store.Accounts)
	withAddition := func(data []byte) []byte { return append(bytes.Clone(data[:len(data)-1]), added...) }
	scope := store.AccountScope{UserIDs: []string{"acme"}}
	check(t, accounts.EditAccounts(ctx, scope, func(r store.AccountEditReader, found []store.Account) ([]store.AccountWrite, error) {
		key := must(r.Keys(ctx, store.KeyFilter{UserID: "acme"}))[0]
		key.Data = withAddition(key.Data)
		found[0].Data = withAddition(found[0].Data)
		return []store.AccountWrite{{UserID: "acme", Account: &found[0], Keys: []store.KeyWrite{{Key: key}}}}, nil
	}))

	n.set(apikey.AccountRequest{Tier: "scale"}) // which rewrites the key too
	n.use("pages", 1)
	n.maintainAt(booksRenewal(1).Add(booksGrace))
	account := must(accounts.Accounts(ctx, store.AccountFilter{UserIDs: scope.UserIDs}))[0]
	key := must(n.cfg.Store.Keys(ctx, store.KeyFilter{UserID: "acme"}))[0]
	equal(t, "the key's tier", key.Tier, "scale")
	for _, data := range [][]byte{account.Data, key.Data} {
		if !bytes.HasSuffix(data, []byte(added)) || bytes.Count(data, []byte(`"v":`)) != 1 {
			t.Errorf("the record is %s", data)
		}
	}
}

func TestASpendLimitRaisesAnAlertInMoney(t *testing.T) {
	t.Parallel()
	n := newPricedNode(t, "prepaid")
	messages := make(chan string, 100)
	n = n.on(n.restart(func(c *apikey.Config) {
		c.Alerts.Handler = func(_ context.Context, a apikey.Alert) error {
			messages <- a.Message
			return nil
		}
	}))
	n.pay(100*dollar, "order-1", 0)
	must(n.SetAccountCaps(t.Context(), "acme", apikey.Caps{Named: map[string]apikey.Quota{"USD": {PerMonth: 10 * dollar}}}))
	n.use("large/output", 800_000)
	n.use("large/output", 1)
	check(t, n.Flush(t.Context()))
	eventually(t, "the alert", func() bool { return len(messages) > 0 })
	equal(t, "the alert", <-messages, `The key has used 80% of its "USD:month" limit of $10.00.`)
}
