package compat

import (
	"context"
	"database/sql"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/store"
	"github.com/apikey/apikey/store/sqlite"
)

const noteName, noteText = "invoices", "a cursor"

// withPrices adds the tier that the folders from v3 on were written under.
func withPrices(cfg apikey.Config) apikey.Config {
	cfg.Tiers = append(cfg.Tiers, apikey.Tier{
		Name: "priced", Permissions: cfg.Tiers[0].Permissions,
		Meters: map[string]apikey.Allowance{"pages": {Included: 10}, "EUR": {Included: apikey.Money, Overage: apikey.Unlimited}},
		Rates: map[string]apikey.Rate{
			"pages": {Currency: "EUR", Amount: apikey.Money, Per: 3, Steps: []apikey.RateStep{{After: 20, Amount: 0.5 * apikey.Money}}},
			"rows":  {Currency: "EUR", Amount: 0.25 * apikey.Money, Per: 100, RoundUp: true},
		},
	})
	return cfg
}

// keepingUnits leaves accounts' units in the journal, as a node that is killed does.
type keepingUnits struct{ wholeStore }

func (keepingUnits) UnitParts(context.Context) ([]store.UnitPart, error) { return nil, nil }

// sellAtPrices gives an account one of everything that prices store, under two price
// lists, and returns its key.
func sellAtPrices(ctx context.Context, t *testing.T, whole wholeStore, db *sql.DB, clock *apikeytest.Clock) *apikey.IssuedKey {
	const userID = "priced"
	earlier := withPrices(config(whole, clock))
	earlier.Tiers[len(earlier.Tiers)-1].Rates["rows"] = apikey.Rate{Currency: "EUR", Amount: 7}
	svc := must(apikey.New(ctx, earlier))
	restart := func(s apikey.Store) {
		check(t, svc.Close(ctx))
		clock.Advance(time.Minute)
		svc = must(apikey.New(ctx, withPrices(config(s, clock))))
	}
	must(svc.SetAccount(ctx, userID, apikey.AccountRequest{Tier: "priced"}))
	key := must(svc.CreateKey(ctx, userID, apikey.CreateRequest{Name: "priced", Environment: apikey.Live, Roles: []string{"viewer"}}))
	use := func() {
		meters := map[string]int64{"pages": 17, "rows": 130, "EUR": 5}
		must(svc.ValidateKey(ctx, apikey.ValidateRequest{Secret: key.Secret, ClientIP: client, Meters: meters})).Finish(apikey.Usage{Status: 200})
	}

	// A new schedule ends the first cycle, whose statement then becomes final.
	use()
	late := apikey.SpendRequest{Meter: "rows", Units: 9, Reference: "late job", Time: clock.Now()}
	restart(whole)
	use()
	must(svc.SetAccount(ctx, userID, apikey.AccountRequest{CycleStart: clock.Now()}))
	clock.Advance(16 * time.Minute)
	check(t, svc.Maintain(ctx))
	must(svc.SpendForKey(ctx, key.ID, late))

	for _, credit := range []apikey.CreditRequest{
		{Meter: "EUR", Amount: 9 * apikey.Money, Reference: "expired", ExpiresAt: clock.Now().Add(time.Minute)},
		{Meter: "EUR", Amount: 4 * apikey.Money, Reference: "yearly", ExpiresAt: today.AddDate(1, 0, 0)},
		{Meter: "EUR", Amount: 50 * apikey.Money, Reference: "lasting"},
		{Meter: "EUR", Amount: -apikey.Money, Reference: "refund", Refunds: "lasting"},
		{Meter: "EUR", Amount: -apikey.Money, Reference: "early refund", Refunds: "to come"},
		{Meter: "pages", Amount: 4, Reference: "gift"},
	} {
		must(svc.AddCredit(ctx, userID, credit))
	}
	use()
	must(svc.SetAccount(ctx, userID, apikey.AccountRequest{Rates: &map[string]apikey.Rate{"pages": {Currency: "EUR", Amount: 333}}}))
	must(svc.SetAccountCaps(ctx, userID, apikey.Caps{PerWeek: 500, Named: map[string]apikey.Quota{"EUR": {PerMonth: 90 * apikey.Money}}}))
	check(t, svc.Exclusively(ctx, noteName, func(_ context.Context, note *apikey.Note) error { return note.Save([]byte(noteText)) }))

	restart(keepingUnits{whole})
	use()
	check(t, svc.Close(ctx))
	var pending int
	check(t, db.QueryRowContext(ctx, "SELECT count(*) FROM apikey_units").Scan(&pending))
	if pending == 0 {
		t.Error("no units are left in the journal")
	}
	return key
}

// verifyPrices checks that the note, the waiting refund and the earlier price list are
// kept, and that the account reads the same once its units are folded.
func verifyPrices(t *testing.T, svc *apikey.Service, opened contents) {
	ctx := t.Context()
	account := opened.Accounts[slices.IndexFunc(opened.Accounts, func(a accountContents) bool { return a.Account.UserID == "priced" })]
	compare(t, "the priced account, folded", asJSON(account), asJSON(readAccount(t, svc, "priced")))
	if note := string(must(svc.ReadNote(ctx, noteName))); note != noteText {
		t.Errorf("the note is %q", note)
	}
	if added := must(svc.AddCredit(ctx, "priced", apikey.CreditRequest{Meter: "EUR", Amount: 3 * apikey.Money, Reference: "to come"})); added.Applied != 2*apikey.Money {
		t.Errorf("a purchase whose refund came first added %d", added.Applied)
	}

	key := opened.Keys[slices.IndexFunc(opened.Keys, func(key apikey.Key) bool { return key.Name == "priced" })]
	must(svc.SpendForKey(ctx, key.ID, apikey.SpendRequest{Meter: "rows", Units: 1, Reference: "later job", Time: account.Account.CreatedAt}))
	grown := must(svc.Statement(ctx, "priced", today)).Meters["EUR"].Used - account.Account.Statement.Meters["EUR"].Used
	if grown != 7 {
		t.Errorf("a row at the earlier price of 7 cost %d", grown)
	}
}

func TestCreditOfTheLastReleaseKeepsItsMeaningUnderARate(t *testing.T) {
	ctx := t.Context()
	path := filepath.Join(t.TempDir(), sqliteFile)
	check(t, os.WriteFile(path, must(os.ReadFile(filepath.Join("testdata", "v2", sqliteFile))), 0o600))
	db := must(sqlite.Open(ctx, path))
	defer func() { check(t, db.Close()) }()
	clock := apikeytest.NewClock(today)
	plain := must(apikey.New(ctx, config(db, clock)))
	before := readAccount(t, plain, "acme")
	check(t, plain.Close(ctx))

	cfg := config(db, clock)
	cfg.Tiers[2].Rates = map[string]apikey.Rate{"tokens": {Currency: "USD", Amount: apikey.Money}}
	svc := must(apikey.New(ctx, cfg))
	defer func() { check(t, svc.Close(ctx)) }()
	compare(t, "statements", asJSON(before.Statements), asJSON(readAccount(t, svc, "acme").Statements))

	was := splitOf(*before.Account.Statement)
	key := must(svc.ListKeys(ctx, apikey.KeyQuery{UserID: "acme", Environment: apikey.Live})).Items[0]
	must(svc.SpendForKey(ctx, key.ID, apikey.SpendRequest{Meter: "tokens", Units: was.CreditLeft + 2, Reference: "priced job"}))
	st := must(svc.Statement(ctx, "acme", today))
	want := split{Used: was.Used + was.CreditLeft + 2, Included: was.Included, FromCredit: was.FromCredit + was.CreditLeft, Overage: 2}
	if got := splitOf(*st); got != want || was.CreditLeft == 0 || st.Meters["USD"].Used != 2*apikey.Money {
		t.Errorf("the tokens are %+v and cost %d, want %+v and 2 dollars", got, st.Meters["USD"].Used, want)
	}
}
