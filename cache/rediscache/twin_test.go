package rediscache

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey/internal/counter"
	"github.com/apikey/apikey/internal/testserver"
)

// The rule is written once in Go and once in Lua. This gives both the same histories.
func TestTheScriptAgreesWithTheRuleInGo(t *testing.T) {
	t.Parallel()
	client := redis.NewClient(&redis.Options{Addr: testserver.NewRedis(t, testserver.RedisOptions{}).Addr()})
	t.Cleanup(func() { _ = client.Close() })

	// The script then takes the server's clock from its arguments, as it does without TIME.
	hash, err := client.ScriptLoad(t.Context(), strings.Replace(source, "redis.pcall('TIME')", "{err = 'no'}", 1)).Result()
	if err != nil {
		t.Fatal(err)
	}
	outcomes := map[counter.Outcome]int{}
	for seed := range uint64(testserver.Size(12, 300)) {
		h := newHistory(seed)
		shared := new(counter.Shared)
		for step := range 250 {
			if h.IntN(100) == 0 {
				shared = new(counter.Shared)
				client.Del(t.Context(), defaults.key(h.subject))
			}
			n, x := h.next()
			want := shared.Apply(n.name, x, h.clock, defaults.lease.Microseconds())

			exchanges, got := []*counter.Exchange{x}, make([]counter.Reply, 1)
			cmd := newScript(client, &defaults, n.name).command(t.Context(), new(writer), "evalsha", hash, exchanges)
			binary.LittleEndian.PutUint64(cmd.Args()[4].([]byte), math.Float64bits(float64(h.clock)))
			_ = client.Process(t.Context(), cmd) // parse reads the error
			parse(cmd, exchanges, got)
			if !reflect.DeepEqual(got[0], want) {
				t.Fatalf("seed %d, step %d: %+v\n Lua %+v\n  Go %+v", seed, step, x, got[0], want)
			}
			outcomes[want.Outcome]++
			n.hear(h, x, &want)
		}
	}
	for outcome := counter.Lost; outcome <= counter.Reserved; outcome++ {
		if outcomes[outcome] == 0 {
			t.Errorf("no history has the outcome %d", outcome)
		}
	}
}

// history makes up the exchanges of three nodes, whose clocks wander.
type history struct {
	*rand.Rand
	subject    string
	clock, now int64 // the server's, and the nodes'
	nodes      [3]storyNode
}

type storyNode struct {
	name                  string
	seq, confirmed, epoch int64
	lost                  bool
	unanswered            *counter.Exchange
}

func newHistory(seed uint64) *history {
	start := time.Date(2027, time.March, 10, 10, 30, 0, 0, time.UTC).UnixMicro()
	h := &history{Rand: rand.New(rand.NewPCG(seed, 0)), subject: fmt.Sprint("history", seed), clock: start, now: start}
	for i := range h.nodes {
		h.nodes[i].name = fmt.Sprint("node", i)
	}
	return h
}

func pick[T any](h *history, choices ...T) T { return choices[h.IntN(len(choices))] }

func (h *history) oneIn(n int) bool { return h.IntN(n) == 0 }

const second = int64(time.Second / time.Microsecond)

func (h *history) next() (*storyNode, *counter.Exchange) {
	passed := pick(h, 0, 1000, second/10, second/3, second, 4*second)
	h.clock += passed
	h.now += passed
	if h.oneIn(25) {
		h.now += pick(h, -second, -60*second, -600*second, 60*second, 600*second)
	}
	n := &h.nodes[h.IntN(len(h.nodes))]
	if n.unanswered != nil {
		return n, n.unanswered
	}

	n.seq++
	x := &counter.Exchange{
		Subject: h.subject, Seq: n.seq, Confirmed: n.confirmed, Epoch: n.epoch, Rebuilds: n.lost,
		Age: pick(h, 0, 0, second, 20*second), Forward: h.oneIn(10), Reserves: h.oneIn(2),
	}
	if !h.oneIn(4) {
		x.Now = h.now
		x.Until = (h.now/(10*second) + 1) * 10 * second
	}
	for i, kind := range []counter.Kind{counter.Use, counter.Use, counter.Hold, counter.Slot, counter.Token} {
		if !h.oneIn(4) {
			x.Items = append(x.Items, h.item(fmt.Sprint("counter", i), kind, x.Now != 0))
		}
	}
	return n, x
}

func (h *history) item(name string, kind counter.Kind, draws bool) counter.Item {
	item := counter.Item{Name: name, Stored: kind.Stored(), Reports: h.oneIn(2), Draws: draws}
	span := func(at int64) int64 {
		if !kind.Stored() {
			return 0
		}
		return at / (10 * second)
	}
	var rate float64
	if kind == counter.Token {
		rate = pick(h, 0.3, 2, 50)
		item.Fills = h.oneIn(20)
	}
	earlier := h.now - pick(h, 0, 0, second/2, 12*second)
	if item.Reports {
		item.Report = counter.Report{Span: span(earlier), At: earlier, Rate: rate, Seen: pick[int64](h, 0, 0, 30)}
		if kind != counter.Slot {
			item.Report.Spent = pick[int64](h, -3, 0, 1, 4)
		}
		if kind.Holds() {
			item.Report.Held = pick[int64](h, 0, 0, 2)
		}
	}
	if item.Stored && h.oneIn(3) {
		item.Floors = true
		item.Floor = counter.Floor{Span: span(earlier), At: earlier, Used: pick[int64](h, 0, 5, 25, counter.MaxCount/2) >> pick(h, 0, 50)}
	}
	item.Draw = counter.Draw{
		Name: name, Kind: kind, Observe: h.oneIn(8), Several: h.oneIn(4), Span: span(h.now), Rate: rate,
		Limit: pick[int64](h, 0, 6, 40, 40, 1000, 1000, 1000, counter.MaxCount), Amount: pick[int64](h, 0, 1, 1, 3),
	}
	if kind == counter.Token {
		item.Draw.CoolOff = pick(h, 0, 0, second)
	}
	item.Spare = pick[int64](h, 0, 2, 5)
	item.Margin = pick[int64](h, 0, 0, 10)
	return item
}

// hear has the node learn from a reply, unless that is lost on the way.
func (n *storyNode) hear(h *history, x *counter.Exchange, reply *counter.Reply) {
	n.unanswered = nil
	switch {
	case h.oneIn(10):
		n.unanswered = x
	case reply.Outcome == counter.Lost:
		n.lost = true
	case reply.Outcome >= counter.Reported:
		n.confirmed = x.Seq
		n.epoch = reply.Epoch
		n.lost = false
	}
}
