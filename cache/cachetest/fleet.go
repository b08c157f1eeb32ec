package cachetest

import (
	"context"
	"crypto/rand"
	"sync"
	"testing"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/hosts/hosttest"
)

// patience bounds the wait for what a cache does in the background.
const patience = 10 * time.Second

// start is 20 seconds before the end of an hour, in the middle of a month.
var start = time.Date(2027, time.March, 10, 10, 59, 40, 0, time.UTC)

// fleet is the nodes and the store of one subtest.
type fleet struct {
	*testing.T
	newNode func(*testing.T) Cache
	store   *hosttest.Store
	subject string
}

func newFleet(t *testing.T, newNode func(*testing.T) Cache) *fleet {
	return &fleet{T: t, newNode: newNode, store: new(hosttest.Store), subject: rand.Text()}
}

// node is a cache with one host attached.
type node struct {
	Cache
	t      *testing.T
	host   *hosttest.Host
	detach func()
}

func (f *fleet) node() *node { return f.attach(f.newNode(f.T)) }

func (f *fleet) attach(c Cache) *node {
	host := f.store.NewHost()
	detach := c.Attach(host)
	n := &node{Cache: c, t: f.T, host: host, detach: sync.OnceFunc(func() {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		if err := detach(ctx); err != nil {
			f.Errorf("detach: %v", err)
		}
	})}
	f.Cleanup(n.detach)
	return n
}

// request returns a charge of 1 at start, with these limits on the main quota.
func (f *fleet) request(limits cache.Amounts) cache.Charge {
	return cache.Charge{Subject: f.subject, Now: start, Cost: 1, Quotas: []cache.Quota{{Limits: limits}}}
}

func (n *node) charge(c cache.Charge) cache.Decision {
	n.t.Helper()
	var d cache.Decision
	if err := n.Charge(n.t.Context(), &c, &d); err != nil {
		n.t.Fatalf("Charge(%+v): %v", c, err)
	}
	if d.Admitted != (d.Hold != nil) || len(d.Used) != len(c.Quotas) {
		n.t.Fatalf("Charge(%+v) = %+v, want a Hold only if admitted, and a Used for each quota", c, d)
	}
	return d
}

func (n *node) admit(c cache.Charge) cache.Decision {
	n.t.Helper()
	d := n.charge(c)
	if !d.Admitted || d.Exceeded {
		n.t.Fatalf("Charge(%+v) = %+v, want it to fit", c, d)
	}
	return d
}

func (n *node) refuse(c cache.Charge) cache.Decision {
	n.t.Helper()
	d := n.charge(c)
	if d.Admitted || !d.Exceeded || c.Fits(&d) {
		n.t.Fatalf("Charge(%+v) = %+v, want a refusal that the state explains", c, d)
	}
	return d
}

func (n *node) read(c cache.Charge) cache.Decision {
	n.t.Helper()
	c.Cost = 0
	d := n.charge(c)
	if d.Admitted || d.Exceeded {
		n.t.Fatalf("Charge(%+v) = %+v, want a read to be neither admitted nor exceeded", c, d)
	}
	return d
}

// await reads until ok holds, for effects that other nodes see a moment later.
func (n *node) await(c cache.Charge, what string, ok func(cache.Decision) bool) {
	n.t.Helper()
	for end := time.Now().Add(patience); ; time.Sleep(2 * time.Millisecond) {
		d := n.read(c)
		if ok(d) {
			return
		}
		if time.Now().After(end) {
			n.t.Fatalf("the state is still %+v, want %s", d, what)
		}
	}
}

func equal[T comparable](f *fleet, what string, got, want T) {
	f.Helper()
	if got != want {
		f.Fatalf("%s = %v, want %v", what, got, want)
	}
}

func all(n int64) cache.Amounts { return cache.Amounts{n, n, n, n} }

func at(c cache.Charge, now time.Time) cache.Charge {
	c.Now = now
	return c
}

func costing(c cache.Charge, cost int64) cache.Charge {
	c.Cost = cost
	return c
}

func tokens(d cache.Decision) int64 { return d.WholeTokens() }
