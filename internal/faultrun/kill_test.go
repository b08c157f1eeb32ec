//go:build unix

package faultrun

import (
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/internal/testserver"
)

var kills = flag.Int("kills", 20, "durable nodes that the kill run kills on each store, beside a tenth as many with the defaults")

const (
	buyersPerLife = 6
	storedWithin  = 500 * time.Millisecond
)

// spending is one call of Spend that a client has asked for.
type spending struct {
	units int64
	seen  time.Time // when the client had that part of the answer; zero if it never did
	whole bool      // the client had the whole answer
}

// buyer is a client with a key of its own. It sends one request at a time, so what is
// billed to its key must be the sum of its first so many spendings.
type buyer struct {
	key       *apikey.IssuedKey
	spendings []spending
	answers   map[string]int // the whole ones, by protocol and shape
}

// life is one node from its start to its kill, with an account of its own.
type life struct {
	userID  string
	durable bool
	buyers  [buyersPerLife]buyer
	killed  time.Time
}

func TestKillRun(t *testing.T) {
	testserver.Slow(t)
	t.Run("sqlite", func(t *testing.T) { killRun(t, filepath.Join(t.TempDir(), "keys.db")) })
	t.Run("postgres", func(t *testing.T) { killRun(t, testserver.Database(t)) })
}

func killRun(t *testing.T, dsn string) {
	ctx := t.Context()
	store, err := openStore(ctx, dsn)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = store.Close() }()
	books, err := apikey.New(ctx, apikey.Config{Store: store, Cache: memory.New(), Tiers: tiers(), Disable: apikey.Switches{Maintenance: true}})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = books.Close(ctx) }()

	lives := make([]life, *kills+*kills/10)
	for i := range lives {
		l := &lives[i]
		l.userID = fmt.Sprint("life-", i)
		l.durable = i%11 != 0
		l.subscribe(t, books)
		l.live(t, dsn, rand.New(rand.NewPCG(*seed, uint64(i))))
	}
	judgeLives(t, books, lives) // while the last units are in the journal
	if err := books.Maintain(ctx); err != nil {
		t.Fatal(err)
	}
	t.Log(judgeLives(t, books, lives))
}

func (l *life) subscribe(t *testing.T, books *apikey.Service) {
	_, err := books.SetAccount(t.Context(), l.userID, apikey.AccountRequest{Tier: overageTier})
	for i := 0; i < len(l.buyers) && err == nil; i++ {
		l.buyers[i].key, err = books.CreateKey(t.Context(), l.userID, apikey.CreateRequest{
			Name: "Kill run", Environment: apikey.Live, Permissions: []apikey.Permission{"work"},
		})
	}
	if err != nil {
		t.Fatal(err)
	}
}

// live starts a node, and kills it at a random moment after its first whole answer.
func (l *life) live(t *testing.T, dsn string, random *rand.Rand) {
	node := startProcess(t, nodeConfig{DSN: dsn, Seller: &sellerConfig{Durable: l.durable}})
	answered := make(chan struct{}, 1)
	var buyers sync.WaitGroup
	for i := range l.buyers {
		b := &l.buyers[i]
		b.answers = map[string]int{}
		own := rand.New(rand.NewPCG(random.Uint64(), 0))
		transport := &http.Transport{Protocols: new(http.Protocols)}
		transport.Protocols.SetHTTP1(i%2 == 0)
		transport.Protocols.SetUnencryptedHTTP2(i%2 == 1)
		choices := shapes[:len(shapes)-1]
		if i == 0 {
			choices = shapes[len(shapes)-1:] // the long stream
		}
		buyers.Go(func() {
			defer transport.CloseIdleConnections()
			for b.buy(t, transport, node.url, choices[own.IntN(len(choices))], 1+own.Int64N(1e9)) {
				select {
				case answered <- struct{}{}:
				default:
				}
			}
		})
	}
	select {
	case <-answered:
	case <-time.After(patience):
		t.Error("a node gave no whole answer")
	}
	lifetime := time.Duration(random.IntN(150_000)) * time.Microsecond
	if !l.durable {
		lifetime = 2*storedWithin + 3*lifetime
	}
	time.Sleep(lifetime)
	l.killed = time.Now()
	node.end(t, syscall.SIGKILL)
	buyers.Wait()
}

// buy makes one request, and reports whether the answer was whole.
func (b *buyer) buy(t *testing.T, transport *http.Transport, url string, s shape, units int64) bool {
	first := len(b.spendings)
	for range s.parts {
		b.spendings = append(b.spendings, spending{units: units})
	}
	parts := b.spendings[first:]
	req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, fmt.Sprintf("%s/%s?%d", url, s.name, units), nil)
	req.Header.Set("X-API-Key", b.key.Secret)
	res, err := transport.RoundTrip(req)
	if err != nil {
		return false
	}
	defer func() { _ = res.Body.Close() }()
	if res.StatusCode != s.status {
		t.Errorf("%s got %s", s.name, res.Status)
		return false
	}
	for i := range parts {
		if _, err := io.ReadFull(res.Body, make([]byte, s.size)); err != nil {
			return false
		}
		parts[i].seen = time.Now()
	}

	// Only a stream's client has to wait for the end to know that it has everything.
	_, err = io.Copy(io.Discard, res.Body)
	if err != nil && s.isStream() {
		return false
	}
	for i := range parts {
		parts[i].whole = true
	}
	b.answers[res.Proto+" "+s.name]++
	return err == nil
}

// judgeLives compares each key's billed units with its buyer's record, and sums up.
func judgeLives(t *testing.T, books *apikey.Service, lives []life) string {
	var oldestLost time.Duration
	answers := map[string]int{}
	var durableAnswers int
	for i := range lives {
		l := &lives[i]
		statement, err := books.Statement(t.Context(), l.userID, l.killed)
		if err != nil {
			t.Fatal(err)
		}
		billed := map[string]int64{}
		for _, part := range statement.Meters[meter].Keys {
			billed[part.KeyID] = part.Units
		}
		for _, b := range l.buyers {
			oldestLost = max(oldestLost, l.judge(t, b.spendings, billed[b.key.ID]))
			for kind, n := range b.answers {
				if l.durable {
					answers[kind] += n
					durableAnswers += n
				}
			}
		}
	}
	if want := 2 * (len(shapes) - 1); len(answers) < want {
		t.Errorf("durable nodes gave only these of %d kinds of answer: %v", want, answers)
	}
	return fmt.Sprintf("%d kills, %d whole answers from durable nodes; the oldest unit that any kill lost was %v old",
		len(lives), durableAnswers, oldestLost.Round(time.Millisecond))
}

// judge checks one key, and returns the age at the kill of its oldest spending that was lost.
func (l *life) judge(t *testing.T, spendings []spending, billed int64) (age time.Duration) {
	for len(spendings) > 0 && billed > 0 {
		billed -= spendings[0].units
		spendings = spendings[1:]
	}
	if billed != 0 {
		t.Errorf("%s: the units billed are off by %d from any that the client asked for", l.userID, billed)
	}
	if len(spendings) == 0 || spendings[0].seen.IsZero() {
		return 0
	}
	lost := spendings[0]
	age = l.killed.Sub(lost.seen)
	if lost.whole && l.durable {
		t.Errorf("%s: a whole answer was not billed", l.userID)
	}
	if age > storedWithin {
		t.Errorf("%s: units were lost that had been spent %v before the kill", l.userID, age)
	}
	return age
}
