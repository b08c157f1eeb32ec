package ledger

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"testing"
	"time"

	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/internal/window"
	"github.com/apikey/apikey/store"
)

var noon = time.Date(2030, time.January, 15, 12, 0, 0, 0, time.UTC)

// books is a store of one key's usage, in memory.
type books struct {
	totals  store.Totals
	buckets map[store.BucketID]store.Bucket
}

func newLedger() *Ledger {
	return New(Config{Logger: slog.New(slog.DiscardHandler), Now: func() time.Time { return noon }, LogBuffer: 10})
}

// flush merges the key's tally into b, as a flush does.
func (b *books) flush(l *Ledger, key *Key) {
	t, ok := l.tallies.LoadAndDelete(tallyID{keyID: key.KeyID})
	if !ok {
		return
	}
	t.take()
	write, _ := l.merge(map[string]*update{key.KeyID: l.prepare(t)}, []store.Totals{b.totals}, b.list())
	b.totals = write.Totals[0]
	for _, bucket := range write.Buckets {
		b.buckets[bucket.BucketID] = bucket
	}
}

func (b *books) list() (buckets []store.Bucket) {
	for _, bucket := range b.buckets {
		buckets = append(buckets, bucket)
	}
	return buckets
}

func sum(buckets []store.Bucket) (counts store.Counts) {
	for i := range buckets {
		counts.Add(buckets[i].Counts)
	}
	return counts
}

func TestTotalsAreExactWheneverFlushesCome(t *testing.T) {
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 0))
		l, key, stripe := newLedger(), &Key{KeyID: "key"}, new(Stripe)
		b := books{totals: store.Totals{KeyID: "key"}, buckets: map[store.BucketID]store.Bucket{}}
		var want store.Counts
		var spent window.Count
		for range 100 {
			r := Record{
				Time: noon.Add(-time.Duration(random.IntN(3000)) * time.Minute), Status: 200 + 300*random.IntN(2),
				Route: fmt.Sprint("/", random.IntN(20)), Addr: netip.AddrFrom4([4]byte{192, 0, 2, byte(random.IntN(20))}),
				BytesOut: 7, Cost: 1 + random.Int64N(5),
			}
			if random.IntN(5) == 0 {
				r.Refusal = "rate_limited"
				want.Refused++
			} else {
				at := window.MomentAt(r.Time, 0)
				l.Spend(key, stripe, "", "", at, r.Cost)
				spent.Add(window.CountOf(at, r.Cost))
				want.Add(store.Counts{Requests: 1, Failed: int64(r.Status / 500), BytesOut: 7})
			}
			l.Record(key, stripe, &r)
			if random.IntN(10) == 0 {
				b.flush(l, key)
			}
		}
		b.flush(l, key)

		totals, err := rollup.DecodeTotals(b.totals)
		if err != nil || totals.Requests != want.Requests || totals.Failed != want.Failed || totals.Spends[0].Count != spent {
			t.Fatalf("seed %d: the totals are %+v, %v; want %+v and %+v", seed, totals, err, want, spent)
		}
		days, err := foldIntoDays(b.list())
		if hourly, daily := sum(b.list()), sum(days.Buckets); err != nil || hourly != want || daily != want {
			t.Fatalf("seed %d: the hours have %+v and the days %+v, %v; want %+v", seed, hourly, daily, err, want)
		}
	}
}

func TestUnwrittenIsWhatNoFlushHasTaken(t *testing.T) {
	l, key := newLedger(), &Key{KeyID: "key"}
	mark, at := l.Mark(), window.MomentAt(noon, 0)
	l.Spend(key, new(Stripe), "team", "ai", at, 5)
	l.Spend(key, new(Stripe), "team", "ai", at, -2)
	want := rollup.Spends{{SharedTier: "team", Name: "ai", Count: window.CountOf(at, 3)}}
	if got, known := l.Unwritten("key", mark); !known || !reflect.DeepEqual(got, want) {
		t.Errorf("Unwritten = %+v, %v", got, known)
	}
	l.pending.Store(&round{keyIDs: []string{"key"}})
	if _, known := l.Unwritten("key", mark); known {
		t.Error("what is unwritten was known during a flush")
	}
}

func TestTheLastUseGivesWayOnlyToALaterOne(t *testing.T) {
	const hour = int64(time.Hour / time.Microsecond)
	now := noon.UnixMicro()
	for name, c := range map[string]struct{ stored, used, want int64 }{
		"later":                   {now - hour, now, now},
		"earlier":                 {now, now - hour, now},
		"no use":                  {now, 0, now},
		"stored by a wrong clock": {now + hour, now - hour, now - hour},
		"used by a wrong clock":   {now - hour, now + hour, now},
	} {
		totals := rollup.Totals{LastUsed: c.stored}
		if noteUse(&totals, c.used, noon); totals.LastUsed != c.want {
			t.Errorf("%s: the last use is off by %d µs", name, totals.LastUsed-c.want)
		}
	}
}
