package memory

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/cache"
)

// account is the state of one subject. Its times are Unix microseconds.
type account struct {
	mu       sync.Mutex
	owner    *Cache // nil once it has dropped the account
	subject  string
	inFlight atomic.Int64
	now      int64 // the latest time seen
	main     cache.Spend

	// The bucket lacks missing tokens at now, and regains rate a second. It is
	// kept here, and not in a rate.Limiter, to spare a second lock and cache line.
	missing, rate float64
	blockedUntil  int64

	idle  time.Duration // since the last charge, as the sweeper counts it
	named map[string]cache.Spend
}

func newAccount(owner *Cache, subject string, spends map[string]cache.Spend) *account {
	a := &account{owner: owner, subject: subject}
	for name, spend := range spends {
		a.setSpend(name, spend)
	}
	return a
}

func (a *account) spend(name string) cache.Spend {
	if name == "" {
		return a.main
	}
	return a.named[name]
}

func (a *account) setSpend(name string, spend cache.Spend) {
	switch {
	case name == "":
		a.main = spend
	case a.named == nil:
		a.named = map[string]cache.Spend{name: spend}
	default:
		a.named[name] = spend
	}
}

// charge decides on c. It reports false if this is not, or no longer, the
// account that m keeps for the subject.
func (a *account) charge(m *Cache, c *cache.Charge, d *cache.Decision) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.owner != m || a.subject != c.Subject {
		return false
	}
	a.idle = 0
	a.read(c, d)
	if c.Cost == 0 {
		return true
	}
	now := d.Now.UnixMicro()
	a.missing, a.now = a.missingAt(now), now
	if c.Bucket.Capacity > 0 {
		a.missing, a.rate = min(a.missing, float64(c.Bucket.Capacity)), c.Bucket.Rate
	}
	if d.Exceeded = !c.Fits(d); d.Exceeded && !c.Observe {
		if coolOff := c.CoolOff(d); coolOff > 0 {
			a.blockedUntil, d.Blocked = now+coolOff.Microseconds(), coolOff
		}
		return true
	}

	for i := range c.Quotas {
		for w := range d.Used[i].Used {
			d.Used[i].Used[w] += c.Cost
		}
		a.setSpend(c.Quotas[i].Name, d.Used[i])
	}
	d.Admitted, d.Hold = true, tokenless{a}
	if c.Bucket.Capacity > 0 && d.WholeTokens() >= c.Cost {
		a.missing += float64(c.Cost)
		d.Tokens, d.Hold = max(0, d.Tokens-float64(c.Cost)), a
	}
	if c.Concurrent > 0 {
		d.InFlight = a.inFlight.Add(1)
	}
	return true
}

func (a *account) read(c *cache.Charge, d *cache.Decision) {
	const microsPerHour = int64(time.Hour / time.Microsecond)
	// The counters may have been restored from a node whose clock was ahead.
	now := max(c.Now.UnixMicro(), a.now, a.main.Hour*microsPerHour)
	d.Admitted, d.Exceeded, d.Hold, d.Tokens, d.Blocked = false, false, nil, 0, 0
	d.Now, d.Used, d.InFlight = time.UnixMicro(now), d.Used[:0], a.inFlight.Load()
	for i := range c.Quotas {
		d.Used = append(d.Used, a.spend(c.Quotas[i].Name))
		d.Used[i].Advance(now / microsPerHour)
	}
	if c.Bucket.Capacity > 0 {
		d.Tokens = max(0, float64(c.Bucket.Capacity)-a.missingAt(now))
		d.Blocked = time.Duration(max(0, a.blockedUntil-now)) * time.Microsecond
	}
}

func (a *account) missingAt(now int64) float64 {
	return max(0, a.missing-float64(now-a.now)*a.rate/1e6)
}

// Release implements [cache.Hold].
func (a *account) Release() { a.inFlight.Add(-1) }

// Refund implements [cache.Hold].
func (a *account) Refund(c *cache.Charge) { a.refund(c, c.Cost) }

// tokenless is the hold of a request that took nothing from the bucket.
type tokenless struct{ *account }

// Refund implements [cache.Hold].
func (t tokenless) Refund(c *cache.Charge) { t.refund(c, 0) }

func (a *account) refund(c *cache.Charge, tokens int64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, q := range c.Quotas {
		spend := a.spend(q.Name)
		spend.Add(cache.SpendAt(c.Now, -c.Cost))
		a.setSpend(q.Name, spend)
	}
	a.missing = max(0, a.missing-float64(tokens))
}

// retire adds to the account's idle time, and retires it once it holds nothing
// that stored usage cannot restore.
func (a *account) retire(elapsed time.Duration) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	idle := a.idle // the sweep before this one may have come right after a charge
	a.idle += elapsed
	now := a.now + idle.Microseconds()
	if idle >= cache.ForgetAfter && a.inFlight.Load() == 0 && now >= a.blockedUntil && a.missingAt(now) == 0 {
		a.owner = nil
	}
	return a.owner == nil
}
