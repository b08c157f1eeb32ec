package memory

import (
	"math"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/apikey/apikey/cache"
)

// account is the state of one subject.
type account struct {
	mu       sync.Mutex
	retired  bool          // dropped from the cache; the caller must look again
	idle     time.Duration // since the last charge, as the sweeper counts it
	inFlight atomic.Int64
	now      time.Time // the latest time seen, on the wall clock only
	main     cache.Spend
	named    map[string]cache.Spend

	shape        cache.Bucket // what bucket was made for
	bucket       *rate.Limiter
	blockedUntil time.Time
}

func newAccount(spends map[string]cache.Spend) *account {
	a := new(account)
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

// charge decides on c. It reports false if the account has been retired.
func (a *account) charge(c *cache.Charge, d *cache.Decision) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.retired {
		return false
	}
	a.idle = 0
	a.read(c, d)
	if c.Cost == 0 {
		return true
	}
	a.now = d.Now
	if c.Bucket.Capacity > 0 && c.Bucket != a.shape {
		a.reshape(c.Bucket)
	}
	if d.Exceeded = !c.Fits(d); d.Exceeded && !c.Observe {
		if coolOff := c.CoolOff(d); coolOff > 0 {
			a.blockedUntil, d.Blocked = d.Now.Add(coolOff), coolOff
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
		a.bucket.ReserveN(d.Now, int(c.Cost))
		d.Tokens, d.Hold = max(0, d.Tokens-float64(c.Cost)), a
	}
	if c.Concurrent > 0 {
		d.InFlight = a.inFlight.Add(1)
	}
	return true
}

func (a *account) read(c *cache.Charge, d *cache.Decision) {
	*d = cache.Decision{Now: c.Now.Round(0), Used: d.Used[:0], InFlight: a.inFlight.Load()}
	if d.Now.Before(a.now) {
		d.Now = a.now
	}
	hour := cache.SpendAt(d.Now, 0).Hour
	if a.main.Hour > hour { // restored from a node whose clock was ahead
		hour, d.Now = a.main.Hour, a.main.Time()
	}
	for i := range c.Quotas {
		d.Used = append(d.Used, a.spend(c.Quotas[i].Name))
		d.Used[i].Advance(hour)
	}
	if c.Bucket.Capacity == 0 {
		return
	}
	d.Tokens = max(0, float64(c.Bucket.Capacity)-a.missing(d.Now))
	if d.Now.Before(a.blockedUntil) {
		d.Blocked = a.blockedUntil.Sub(d.Now)
	}
}

// missing returns how many tokens the bucket lacks at now.
func (a *account) missing(now time.Time) float64 {
	if a.bucket == nil {
		return 0
	}
	return float64(a.bucket.Burst()) - a.bucket.TokensAt(now)
}

// reshape replaces the bucket by one that lacks as many tokens.
func (a *account) reshape(shape cache.Bucket) {
	capacity := int(min(shape.Capacity, math.MaxInt))
	missing := min(a.missing(a.now), float64(capacity))
	a.shape, a.bucket = shape, rate.NewLimiter(rate.Limit(shape.Rate), capacity)
	if missing > 0 {
		// Only whole tokens can be taken, so take them early enough for the
		// excess to have grown back.
		whole := math.Ceil(missing)
		early := time.Duration((whole - missing) / shape.Rate * float64(time.Second))
		a.bucket.ReserveN(a.now.Add(-early), int(whole))
	}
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
	if tokens > 0 {
		a.bucket.ReserveN(a.now, -int(tokens))
	}
}

// retire adds to the account's idle time, and retires it once it holds nothing
// that stored usage cannot restore.
func (a *account) retire(elapsed time.Duration) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	idle := a.idle // the sweep before this one may have come right after a charge
	a.idle += elapsed
	now := a.now.Add(idle)
	a.retired = idle >= cache.ForgetAfter && a.inFlight.Load() == 0 && !now.Before(a.blockedUntil) && a.missing(now) <= 0
	return a.retired
}
