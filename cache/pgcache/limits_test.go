package pgcache_test

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/cache/pgcache"
	"github.com/apikey/apikey/internal/testserver"
)

// Each batch has many subjects that the other nodes' batches have too, in another order.
func (f *fleet) contend() {
	const subjects, limit = 50, 20
	nodes := []*node{f.node(), f.node(), f.node()}
	admitted := f.flood(nodes, subjects*limit*3, func(i int) cache.Charge {
		c := limited(limit)
		c.Subject = strconv.Itoa(i * 7 % subjects)
		return c
	})
	equal(f, "requests admitted", admitted, subjects*limit)
	equal(f, "deadlocks", f.count("SELECT deadlocks FROM pg_stat_database WHERE datname = current_database()"), 0)
}

func TestNodesThatContendAreExact(t *testing.T) { directlyAndPooled(t, (*fleet).contend) }

func TestNodesThatContendAreExactWhereTransactionsAreSerializable(t *testing.T) {
	f := newFleet(t)
	f.exec(`DO $$ BEGIN EXECUTE format('ALTER DATABASE %I SET default_transaction_isolation = serializable', current_database()); END $$`)
	f.contend()
}

func TestRequestCallsBackWhatOthersReserved(t *testing.T) {
	directlyAndPooled(t, func(f *fleet) {
		holder, other := f.node(), f.node()
		reserve := func(c cache.Charge) (sent int64) {
			f.eventually("a reservation", func() bool {
				holder.expect(c, 10, 10)
				sent += 10
				return other.used(c) > sent
			})
			return sent
		}
		// An older reservation that is still out shows that age did not end this one.
		c, older := limited(100_000), limited(100_000)
		f.eventually("a reservation to go back early", func() bool {
			c.Subject += "."
			older.Subject += "!"
			olderSent := reserve(older)
			rest := c
			rest.Cost = 100_000 - reserve(c)
			other.expect(rest, 1, 1)
			holder.expect(c, 1, 0)
			return other.used(older) > olderSent
		})
	})
}

func TestDeadNodesSlotFreesItself(t *testing.T) {
	f, c := newFleet(t), limited(100)
	c.Concurrent = 1
	dying, proxy := f.proxied(pgcache.WithLease(time.Second))
	other := f.node()
	dying.expect(c, 1, 1)
	proxy.Cut()
	f.eventually("the slot to be free", func() bool { return other.charge(c).Admitted })
}

// capped returns a charge that draws on one of an account's many named quotas.
func capped(key int) cache.Charge {
	c := limited(1e9)
	c.Quotas = append(c.Quotas, cache.Quota{Name: fmt.Sprint("key ", key), Limits: cache.Amounts{cache.Month: 2}})
	return c
}

func TestAnAccountsManyCountersStayOutOfItsRow(t *testing.T) {
	f := newFleet(t)
	keys := testserver.Size(60, 200)
	nodes := []*node{f.node(), f.node()}
	for _, want := range []int{1, 1, 0} {
		for key := range keys {
			nodes[key%2].expect(capped(key), 1, want)
		}
		nodes[0], nodes[1] = nodes[1], nodes[0]
	}
	if size := f.count("SELECT max(length(data)) FROM apikeycache_subjects"); size > 4000 {
		t.Errorf("the account's row has %d bytes", size)
	}

	f.must(nodes[0].Forget(t.Context(), "key", "key", "never seen"))
	equal(f, "counters left", f.count("SELECT count(*) FROM apikeycache_counters"), 0)
	nodes[1].expect(capped(0), 3, 2)
}
