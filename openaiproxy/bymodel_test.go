package openaiproxy_test

import (
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/big"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/openaiproxy"
)

func perMillion(amount int64) apikey.Rate {
	return apikey.Rate{Currency: "USD", Amount: amount, Per: 1_000_000}
}

// priced has some money included, and no overage. A token of "large" costs 2, 1 or 10
// millionths.
func priced(money int64) apikey.Tier {
	return apikey.Tier{
		Name: "plan", Permissions: []apikey.Permission{"chat:write"},
		Meters: map[string]apikey.Allowance{"USD": {Included: money}},
		Rates: map[string]apikey.Rate{
			"large/input": perMillion(2 * apikey.Money), "large/cached": perMillion(apikey.Money), "large/output": perMillion(10 * apikey.Money),
			"llama3.2:3b/input": perMillion(apikey.Money), "llama3.2:3b/output": perMillion(apikey.Money),
			"embed/input": perMillion(apikey.Money),
		},
	}
}

func byModel(cfg *openaiproxy.Config) {
	cfg.Meter = ""
	cfg.ByModel = true
}

func (g *gateway) statement() *apikey.Statement {
	g.t.Helper()
	if err := g.Flush(g.t.Context()); err != nil {
		g.t.Fatal(err)
	}
	st, err := g.Statement(g.t.Context(), apikeytest.UserID, g.Now())
	if err != nil {
		g.t.Fatal(err)
	}
	return st
}

func (g *gateway) charges() string {
	var charges []string
	for _, c := range g.statement().Charges {
		charges = append(charges, fmt.Sprint(c.Meter, " ", c.Units, " ", c.Amount))
	}
	return strings.Join(charges, ", ")
}

func TestTokensAreSpentOnTheMetersOfTheModelThatWasAskedFor(t *testing.T) {
	const answer = `{"model":"large-2031","usage":{"prompt_tokens":30,"prompt_tokens_details":{"cached_tokens":20},"completion_tokens":5,"total_tokens":42}}`
	for _, c := range []struct{ path, model, want string }{
		{chatPath, "large", "large/cached 20 20, large/input 10 20, large/output 12 120"},
		{responsesPath, "llama3.2:3b", "llama3.2:3b/input 30 30, llama3.2:3b/output 12 12"},
		{embeddingsPath, "embed", "embed/input 42 42"},
	} {
		g := newGatewayOn(t, priced(apikey.Money), func(w http.ResponseWriter, _ *http.Request) { sendJSON(w, answer) }, byModel)
		g.post(c.path, `{"model":"`+c.model+`"}`)
		g.charged()
		if got := g.charges(); got != c.want {
			t.Errorf("got %s, want %s", got, c.want)
		}
	}
}

func TestAClientIsToldWhatItsRequestCost(t *testing.T) {
	tier := priced(apikey.Money)
	tier.Meters["large/input"] = apikey.Allowance{Included: 40}
	g := newGatewayOn(t, tier, func(w http.ResponseWriter, r *http.Request) {
		if body, _ := io.ReadAll(r.Body); strings.Contains(string(body), `"stream":true`) {
			sendEvents(w, word+finish+usageEvent+done)
		} else {
			sendJSON(w, `{"usage":{"prompt_tokens":30,"completion_tokens":12}}`)
		}
	}, byModel)
	included := g.post(chatPath, hiLarge).header.Get(openaiproxy.CostHeader)
	g.charged()
	partly := g.post(chatPath, `{"model":"large","stream":true}`).trailer.Get(openaiproxy.CostHeader)
	g.charged()
	if used := g.statement().Meters["USD"].Used; included != "0.00012 USD" || partly != "0.00016 USD" || used != 280 {
		t.Errorf("the client was told %q and %q, and the statement has %d", included, partly, used)
	}
}

func TestAClientThatHangsUpPaysItsModelsPrices(t *testing.T) {
	g := newGatewayOn(t, priced(apikey.Money), twoWordsThenSilence, byModel)
	body := g.open(strings.Replace(streamChat, `"m"`, `"large"`, 1))
	wantToRead(t, body, word+word)
	_ = body.Close()
	g.charged()
	if got := g.charges(); got != "large/input 5 10, large/output 2 20" {
		t.Errorf("got %s", got)
	}
}

func TestAModelThatIsNotSoldIsNotFound(t *testing.T) {
	// The list and the refusals need no money.
	g := newGatewayOn(t, priced(0), unreachable(t), byModel, func(cfg *openaiproxy.Config) { cfg.Models = []string{"large", "secret", "embed"} })
	for _, model := range []string{"secret", "llama3.2:3b", "embed", "LARGE", "large/input", ""} {
		got := g.post(chatPath, `{"model":"`+model+`"}`)
		if got.status != 404 || errorCode(got.body) != "model_not_found" || strings.Contains(got.body, "secret") {
			t.Errorf("%q: got %+v", model, got)
		}
	}
	req := g.request("/v1/models", "")
	req.Method = http.MethodGet
	var list struct{ Data []struct{ ID string } }
	if got := do(req); json.Unmarshal([]byte(got.body), &list) != nil || fmt.Sprint(list.Data) != "[{large} {embed}]" {
		t.Errorf("got %+v", got)
	}
}

const hiLarge = `{"model":"large","messages":[{"role":"user","content":"hi"}]}`

func TestHardLimitLowersTheMaximumToWhatTheBalanceBuys(t *testing.T) {
	g := newGatewayOn(t, priced(5000), writesTheMaximum(func() {}), byModel, hardLimit)
	if got := g.post(chatPath, hiLarge); got.status != 200 {
		t.Fatalf("got %+v", got)
	}
	g.charged()
	used := g.statement().Meters["USD"].Used
	if used < 4950 || used > 5000 {
		t.Errorf("%d of 5,000 millionths were used", used)
	}
	got := g.post(chatPath, hiLarge)
	if left := fmt.Sprintf("0.%06d", 5000-used); got.status != 402 || !strings.Contains(got.body, strings.TrimRight(left, "0")+" USD left") {
		t.Errorf("with %s left, got %+v", left, got)
	}
}

func TestOneBalanceHoldsWhenRequestsForTwoModelsRace(t *testing.T) {
	const clients, balance = 20, 25_000
	var decided, ended sync.WaitGroup
	decided.Add(clients)
	g := newGatewayOn(t, priced(balance), writesTheMaximum(func() {
		decided.Done()
		decided.Wait()
	}), byModel, hardLimit)
	for i := range clients {
		ended.Go(func() {
			if g.post(chatPath, strings.Replace(hiLarge, "large", []string{"large", "llama3.2:3b"}[i%2], 1)).status != 200 {
				decided.Done()
			}
		})
	}
	ended.Wait()
	if used := g.statement().Meters["USD"].Used; used < 10_000 || used > balance {
		t.Errorf("%d of %d millionths were used", used, balance)
	}
}

func TestAMeterBesideTheModelsLimitsAllTokens(t *testing.T) {
	tier := priced(apikey.Money)
	tier.Limits.Named = map[string]apikey.Quota{"tokens": {PerMinute: 500}}
	g := newGatewayOn(t, tier, writesTheMaximum(func() {}), hardLimit, func(cfg *openaiproxy.Config) { cfg.ByModel = true })
	first := g.post(chatPath, hiLarge)
	g.charged()
	second := g.post(chatPath, hiLarge)
	if output := g.statement().Meters["large/output"].Used; first.status != 200 || output < 450 || output > 490 || second.status != 429 {
		t.Errorf("got %+v, then %+v, and %d tokens of output", first, second, output)
	}
}

// pricedAnswer is a real answer's usage, with list prices and the cost that an
// independent calculator gives.
type pricedAnswer struct {
	API, Model string
	PerMillion map[string]*big.Rat
	Usage      json.RawMessage
	Cost       *big.Rat
}

func readPricedAnswers(t *testing.T) (answers []pricedAnswer) {
	file, err := os.Open(filepath.Join("..", "..", "shared", "testdata", "llm", "priced.jsonl.gz"))
	if errors.Is(err, fs.ErrNotExist) {
		t.Skip("the real answers are not beside the checkout")
	}
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close() //nolint:errcheck // It was only read.
	lines, err := gzip.NewReader(file)
	for decoder := json.NewDecoder(lines); err == nil; {
		var answer pricedAnswer
		if err = decoder.Decode(&answer); err == nil {
			answers = append(answers, answer)
		}
	}
	if !errors.Is(err, io.EOF) {
		t.Fatal(err)
	}
	return answers
}

func TestRealAnswersCostWhatAnIndependentCalculatorSays(t *testing.T) {
	answers := readPricedAnswers(t)
	millionths := func(dollars *big.Rat) *big.Rat { return new(big.Rat).Mul(dollars, big.NewRat(apikey.Money, 1)) }
	tier := priced(1000 * apikey.Money)
	want := map[string]*big.Rat{}
	for _, answer := range answers {
		for part, price := range answer.PerMillion {
			tier.Rates[answer.Model+"/"+part] = perMillion(millionths(price).Num().Int64())
		}
		if want[answer.Model] == nil {
			want[answer.Model] = new(big.Rat)
		}
		want[answer.Model].Add(want[answer.Model], millionths(answer.Cost))
	}
	if len(answers) != 327 || len(want) != 26 {
		t.Fatalf("read %d answers of %d models", len(answers), len(want))
	}

	next := make(chan json.RawMessage, 1)
	g := newGatewayOn(t, tier, func(w http.ResponseWriter, r *http.Request) {
		usage := `"usage":` + string(<-next)
		switch body, _ := io.ReadAll(r.Body); {
		case !strings.Contains(string(body), `"stream":true`):
			sendJSON(w, `{`+usage+`}`)
		case strings.HasSuffix(r.URL.Path, "/responses"):
			sendEvents(w, responseEvent("completed", `"response":{`+usage+`}`))
		default:
			sendEvents(w, word+finish+event(`{"choices":[],`+usage+`}`)+done)
		}
	}, byModel)
	for i, answer := range answers {
		path := chatPath
		if answer.API == "responses" {
			path = responsesPath
		}
		next <- answer.Usage
		w := httptest.NewRecorder()
		g.serve(w, g.request(path, fmt.Sprintf(`{"model":%q,"stream":%t}`, answer.Model, i%2 == 0)))
		if w.Code != 200 {
			t.Fatalf("%s: got %d %s", answer.Model, w.Code, w.Body)
		}
	}

	got := map[string]int64{}
	lines := map[string]int64{}
	statement := g.statement()
	for _, charge := range statement.Charges {
		model, _, _ := strings.Cut(charge.Meter, "/")
		got[model] += charge.Amount
		lines[model]++
	}
	for model, cost := range want {
		// Each line is rounded once, to the nearest millionth.
		off := new(big.Rat).Sub(big.NewRat(got[model], 1), cost)
		if off.Abs(off).Cmp(big.NewRat(lines[model], 2)) > 0 {
			t.Errorf("%s: charged %d millionths in %d lines, want %s", model, got[model], lines[model], cost.FloatString(3))
		}
	}
	t.Logf("%d millionths in all", statement.Meters["USD"].Used)
}
