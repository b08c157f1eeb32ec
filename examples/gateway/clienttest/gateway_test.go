//go:build unix

package clienttest

import (
	"bufio"
	"errors"
	"io"
	"net/http"
	"net/http/cookiejar"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/openai/openai-go/v3"
	"github.com/openai/openai-go/v3/option"
	"github.com/openai/openai-go/v3/responses"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/openaiproxy"
	"github.com/apikey/apikey/store/sqlite"
)

func TestGateway(t *testing.T) {
	program := filepath.Join(t.TempDir(), "gateway")
	if out, err := exec.CommandContext(t.Context(), "go", "build", "-C", "..", "-o", program).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	for name, test := range map[string]func(*testing.T, string){
		"the statement is what the client saw": testStatement,
		"responses and models":                 testResponses,
		"two models share one balance":         testBalance,
		"a client hangs up":                    testHangUp,
		"the upstream is given by a flag":      testUpstreamFlag,
		"a restart keeps the key":              testRestart,
	} {
		t.Run(name, func(t *testing.T) { test(t, program) })
	}
}

func testStatement(t *testing.T, program string) {
	g := start(t, program)
	chat := g.chat(g.key)
	var seen int64

	answer, err := chat.New(t.Context(), ask("Hello there"))
	if err != nil || answer.Choices[0].Message.Content != "You said: Hello there" || answer.Usage.TotalTokens != 6 {
		t.Fatalf("got %+v, %v", answer, err)
	}
	seen += answer.Usage.TotalTokens

	params := ask("One word at a time")
	params.StreamOptions.IncludeUsage = openai.Bool(true)
	stream := chat.NewStreaming(t.Context(), params)
	var streamed openai.ChatCompletionAccumulator
	for stream.Next() {
		streamed.AddChunk(stream.Current())
	}
	if stream.Err() != nil || streamed.Choices[0].Message.Content != "You said: One word at a time" || streamed.Usage.TotalTokens != 12 {
		t.Fatalf("got %+v, %v", streamed.ChatCompletion, stream.Err())
	}
	seen += streamed.Usage.TotalTokens

	// This repeats a request until it is refused.
	exhaust := func(params openai.ChatCompletionNewParams) error {
		for range 100 {
			answer, err := chat.New(t.Context(), params)
			if err != nil {
				return err
			}
			seen += answer.Usage.TotalTokens
		}
		return nil
	}
	limited := wantRefusal(t, exhaust(ask("Hi")), 429, "rate_limit_error", "rate_limited")
	if limited.Response.Header.Get("Retry-After") == "" {
		t.Errorf("no Retry-After in %v", limited.Response.Header)
	}

	// Left to itself, the client waits for as long as it is told, and succeeds.
	answer, err = chat.New(t.Context(), ask("Hi"), option.WithMaxRetries(2))
	if err != nil {
		t.Fatal(err)
	}
	seen += answer.Usage.TotalTokens

	_ = wantRefusal(t, g.chat("guess").NewStreaming(t.Context(), ask("Hi")).Err(), 401, "authentication_error", "malformed_key")
	if page := g.customersPage(); !strings.Contains(page, "Chat app") {
		t.Errorf("the customer's page does not show the key:\n%s", page)
	}
	if billed := g.billed(); billed != seen {
		t.Errorf("the statement has %d tokens, and the client saw %d", billed, seen)
	}
}

func testResponses(t *testing.T, program string) {
	g := start(t, program)
	client := g.client(g.key)
	models, err := client.Models.List(t.Context())
	if err != nil || len(models.Data) != 2 || models.Data[0].ID != "large" {
		t.Fatalf("got %+v, %v", models, err)
	}

	var raw *http.Response
	answer, err := client.Responses.New(t.Context(), prompt("Hello there"), option.WithResponseInto(&raw))
	if err != nil || answer.OutputText() != "You said: Hello there" || raw.Header.Get(openaiproxy.ChargedHeader) != "6" {
		t.Fatalf("got %+v, %v", answer, err)
	}

	stream := client.Responses.NewStreaming(t.Context(), prompt("One word at a time"))
	var text string
	var last responses.ResponseStreamEventUnion
	for stream.Next() {
		last = stream.Current()
		text += last.Delta
	}
	if stream.Err() != nil || text != "You said: One word at a time" || last.Response.Usage.TotalTokens != 12 {
		t.Fatalf("got %q, then %s and %v", text, last.RawJSON(), stream.Err())
	}

	continued := prompt("And then?")
	continued.PreviousResponseID = openai.String(answer.ID)
	_, err = client.Responses.New(t.Context(), continued)
	if refusal := wantRefusal(t, err, 400, "invalid_request_error", "unsupported_parameter"); refusal.Param != "previous_response_id" {
		t.Errorf("got %s", refusal.RawJSON())
	}
	if billed := g.billed(); billed != 6+12 {
		t.Errorf("billed %d tokens", billed)
	}
}

func testBalance(t *testing.T, program string) {
	g := start(t, program)
	client := g.client(g.key)
	// Each request has 1,000 tokens of input and 16 of output. It holds a token for each byte.
	text := strings.Repeat("a ", 1000)
	chat := func(model string) error {
		params := ask(text)
		params.Model = model
		params.MaxCompletionTokens = openai.Int(16)
		return drain(client.Chat.Completions.NewStreaming(t.Context(), params))
	}
	respond := func(model string) error {
		params := prompt(text)
		params.Model = model
		params.MaxOutputTokens = openai.Int(16)
		return drain(client.Responses.NewStreaming(t.Context(), params))
	}
	for range 3 { // of 0.00266 each
		if err := errors.Join(chat("large"), respond("large")); err != nil {
			t.Fatal(err)
		}
	}
	for _, err := range []error{chat("large"), respond("large")} {
		if refusal := wantRefusal(t, err, 402, "insufficient_quota", "allowance_spent"); !strings.Contains(refusal.Message, "0.00404 USD left") {
			t.Errorf("got %s", refusal.Message)
		}
	}
	if err := chat("small"); err != nil {
		t.Fatal(err)
	}

	// The page is as of the last flush.
	missing := func() []string {
		page := g.customersPage()
		shown := []string{"large/input", "$0.015", "large/output", "$0.00096", "small/input", "$0.00015", "small/output"}
		return slices.DeleteFunc(shown, func(text string) bool { return strings.Contains(page, text) })
	}
	for deadline := time.Now().Add(20 * time.Second); len(missing()) > 0; time.Sleep(100 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("the customer's page lacks %q:\n%s", missing(), g.customersPage())
		}
	}
	if money := g.statement().Meters["USD"]; money.FromCredit != 6*2660+150+10 || money.Overage != 0 {
		t.Errorf("the statement has %+v", money)
	}
}

func testHangUp(t *testing.T, program string) {
	const prompt, read, whole = 501, 3, 502 // the estimate counts the role too
	g := start(t, program)
	stream := g.chat(g.key).NewStreaming(t.Context(), ask(strings.Repeat("the ", 500)))
	for range 1 + read { // the first event has only the role
		if !stream.Next() {
			t.Fatal(stream.Err())
		}
	}
	_ = stream.Close()
	// More words may have been sent by the time that the gateway noticed.
	if billed := g.billed(); billed < prompt+read || billed > prompt+whole/5 {
		t.Errorf("billed %d tokens", billed)
	}
}

// testUpstreamFlag puts one gateway in front of another, which stands for a real
// upstream in that it wants a key.
func testUpstreamFlag(t *testing.T, program string) {
	upstream := start(t, program)
	t.Setenv("UPSTREAM_API_KEY", upstream.key)
	g := start(t, program, "-upstream", upstream.baseURL)

	stream := g.chat(g.key).NewStreaming(t.Context(), ask("Hello there"))
	for stream.Next() {
		if len(stream.Current().Choices) == 0 {
			t.Error("a client that did not ask for the usage got an event without choices")
		}
	}
	if sold, bought := g.billed(), upstream.billed(); stream.Err() != nil || sold != 6 || bought != 6 {
		t.Errorf("sold %d tokens and bought %d: %v", sold, bought, stream.Err())
	}
}

func testRestart(t *testing.T, program string) {
	first := start(t, program)
	if _, err := first.chat(first.key).New(t.Context(), ask("Hello there")); err != nil {
		t.Fatal(err)
	}
	first.stop()
	second := start(t, program, "-db", first.database)
	if _, err := second.chat(first.key).New(t.Context(), ask("Hello there")); err != nil {
		t.Fatal(err)
	}
	second.stop()
	if billed := first.billed(); billed != 12 || second.key != "$KEY" {
		t.Errorf("billed %d tokens, and printed the key %q", billed, second.key)
	}
}

func ask(text string) openai.ChatCompletionNewParams {
	return openai.ChatCompletionNewParams{Model: "large", Messages: []openai.ChatCompletionMessageParamUnion{openai.UserMessage(text)}}
}

func prompt(text string) responses.ResponseNewParams {
	return responses.ResponseNewParams{Model: "large", Input: responses.ResponseNewParamsInputUnion{OfString: openai.String(text)}}
}

func wantRefusal(t *testing.T, err error, status int, errorType, code string) *openai.Error {
	t.Helper()
	refusal, ok := errors.AsType[*openai.Error](err)
	if !ok {
		t.Fatalf("got %v, want a %d", err, status)
	}
	if refusal.StatusCode != status || refusal.Type != errorType || refusal.Code != code || refusal.Message == "" {
		t.Fatalf("got %d %s, want %d %s %s", refusal.StatusCode, refusal.RawJSON(), status, errorType, code)
	}
	return refusal
}

// gateway is the running program, and what it printed.
type gateway struct {
	t                  *testing.T
	baseURL, key, page string
	database           string
	stop               func() // as Ctrl-C does
}

func start(t *testing.T, program string, flags ...string) *gateway {
	g := &gateway{t: t, database: filepath.Join(t.TempDir(), "gateway.db")}
	cmd := exec.Command(program, append([]string{"-addr", "127.0.0.1:0", "-db", g.database}, flags...)...)
	cmd.Stderr = t.Output()
	out, err := cmd.StdoutPipe()
	if err != nil {
		t.Fatal(err)
	}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	g.stop = sync.OnceFunc(func() {
		if err := errors.Join(cmd.Process.Signal(os.Interrupt), cmd.Wait()); err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(g.stop)

	printed := map[string]*string{"Base URL": &g.baseURL, "Key": &g.key, "The customer's page": &g.page}
	for lines := bufio.NewScanner(out); g.page == "" && lines.Scan(); {
		if label, value, _ := strings.Cut(lines.Text(), ": "); printed[label] != nil {
			*printed[label] = strings.TrimSpace(value)
		}
	}
	if g.baseURL == "" || g.page == "" {
		t.Fatal("the gateway did not start")
	}
	return g
}

func (g *gateway) client(key string) *openai.Client {
	client := openai.NewClient(option.WithBaseURL(g.baseURL), option.WithAPIKey(key), option.WithMaxRetries(0))
	return &client
}

func (g *gateway) chat(key string) *openai.ChatCompletionService {
	return &g.client(key).Chat.Completions
}

func (g *gateway) customersPage() string {
	jar, _ := cookiejar.New(nil)
	res, err := (&http.Client{Jar: jar}).Get(g.page)
	if err != nil {
		g.t.Fatal(err)
	}
	defer res.Body.Close() //nolint:errcheck // It was only read.
	page, _ := io.ReadAll(res.Body)
	return string(page)
}

// billed returns the tokens of the gateway's statement.
func (g *gateway) billed() (tokens int64) {
	for _, charge := range g.statement().Charges {
		tokens += charge.Units
	}
	return tokens
}

// statement stops the gateway, and reads the statement from its database.
func (g *gateway) statement() *apikey.Statement {
	g.stop()
	store, err := sqlite.Open(g.t.Context(), g.database)
	if err != nil {
		g.t.Fatal(err)
	}
	g.t.Cleanup(func() { _ = store.Close() })
	svc := apikeytest.New(g.t, func(cfg *apikey.Config) {
		cfg.Store = store
		cfg.Clock = apikeytest.NewClock(time.Now())
	})
	statement, err := svc.Statement(g.t.Context(), "acme", svc.Now())
	if err != nil {
		g.t.Fatal(err)
	}
	return statement
}
