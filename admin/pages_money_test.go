package admin_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
)

// sellMoney makes free prepaid. Pro includes 1,000 pages and $5, and invoices up to $500.
func sellMoney(cfg *apikey.Config) {
	rates := map[string]apikey.Rate{
		"pages":        {Currency: "USD", Amount: 0.01 * apikey.Money},
		"large/input":  {Currency: "USD", Amount: 2.50 * apikey.Money, Per: 1_000_000},
		"large/output": {Currency: "USD", Amount: 10 * apikey.Money, Per: 1_000_000},
		"small/input":  {Currency: "USD", Amount: 0.15 * apikey.Money, Per: 1_000_000},
	}
	permissions := []apikey.Permission{"search:read", "analytics:read", "database:write"}
	cfg.Tiers = []apikey.Tier{
		{Name: "free", Title: "Pay as you go", Permissions: permissions, Rates: rates},
		{Name: "old", Title: "Old plan", Retired: true, Permissions: permissions, Rates: rates},
		{Name: "yen", Permissions: permissions, Rates: map[string]apikey.Rate{"pages": {Currency: "JPY", Amount: 1.5 * apikey.Money}}},
		{
			Name: "pro", Title: "Professional", Permissions: permissions, Rates: rates, Price: apikey.Price{Amount: 2900, Currency: "USD"},
			Meters: map[string]apikey.Allowance{"pages": {Included: 1000}, "USD": {Included: 5 * apikey.Money, Overage: 500 * apikey.Money}},
		},
	}
}

func (f *fixture) spend(key *apikey.IssuedKey, meter string, units int64) apikey.Reason {
	f.t.Helper()
	return f.try(apikey.ValidateRequest{Secret: key.Secret, Meters: map[string]int64{meter: units}})
}

func (f *fixture) pay(userID, reference string, amount int64) {
	f.t.Helper()
	_, err := f.AddCredit(f.t.Context(), userID, apikey.CreditRequest{Meter: f.storedAccount(userID).Currency, Amount: amount, Reference: reference})
	f.check(err)
}

func TestACustomerSeesWhereTheMoneyWentAndWhatTheyWillOwe(t *testing.T) {
	f := newFixture(t, sellMoney)
	backend := f.subscriber("ada", "pro")
	batch := f.issue("ada", func(r *apikey.CreateRequest) { r.Name = "Batch jobs" })
	f.spend(backend, "pages", 900)
	f.spend(backend, "large/input", 2_000_000)
	f.Clock.Advance(oneDay)
	f.spend(batch, "pages", 400)
	f.spend(batch, "large/output", 1_000_000)
	f.Clock.Advance(oneDay)
	f.spend(batch, "pages", 200)

	c := f.as(ada)
	// Keys share what a meter cost by their units, so the one that used the included pages pays too.
	c.get("/").says("Professional plan", "To be invoiced $15.00 so far", "About $305.00 by renewal", "The plan's $29.00 a month",
		"Time large pages 15 Jan $5.00 $0.00 16 Jan $10.00 $3.00 17 Jan $0.00 $2.00",
		"Spend by key Batch jobs $12.00 60.0% Key of ada $8.00",
		"large/output 1,000,000 $10.00 for 1,000,000 $10.00", "pages 1,500 500 charged $0.01 each $5.00", "This cycle $20.00").lacks("20,000,000")
	c.get("/"+batch.ID).says("This key has cost $12.00", "15 Jan $0.00 16 Jan $10.40 17 Jan $1.60")
	c.get("/account/prices").says("pages 1,000 $0.01 each", "large/input None $2.50 for 1,000,000", "invoiced, up to $500.00", "costs $29.00 a month")
	c.get("/account/statement").says("Cost of use $20.00", "To invoice $15.00", "pages 15 Jan – 17 Jan 500 $0.01 each $5.00")
	c.get("/account/statement.csv?by=key").want(200, ",USD,"+batch.ID+",Batch jobs,12.00")

	staff := f.as(operator)
	staff.get("/customers").says("ada Professional $20.00")
	staff.get("/revenue").says("Revenue from use $15.00", "Professional 1 $5.00 $0.00 $15.00 $15.00", "ada Professional $5.00 $0.00 $15.00 $15.00")
	f.Clock.Advance(31 * oneDay)
	f.check(f.Maintain(t.Context()))
	c.get("/").says("$20.00 $15.00 to invoice")
	staff.get("/revenue").says("No use has cost anything")
	staff.get("/revenue?month=2030-01").says("No use has cost anything")
	staff.get("/revenue?month=2030-02").says("Revenue from use $15.00")
	staff.get("/revenue?month=soon").want(422)
}

func TestMoneyIsWrittenAsItsCurrencyIsAndNeverAsNothing(t *testing.T) {
	f := newFixture(t, sellMoney)
	key := f.subscriber("ada", "free")
	c := f.as(ada)
	c.get("/").says("Balance $0.00 left", "Needs credit")
	c.get("/"+key.ID).says("will be refused", "no money left")
	f.pay("ada", "welcome", 0.02*apikey.Money)
	f.spend(key, "large/input", 2)
	f.spend(key, "small/input", 1)
	c.get("/").says("Balance $0.019995 left", "$2.50 for 1,000,000 $0.000005", "$0.15 for 1,000,000 < $0.000001")
	f.spend(key, "large/output", 50_000)
	c.get("/").says("may use up to 50,000 large/output", "only $0.019995 left")

	yen := f.subscriber("ken", "yen")
	f.pay("ken", "order-1", 5000*apikey.Money)
	f.spend(yen, "pages", 101)
	f.as(operator).get("/account?user=ken").says("Balance ¥4,849 left", "¥1.50 each ¥152")
	f.as(operator).get("/revenue").says("Revenue from use ¥152", "Revenue from use $0.000005")
	f.as(operator).get("/activity?user=ken").says("Amount: ¥5,000")
}

func TestACustomerSetsASpendLimitAndIsWarnedBeforeIt(t *testing.T) {
	f := newFixture(t, sellMoney)
	key := f.subscriber("ada", "pro")
	c := f.as(ada)
	const limit = "caps.named.USD.perMonth"
	for _, bad := range []string{"0.00", "1,50", "-5", "0.0000001", "€5"} {
		c.open("/account/caps").submit(limit, bad).want(422, "aria-invalid")
	}
	c.open("/account/caps").submit(limit, "$10.50").next().says("$10.50 a month", "Within the limit")
	f.spend(key, "large/output", 900_000)
	c.get("/").says("$9.00 of the spend limit of $10.50 a month is used", "Nearly reached")
	if reason := f.spend(key, "large/output", 200_000); reason != apikey.ReasonRateLimited {
		t.Fatalf("a request past the limit gets %q", reason)
	}
	c.get("/").says("the account's own cap of $10.50 a month has no room", "Too little room")
	c.open("/account/caps").submit(limit, "8").confirm("has used $9.00 already").want(303)
	c.open("/account/caps").submit(limit, "").next().says("No limit of your own").lacks("being refused")
}

func TestAnOperatorNegotiatesARateGivesExpiringCreditAndRefundsOnePurchase(t *testing.T) {
	f := newFixture(t, sellMoney)
	key := f.subscriber("ada", "free")
	f.pay("ada", "order-1", 10*apikey.Money)
	staff, customer := f.as(operator), f.as(ada)

	const rate = "/account/rate?user=ada&meter=large/input"
	staff.open(rate).submit("amount", "2", "per", "1").want(200, "over ten times")
	staff.open(rate).submit("amount", "2", "steps", "1,000,000 1.50").next().says("The list price is $2.50 for 1,000,000")
	customer.get("/account/prices").says("$2.00 for 1,000,000, then $1.50 for 1,000,000 after the first 1,000,000").lacks("Negotiate<")
	staff.get("/activity").says("large/input at $2.00 for 1,000,000")

	staff.open("/account/add-credit?user=ada").submit("amount", "4.50", "expiresAt", "2030-01-20").want(303)
	f.spend(key, "large/input", 2_000_000)
	customer.get("/").says("Balance $11.00 left", "Credit of $1.00 expires on 20 Jan 2030")
	customer.get("/account/credit").says("20 Jan 2030, 00:00 UTC · in 5 days $1.00").lacks("Refund")

	const refund = "/account/refund?user=ada&purchase=order-1"
	staff.open(refund).submit("amount", "10.01").want(422, "at most $10.00")
	staff.open(refund).submit("amount", "4").next().says("The credit was taken back.", "From the purchase order-1")
	f.Clock.Advance(time.Minute)
	staff.open(refund).submit().want(303)
	staff.get(refund).want(409, "refunded in full")
	customer.get("/").says("Balance $1.00 left")

	staff.open(rate).submit("amount", "").want(303)
	if rates := f.storedAccount("ada").Rates; len(rates) > 0 {
		t.Errorf("the account's rates are still %v", rates)
	}
}

func TestThousandsOfRatesArePagedAndFiltered(t *testing.T) {
	f := newFixture(t, sellMoney, func(cfg *apikey.Config) {
		for i := range 5000 {
			cfg.Tiers[0].Rates[fmt.Sprintf("model-%04d/input", i)] = apikey.Rate{Currency: "USD", Amount: int64(i + 1)}
		}
		cfg.Tiers = cfg.Tiers[:1]
	})
	key := f.subscriber("ada", "free")
	f.pay("ada", "order-1", 10*apikey.Money)
	meters := map[string]int64{}
	for i := range 30 {
		meters[fmt.Sprintf("model-%04d/input", i)] = 100
	}
	f.try(apikey.ValidateRequest{Secret: key.Secret, Meters: meters})
	c := f.as(ada)
	for _, path := range []string{"/", "/" + key.ID, "/account/prices", "/account/caps", "/account/statement", "/new"} {
		if size := c.get(path).want(200).Body.Len(); size > 100_000 {
			t.Errorf("%s has %d bytes", path, size)
		}
	}
	c.get("/").says("All other meters", "This cycle $0.0465")
	c.get("/account/prices").says("1–25 of 5,005")
	if n := strings.Count(c.walk("/account/prices", "?q=MODEL-49"), "<b>model-49"); n != 100 {
		t.Errorf("the filter leads to %d prices", n)
	}
	c.get("/account/statement?charges=25").says("26–30 of 30")
}
