package pgcache

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/apikey/apikey/internal/counter"
	"github.com/apikey/apikey/internal/sqlstore"
	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store/postgres"
)

// fill sets every exported field, so that one which the codec lacks is noticed.
func fill(v reflect.Value, random *rand.Rand) {
	switch {
	case !v.CanSet():
	case v.CanInt():
		v.SetInt(int64(random.Uint64()) | 1)
	case v.CanUint():
		v.SetUint(random.Uint64() | 1)
	case v.CanFloat():
		v.SetFloat(random.NormFloat64())
	case v.Kind() == reflect.String:
		v.SetString(fmt.Sprint("\x00\xff", random.Int()))
	case v.Kind() == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fill(v.Elem(), random)
	case v.Kind() == reflect.Struct:
		for _, field := range v.Fields() {
			fill(field, random)
		}
	case v.Kind() == reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 2, 2))
		fill(v.Index(0), random)
		fill(v.Index(1), random)
	case v.Kind() == reflect.Map:
		key, value := reflect.New(v.Type().Key()).Elem(), reflect.New(v.Type().Elem()).Elem()
		fill(key, random)
		fill(value, random)
		v.Set(reflect.MakeMap(v.Type()))
		v.SetMapIndex(key, value)
	default:
		panic("fill does not know " + v.Type().String())
	}
}

func TestARowKeepsEveryFieldAndACutOneIsLost(t *testing.T) {
	want := &row{spilledIn: 3, erased: 2}
	fill(reflect.ValueOf(&want.Shared).Elem(), rand.New(rand.NewPCG(1, 0)))
	data := want.encode(0)
	if diff := cmp.Diff(want, decodeRow(data), cmp.AllowUnexported(row{}), cmpopts.IgnoreUnexported(counter.State{})); diff != "" {
		t.Error(diff)
	}
	for size := range data {
		if r := decodeRow(data[:size]); r.Epoch != 0 {
			t.Errorf("%d of %d bytes were read as %+v", size, len(data), r)
		}
	}
}

func randomExchange(random *rand.Rand, seq, clock int64) *counter.Exchange {
	x := &counter.Exchange{Seq: seq, Now: clock, Until: clock + 1, Reserves: random.IntN(2) == 0, Rebuilds: true}
	if random.IntN(150) == 0 {
		x.Epoch = clock // later than the server's, which begins another
	}
	for _, name := range random.Perm(3 * mostInRow)[:1+random.IntN(6)] {
		x.Items = append(x.Items, counter.Item{
			Name:    fmt.Sprint(name),
			Reports: true, Report: counter.Report{Spent: random.Int64N(3), Held: random.Int64N(2)},
			Floors: random.IntN(9) == 0, Floor: counter.Floor{Used: random.Int64N(20)},
			Draws: true, Draw: counter.Draw{Kind: counter.Kind(name % 3), Limit: 60, Amount: 1}, Spare: 2,
		})
	}
	return x
}

// Nodes whose rows in memory are mostly stale, and whose clocks are wrong, get the replies
// that a single Shared gives, however its counters are spilled.
func TestTablesReplyAsOneSharedDoes(t *testing.T) {
	t.Parallel()
	store, err := postgres.Open(t.Context(), MigratedDatabase(t))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = store.Close() }()
	var tables [3]*table
	for i := range tables {
		tables[i] = newTable(sqlstore.CacheOf(store, time.Minute))
		tables[i].origin.Add(int64(i-1) * day)
	}

	const lease = 4
	var model counter.Shared
	random := rand.New(rand.NewPCG(1, 0))
	for clock := range int64(testserver.Size(300, 1000)) {
		node := random.IntN(len(tables))
		x := randomExchange(random, clock+1, clock+1)
		var got counter.Reply
		updates := []update{{subject: "account", items: x.Items, change: func(r *row, _ int64) {
			got = r.Apply(fmt.Sprint(node), x, clock+1, lease)
		}}}
		tables[node].apply(t.Context(), updates)
		if diff := cmp.Diff(model.Apply(fmt.Sprint(node), x, clock+1, lease), got); diff != "" || updates[0].failure != nil {
			t.Fatalf("exchange %d: %v\n%s", clock, updates[0].failure, diff)
		}
		if skew := tables[node].clock() - time.Now().UnixMicro(); max(skew, -skew) > day/24 {
			t.Fatalf("a node wrote with a clock that is %d µs off", skew)
		}
	}
}
