package tests

import (
	"bufio"
	"compress/gzip"
	"fmt"
	"io"
	"math/big"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/internal/testserver"
)

func (n booksNode) hold(estimates meterUnits) *apikey.Result {
	n.tb.Helper()
	result := must(n.ValidateKey(n.tb.Context(), apikey.ValidateRequest{Secret: n.acme.Secret, Meters: estimates}))
	if !result.Allowed {
		n.tb.Fatalf("%v was refused: %s", estimates, result.Reason)
	}
	return result
}

func (n booksNode) money() apikey.MeterBalance {
	return must(n.Balance(n.tb.Context(), "acme", apikey.Live)).Meters["USD"]
}

func TestOneDecisionHoldsUnitsAndTheirMoney(t *testing.T) {
	t.Parallel()
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n := newPricedNode(t, "prepaid", kind.connect())
		n.use("pages", 60) // included, with an empty balance
		refusal := n.ask("pages", 41).want(t, apikey.ReasonAllowanceSpent)
		if !strings.Contains(refusal.Body.String(), `"meter":"USD"`) {
			t.Errorf("the refusal does not name the money meter: %s", refusal.Body)
		}

		n.pay(dollar, "order-1", 0)
		running := n.hold(meterUnits{"pages": 140, "large/output": 10_000})
		equal(t, "money held", n.money().Held, 0.5*dollar)
		equal(t, "pages that the request can still have", must(running.Remaining(t.Context(), "pages")), 40+225)
		equal(t, "the wait for held money", n.ask("large/output", 50_001).want(t, apikey.ReasonRateLimited).Header().Get("Retry-After"), "1")
		check(t, running.Spend(t.Context(), "pages", 50))
		check(t, running.Spend(t.Context(), "large/output", 0))
		running.Finish(apikey.Usage{})
		equal(t, "the balance", n.money(), apikey.MeterBalance{Used: 0.04 * dollar, CreditLeft: 0.96 * dollar, Remaining: 0.96 * dollar})

		n = n.on(kind.afterWipe(n.node))
		n.wantRoom("pages", 240)
		n.use("USD", 0.9*dollar)
		n.wantRoom("large/output", 6000)
		wantSums(t, n.statement(noon), 0.9*dollar)
	})
}

func TestMoneyPaidForUnitsThatTurnOutFreeComesBack(t *testing.T) {
	t.Parallel()
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n := newPricedNode(t, "prepaid", kind.connect())
		n.pay(0.4*dollar, "order-1", 0)
		first := n.hold(meterUnits{"pages": 100})
		n.use("pages", 100) // which pays, since the other holds the free ones
		n.ask("large/output", 1).want(t, apikey.ReasonRateLimited)

		check(t, first.Spend(t.Context(), "pages", 25))
		first.Finish(apikey.Usage{})
		n.wantRoom("large/output", 30_000)
		equal(t, "money used", n.money().Used, 0.1*dollar)
	})
}

// The nodes have a cache each, as they have in effect while a shared one is down.
func TestADebtThatOnlyTheBooksKnowBuysNothing(t *testing.T) {
	t.Parallel()
	n := newPricedNode(t, "prepaid")
	other := n.on(n.peer(withCache(memory.New())))
	n.use("pages", 1)
	other.use("pages", 1)
	n.use("pages", 99)
	other.use("pages", 98)
	check(t, other.Flush(t.Context()))
	for range 2 {
		n.ask("pages", 1).want(t, apikey.ReasonAllowanceSpent)
	}
}

func TestAnAllowanceBoundsOverageBesideTheMoney(t *testing.T) {
	t.Parallel()
	n := newPricedNode(t, "pro")
	n.set(apikey.AccountRequest{Allowances: &map[string]apikey.Allowance{"pages": {Included: 10, Overage: 5}}})
	n.wantRoom("pages", 15)
	n.set(apikey.AccountRequest{Tier: "free", Allowances: new(map[string]apikey.Allowance)})
	n.pay(dollar, "order-1", 0)
	n.wantRoom("pages", 1000) // The tier has no rate, so money buys nothing.
	n.wantRoom("large/input", 0)
}

func TestTestKeysDrawOnTestMoney(t *testing.T) {
	t.Parallel()
	n := newPricedNode(t, "pro")
	test := booksNode{n.node, n.keyOf("acme", apikey.Test)}
	test.use("pages", 200)
	test.wantRoom("pages", 50)
	test = test.on(test.restart())
	test.wantRoom("large/output", 20_000)
	test.wantLine("USD", booksSplit{})
}

func TestCapsCountMoney(t *testing.T) {
	t.Parallel()
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n := newPricedNode(t, "pro", kind.connect())
		second := booksNode{n.node, n.keyOf("acme", apikey.Live)}
		onMoney := func(q apikey.Quota) apikey.Caps { return apikey.Caps{Named: map[string]apikey.Quota{"USD": q}} }
		n.use("large/output", 100_000)
		second.use("large/output", 100_000)

		must(n.SetKeyCaps(t.Context(), n.acme.ID, onMoney(apikey.Quota{PerDay: 2 * dollar})))
		n.use("large/output", 100_000)
		n.ask("large/output", 1).wantLimited(t, "key:USD:day", "43200")

		must(n.SetAccountCaps(t.Context(), "acme", onMoney(apikey.Quota{PerMonth: 4 * dollar})))
		account := n.set(apikey.AccountRequest{Tier: "scale", Overrides: &apikey.Overrides{}})
		equal(t, "the cap after a change of tier", account.Caps.Named["USD"].PerMonth, 4*dollar)
		second.use("large/output", 100_000)
		second.ask("large/output", 1).want(t, apikey.ReasonRateLimited)
		second.use("pages", 1000) // which cost nothing

		must(n.SetAccountCaps(t.Context(), "acme", onMoney(apikey.Quota{PerMonth: 9999 * dollar})))
		second.wantRoom("USD", 501*dollar) // A cap lifts nothing.
		must(n.SetAccountCaps(t.Context(), "acme", apikey.Caps{PerHour: 1}))
		second.ask("pages", 1).want(t, apikey.ReasonRateLimited)
		wantFields(t, errOf(n.SetAccountCaps(t.Context(), "acme", apikey.Caps{Named: map[string]apikey.Quota{"EUR": {}}})), "Caps.Named")
	})
}

func TestAnEstimatorNamesTheMetersOfARequest(t *testing.T) {
	t.Parallel()
	n := newPricedNode(t, "prepaid")
	n.pay(dollar, "order-1", 0)
	var most int64
	estimate := func(r *http.Request) map[string]int64 {
		model := string(must(io.ReadAll(r.Body)))
		r.Body = io.NopCloser(strings.NewReader(model))
		estimates := meterUnits{model + "/input": 200_000}
		if caller, _ := apikey.IdentityFromContext(r.Context()); caller.UserID == "acme" && apikey.Sells(r.Context(), model+"/output") {
			most = must(apikey.Affordable(r.Context(), model+"/output", estimates))
			estimates[model+"/output"] = most
		}
		return estimates
	}
	echo := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { must(io.Copy(w, r.Body)) })
	send := func(secret, model string) response {
		r := request(secret)
		r.Body = io.NopCloser(strings.NewReader(model))
		return serve(apikey.Middleware(n.Service, apikey.Estimates(estimate))(echo), r)
	}
	send(n.acme.Secret, "small").want(t, apikey.ReasonInvalidEstimate)
	send(n.key().Secret, "large").want(t, apikey.ReasonAccountRequired)
	equal(t, "the body that the handler got", send(n.acme.Secret, "large").want(t, "").Body.String(), "large")
	equal(t, "the output that could be paid for", most, 50_000)
	n.wantLine("USD", booksSplit{dollar, 0, dollar, 0, 0})
}

// pricedFleet returns three nodes that share a store and counters, each with a key of its own.
func pricedFleet(t *testing.T, kind cacheKind, tier string, settings ...setting) []booksNode {
	first := newPricedNode(t, tier, append(settings, kind.connect())...)
	nodes := []booksNode{first}
	for range 2 {
		nodes = append(nodes, booksNode{first.peer(kind.connect()), first.keyOf("acme", apikey.Live)})
	}
	return nodes
}

func flushEach(nodes []booksNode) {
	for _, n := range nodes {
		check(n.tb, n.Flush(n.tb.Context()))
	}
}

func TestRacingCallersSpendABalanceExactly(t *testing.T) {
	t.Parallel()
	rates := func(c *apikey.Config) {
		rates := c.Tiers[1].Rates
		rates["large/input"] = apikey.Rate{Currency: "USD", Amount: 333_333, Per: 1000, Steps: []apikey.RateStep{{After: 900, Amount: 100_001}}}
		rates["large/output"] = apikey.Rate{Currency: "USD", Amount: 5000, Per: 50, RoundUp: true}
	}
	meters := []string{"pages", "large/input", "large/output", "USD"}
	for name, slack := range map[string]int64{"true estimates": 0, "high estimates": 9} {
		t.Run(name, func(t *testing.T) {
			onEachCache(t, func(t *testing.T, kind cacheKind) {
				nodes := pricedFleet(t, kind, "prepaid", rates)
				balance := int64(testserver.Size(3, 10) * dollar)
				nodes[0].pay(balance, "order-1", 0)
				var callers sync.WaitGroup
				for caller := range 64 {
					callers.Go(func() {
						random := rand.New(rand.NewPCG(uint64(caller), 0))
						for refused := 0; refused < 3; {
							estimates, units := meterUnits{}, meterUnits{}
							for range 2 {
								meter := meters[random.IntN(len(meters))]
								units[meter] = 1 + random.Int64N(9)
								estimates[meter] = units[meter] + slack
							}
							if n := nodes[caller%3]; n.work(n.acme.Secret, estimates, units).Code != http.StatusOK {
								refused++
							}
						}
					})
				}
				callers.Wait()
				flushEach(nodes)
				n := nodes[0]
				line := n.statement(noon).Meters["USD"]
				equal(t, "money overspent", line.Overage, 0)

				// What the statement shows as left can be spent, and no more.
				eventually(t, "the rest being spent", func() bool { return line.CreditLeft == 0 || n.ask("USD", line.CreditLeft).Code == http.StatusOK })
				flushEach(nodes)
				n.wantLine("USD", booksSplit{balance, 0, balance, 0, 0})
				for _, n := range nodes {
					eventually(t, "a 402", func() bool { return n.ask("pages", 1).Code == http.StatusPaymentRequired })
				}
				flushEach(nodes)
				n.wantLine("USD", booksSplit{balance, 0, balance, 0, 0})
			})
		})
	}
}

// The file is an hour of a production chat service: Patel et al., "Splitwise", ISCA 2024, CC BY 4.0.
func TestAnHourOfConversationsCostsWhatExactArithmeticSays(t *testing.T) {
	t.Parallel()
	file, err := os.Open(filepath.Join("..", "..", "shared", "testdata", "llm", "conversations.tsv.gz"))
	if err != nil {
		t.Skip("the trace is not beside the clone:", err)
	}
	defer func() { check(t, file.Close()) }()
	input := apikey.Rate{Currency: "USD", Amount: 0.15 * dollar, Per: 1_000_000}
	nodes := pricedFleet(t, cacheKind{connect: func() setting { return func(*apikey.Config) {} }}, "pro", withRate("large/input", input))

	var inputs, outputs int64
	rows := bufio.NewScanner(must(gzip.NewReader(file)))
	for row := 0; rows.Scan(); row++ {
		var gap, in, out int64
		must(fmt.Sscan(rows.Text(), &gap, &in, &out))
		n := nodes[row%len(nodes)]
		if row > 0 {
			n.Clock.Advance(time.Duration(gap) * time.Millisecond)
		}
		n.work(n.acme.Secret, meterUnits{"large/input": in, "large/output": 4096}, meterUnits{"large/input": in, "large/output": out}).want(t, "")
		inputs += in
		outputs += out
		if row%1000 == 0 {
			check(t, n.Flush(t.Context()))
		}
	}
	flushEach(nodes)
	want := nearest(big.NewRat(inputs*15+outputs*1000, 100))
	st := nodes[0].statement(noon)
	wantSums(t, st, 0)
	equal(t, "money on the statement, and in the balance", [2]int64{st.Meters["USD"].Used, nodes[1].money().Used}, [2]int64{want, want})
	t.Logf("%d input and %d output tokens cost %d millionths", inputs, outputs, want)
}

func TestNobodyIsToldToPayWhileAnotherNodeHasCountedTooMuch(t *testing.T) {
	t.Parallel()
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		nodes := pricedFleet(t, kind, "prepaid")
		n, other := nodes[0], nodes[1]
		other.pay(0.4*dollar, "order-1", 0)
		first := other.hold(meterUnits{"pages": 100})
		other.use("pages", 100) // which pays, since the first holds the free ones
		check(t, first.Spend(t.Context(), "pages", 0))
		first.Finish(apikey.Usage{})

		eventually(t, "a 402 for more than there is", func() bool { return n.ask("pages", 101).Code == http.StatusPaymentRequired })
		n.ask("pages", 100).want(t, apikey.ReasonRateLimited)
		flushEach(nodes)
		eventually(t, "the money coming back", func() bool { return n.ask("pages", 100).Code == http.StatusOK })
	})
}
