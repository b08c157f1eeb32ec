package cachetest

import (
	"math"
	"strings"
	"time"

	"github.com/apikey/apikey/cache"
)

func eachWindowLimitsAndEnds(f *fleet) {
	date := func(year int, month time.Month, day, hour int) time.Time {
		return time.Date(year, month, day, hour, 0, 0, 0, time.UTC)
	}
	a, b := f.node(), f.node()
	for _, test := range []struct {
		window     cache.Window
		start, end time.Time
	}{
		{cache.Hour, date(2027, 3, 10, 10), date(2027, 3, 10, 11)},
		{cache.Day, date(2027, 3, 11, 0), date(2027, 3, 12, 0)},
		{cache.Month, date(2027, 1, 1, 0), date(2027, 2, 1, 0)},
		{cache.Month, date(2027, 2, 1, 0), date(2027, 3, 1, 0)},
		{cache.Month, date(2027, 12, 1, 0), date(2028, 1, 1, 0)},
		{cache.Month, date(2028, 2, 1, 0), date(2028, 3, 1, 0)},
		{cache.Month, date(2100, 2, 1, 0), date(2100, 3, 1, 0)},
		{cache.Lifetime, date(2027, 6, 1, 0), date(2037, 6, 1, 0)},
	} {
		var limits cache.Amounts
		limits[test.window] = 2
		c := f.request(limits)
		c.Subject += test.start.String()
		// The zone of a time must not move its windows.
		last := test.end.Add(-time.Microsecond).In(time.FixedZone("", 5*3600+1800))

		a.admit(at(c, test.start))
		b.admit(at(c, last))
		a.refuse(at(c, last))
		if test.window == cache.Lifetime {
			a.refuse(at(c, test.end))
			continue
		}
		used := a.admit(at(c, test.end)).Used[0].Used
		equal(f, "use in the new window", used[test.window], 1)
		equal(f, "lifetime use", used[cache.Lifetime], 3)
	}
}

func unlimitedWindowsCount(f *fleet) {
	n, c := f.node(), costing(f.request(cache.Amounts{}), 7)
	n.admit(c)
	equal(f, "spend", n.admit(c).Used[0], cache.SpendAt(start, 14))
}

func allLimitsOrNone(f *fleet) {
	n := f.node()
	request := func(main, named, tokens, slots int64) cache.Charge {
		c := costing(f.request(cache.Amounts{cache.Day: main}), 2)
		c.Quotas = append(c.Quotas, cache.Quota{Name: "ai", Limits: cache.Amounts{cache.Hour: named}})
		c.Bucket, c.Concurrent = cache.Bucket{Capacity: tokens, Rate: 1}, slots
		return c
	}
	roomy := request(9, 9, 9, 9)
	defer n.admit(roomy).Hold.Release()
	for _, c := range []cache.Charge{request(3, 9, 9, 9), request(9, 3, 9, 9), request(9, 9, 3, 9), request(9, 9, 9, 1)} {
		n.refuse(c)
		d := n.read(roomy)
		equal(f, "main use", d.Used[0].Used, all(2))
		equal(f, "named use", d.Used[1].Used, all(2))
		equal(f, "tokens", d.WholeTokens(), 7)
		equal(f, "in flight", d.InFlight, 1)
	}
}

func namedQuotasAreSeparate(f *fleet) {
	a, b := f.node(), f.node()
	with := func(names ...string) cache.Charge {
		c := f.request(all(10))
		for _, name := range names {
			c.Quotas = append(c.Quotas, cache.Quota{Name: name, Limits: cache.Amounts{cache.Hour: 2}})
		}
		return c
	}
	a.admit(with("ai"))
	b.admit(with("export", "ai"))
	a.refuse(with("ai"))
	a.admit(with())
	d := b.read(with("ai", "export", "unused"))
	for i, want := range []int64{3, 2, 1, 0} {
		equal(f, "use", d.Used[i].Used, all(want))
	}

	// A named window ends although no charge of that quota saw it end.
	a.admit(at(with(), start.Add(time.Minute)))
	equal(f, "named use", b.admit(with("ai")).Used[1].Used, cache.Amounts{1, 3, 3, 3})
}

func changedLimitAppliesAtOnce(f *fleet) {
	n := f.node()
	for range 10 {
		n.admit(f.request(all(10)))
	}
	n.refuse(f.request(all(10)))
	equal(f, "use", n.admit(f.request(all(100))).Used[0].Used, all(11))
	for range 50 {
		n.admit(f.request(all(1e6)))
	}
	equal(f, "use", n.refuse(f.request(all(5))).Used[0].Used, all(61))
}

func readingChangesNothing(f *fleet) {
	n, c := f.node(), f.request(all(5))
	c.Bucket, c.Concurrent = cache.Bucket{Capacity: 3, Rate: 1, Block: time.Hour}, 2
	equal(f, "tokens of a new subject", tokens(n.read(c)), 3)
	defer n.admit(costing(c, 3)).Hold.Release()

	later := at(c, start.Add(time.Minute))
	later.Bucket.Capacity = 1
	equal(f, "use a minute on", n.read(later).Used[0].Used, cache.Amounts{0, 3, 3, 3})

	d := n.read(c)
	equal(f, "time", d.Now.UTC(), start)
	equal(f, "use", d.Used[0].Used, all(3))
	equal(f, "tokens", d.WholeTokens(), 0)
	equal(f, "cool-off", d.Blocked, 0)
	equal(f, "in flight", d.InFlight, 1)
}

func observeAdmitsAndCounts(f *fleet) {
	n, c := f.node(), costing(f.request(all(2)), 2)
	c.Bucket = cache.Bucket{Capacity: 3, Rate: 1, Block: time.Hour}
	c.Concurrent = 1
	c.Observe = true
	defer n.admit(c).Hold.Release()

	d := n.charge(c)
	equal(f, "admitted and exceeded", d.Admitted && d.Exceeded, true)
	defer d.Hold.Release()
	equal(f, "use", d.Used[0].Used, all(4))
	equal(f, "tokens, of which there were too few to take", d.WholeTokens(), 1)
	equal(f, "cool-off", d.Blocked, 0)
	equal(f, "in flight", d.InFlight, 2)

	d.Hold.Refund(&c)
	d = n.read(c)
	equal(f, "use after a refund", d.Used[0].Used, all(2))
	equal(f, "tokens after a refund", d.WholeTokens(), 1)
}

func timeNeverRunsBackwards(f *fleet) {
	ahead, behind := f.node(), f.node()
	c, later := f.request(cache.Amounts{cache.Hour: 2}), start.Add(time.Minute)
	c.Bucket = cache.Bucket{Capacity: 5, Rate: 1}
	behind.admit(c)
	ahead.admit(at(c, later))

	d := behind.admit(c)
	equal(f, "time", d.Now.UTC(), later)
	equal(f, "spend", d.Used[0], cache.Spend{Hour: cache.SpendAt(later, 0).Hour, Used: cache.Amounts{2, 3, 3, 3}})
	equal(f, "tokens", tokens(ahead.refuse(at(c, later))), 3)
}

func subjectsHoldAnyBytes(f *fleet) {
	n, c := f.node(), f.request(all(1))
	c.Quotas = append(c.Quotas, cache.Quota{Name: "a:{b}\x00", Limits: all(1)})
	c.Bucket, c.Concurrent = cache.Bucket{Capacity: 1, Rate: 1}, 1
	for _, odd := range []string{"", "{}", "{a}", "}{", "%7Ba%7D", " ", "+", "\x00", "\xff", "é", ":", "*", strings.Repeat("x", 5000)} {
		c.Subject = odd + f.subject
		n.admit(c).Hold.Release()
		n.refuse(c)
	}
}

func largeNumbersAreExact(f *fleet) {
	const large = 1<<50 + 1
	n, c := f.node(), f.request(cache.Amounts{cache.Hour: math.MaxInt64, cache.Lifetime: large + 1})
	n.admit(costing(c, large))
	n.refuse(costing(c, math.MaxInt64))
	equal(f, "use", n.admit(c).Used[0].Used, all(large+1))
	n.refuse(c)
}

func argumentsStayTheCallers(f *fleet) {
	n, c := f.node(), f.request(all(5))
	c.Concurrent = 1
	used := make([]cache.Spend, 3)
	d := cache.Decision{Exceeded: true, Used: used, Tokens: 9, Blocked: 9, InFlight: 9}
	if err := n.Charge(f.Context(), &c, &d); err != nil {
		f.Fatal(err)
	}
	if !d.Admitted || d.Exceeded || len(d.Used) != 1 || d.Tokens != 0 || d.Blocked != 0 || d.InFlight != 1 {
		f.Fatalf("decision = %+v, want every field overwritten", d)
	}
	equal(f, "the caller's slice", used[0], cache.SpendAt(start, 1))

	hold := d.Hold
	c.Quotas[0], used[0] = cache.Quota{Name: "other"}, cache.Spend{}
	c, d = cache.Charge{}, cache.Decision{}
	hold.Release()
	after := n.read(f.request(all(5)))
	equal(f, "use", after.Used[0].Used, all(1))
	equal(f, "in flight", after.InFlight, 0)
}

func hintsCannotMislead(f *fleet) {
	a, b := f.node(), f.node()
	c := f.request(all(4))
	c.Hint = new(cache.Hint)
	cache.StoreHint(c.Hint, new("the state of some other cache"))
	a.admit(c)
	a.admit(c)
	other := c
	other.Subject += "other"
	equal(f, "use by another subject", a.admit(other).Used[0].Used, all(1))

	a.detach()
	equal(f, "use on another node", b.admit(c).Used[0].Used, all(3))
	a = f.attach(a.Cache)
	equal(f, "use after attaching again", a.admit(c).Used[0].Used, all(4))
	b.refuse(c)
}
