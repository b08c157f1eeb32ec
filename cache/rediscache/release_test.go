package rediscache_test

import (
	"crypto/rand"
	_ "embed"
	"encoding/binary"
	"math"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey/cache"
)

// releasedScript is the script of the first release, byte for byte. Never edit it.
//
//go:embed testdata/v1.lua
var releasedScript string

// releasedNode makes exchanges for the subject "key" as the first release does,
// with its script. All its charges must lie in the hour of start, and have the
// quota "ai" beside the main one.
type releasedNode struct {
	fleet *fleet
	id    string

	seq, epoch         float64
	spent, named, held float64
	want               float64 // the reservation to ask for
	reserved           float64
}

func (f *fleet) releasedNode() *releasedNode { return &releasedNode{fleet: f, id: rand.Text()[:12]} }

func doubles(to []byte, values ...float64) []byte {
	for _, v := range values {
		to = binary.LittleEndian.AppendUint64(to, math.Float64bits(v))
	}
	return to
}

// exchange reports the node's totals, which returns its reservation, and asks
// about the charges. It returns a letter for the verdict on each.
func (o *releasedNode) exchange(charges ...cache.Charge) string {
	const session = 1
	hour := float64(start.Unix() / 3600)
	seeded := o.epoch == 0
	var emptySeed []byte
	if seeded {
		emptySeed = make([]byte, 120)
	}
	header := append(doubles(nil, 10e6, 3600e6, 32*86400), o.id+"apikey:v1:recalls"...)
	request := doubles(nil, o.seq+1, session, o.epoch, o.seq, 0, 0, o.held, o.want, 0,
		float64(len(emptySeed)/120), 1, float64(len(charges)), o.spent, o.spent, o.spent, o.spent, o.spent, hour)
	request = append(request, emptySeed...)
	request = append(doubles(request, o.named, o.named, o.named, o.named, hour, 2), "ai"...)
	request = append(request, emptySeed...)
	for _, c := range charges {
		request = doubles(request, float64(c.Now.UnixMicro()), 1, 0, float64(c.Concurrent), float64(c.Bucket.Capacity), 0, c.Bucket.Rate,
			0, 0, float64(c.Quotas[0].Limits[cache.Month]), 0, 1, 0, 0, float64(c.Quotas[1].Limits[cache.Month]), 0, 1)
	}

	replies, err := redis.NewScript(releasedScript).Run(o.fleet.Context(), o.fleet.admin, []string{"apikey:v1:{key}"}, header, request).StringSlice()
	if err != nil {
		o.fleet.Errorf("the released script: %v", err)
		return ""
	}
	reply := []byte(replies[0])
	o.seq++
	o.reserved = math.Float64frombits(binary.LittleEndian.Uint64(reply))
	o.epoch = math.Float64frombits(binary.LittleEndian.Uint64(reply[16:]))
	verdicts := string(reply[len(reply)-len(charges):])
	for i, verdict := range verdicts {
		if verdict == 'f' {
			o.spent++
			o.named++
			o.held += float64(min(1, charges[i].Concurrent))
		}
	}
	return verdicts
}

func withAI(c cache.Charge, limit int64) cache.Charge {
	c.Quotas = append(c.Quotas[:1:1], cache.Quota{Name: "ai", Limits: cache.Amounts{cache.Month: limit}})
	return c
}

func TestKeyOfFirstReleaseOpensWhole(t *testing.T) {
	f, c := parallelFleet(t), withAI(limited(10), 10)
	c.Bucket, c.Concurrent = cache.Bucket{Capacity: 8, Rate: 1}, 5
	equal(f, "verdicts", f.releasedNode().exchange(c, c, c), "fff")

	d := f.node(f.server.Addr()).read(c)
	equal(f, "use", d.Used[0], cache.SpendAt(start, 3))
	equal(f, "named use", d.Used[1], cache.SpendAt(start, 3))
	equal(f, "tokens", d.WholeTokens(), 5)
	equal(f, "in flight", d.InFlight, 3)
	equal(f, "restores", f.store.Restores(), 0)
}

func TestLimitsAreExactBesideFirstRelease(t *testing.T) {
	t.Parallel()
	const limit = 300
	bucket := withAI(limited(0), 0)
	bucket.Bucket = cache.Bucket{Capacity: limit, Rate: 1}
	for name, c := range map[string]cache.Charge{"quota": withAI(limited(limit), 0), "named": withAI(limited(0), limit), "bucket": bucket} {
		t.Run(name, func(t *testing.T) {
			f := parallelFleet(t)
			old, nodes := f.releasedNode(), f.nodes(2)
			c.SwitchClocks = true
			old.exchange(c)
			var group sync.WaitGroup
			group.Go(func() {
				for range limit {
					old.exchange(c)
				}
			})
			var admitted int64
			for range limit / 2 {
				admitted += f.flood(nodes, c, 2)
			}
			group.Wait()
			equal(f, "requests admitted", admitted+int64(old.spent), limit)
			equal(f, "use", nodes[0].used(c), limit)
		})
	}
}

func TestReservationsAreRespectedAcrossReleases(t *testing.T) {
	f, c := parallelFleet(t), limited(10_000)
	old, n := f.releasedNode(), f.node(f.server.Addr())
	old.want = 100
	old.exchange(withAI(c, 0))
	equal(f, "use with a reservation out", n.used(c), 101)
	old.want = 0
	old.exchange()
	equal(f, "use once it is back", n.used(c), 1)

	// The released node lacks only what the new one has reserved.
	n.expect(c, 50, 50)
	f.eventually("the released node to get the last of the quota", func() bool {
		return old.exchange(withAI(limited(52), 0)) == "f"
	})
	equal(f, "the next verdict", old.exchange(withAI(limited(52), 0)), "r")
}

// The first release knows nothing of slots that are reserved by themselves, and
// must call them back all the same.
func TestFirstReleaseCallsBackReservedSlot(t *testing.T) {
	f, c := parallelFleet(t), limited(0)
	c.Concurrent = 5
	n, named := f.node(f.server.Addr(), leaseForEver), withAI(c, 0)
	f.eventually("a call for the slot before it goes back by itself", func() bool {
		f.must(n.Forget(t.Context(), c.Subject))
		old := f.releasedNode()
		n.expect(c, 1, 1)
		verdicts := old.exchange(named, named, named, named, named)
		if verdicts == "fffff" {
			return false
		}
		equal(f, "verdicts", verdicts, "ffffc")
		for end := time.Now().Add(patience); old.exchange(named) != "f"; time.Sleep(time.Millisecond) {
			equal(f, "in time", time.Now().Before(end), true)
		}
		return true
	})
}
