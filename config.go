package apikey

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/apikey/apikey/internal/audit"
	"github.com/apikey/apikey/internal/catalog"
	"github.com/apikey/apikey/internal/checkup"
	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/detect"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/internal/loaded"
	"github.com/apikey/apikey/internal/maintain"
	"github.com/apikey/apikey/internal/seal"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/internal/token"
)

// Config describes a Service. Only Store and Cache are required: any other
// field left at its zero value takes its default. All nodes of a fleet should
// have the same Config.
type Config struct {
	Store Store
	Cache Cache

	// Clock defaults to the system's, and Logger to slog.Default().
	Clock  Clock
	Logger *slog.Logger

	// Prefix starts each new secret: up to 32 letters, digits and underscores.
	// Default "ak". Changing it, TokenBytes or Hash strands no issued key.
	Prefix string

	// TokenBytes is the randomness in a new secret, from 16 to 128. Default 32.
	TokenBytes int

	// Hash is how new secrets are stored. Default HashSHA256.
	Hash Hash

	// Peppers are the keys of HashHMAC, each at least 16 bytes. The first
	// hashes new secrets. Keep the others for as long as keys use them.
	Peppers [][]byte

	// ImportedPrefixes lists how secrets that were issued elsewhere begin. They
	// have no checksum, so anything that begins so costs a look-up. The empty
	// prefix matches all. By default there are none, and ImportKeys is off.
	ImportedPrefixes []string

	// Tiers replaces DefaultTiers. The permissions that they name are the ones
	// that exist.
	Tiers []Tier

	// Roles names sets of permissions. Editing a role reaches its keys.
	Roles map[string][]Permission

	// MaxKeysPerUser caps a user's keys that are neither revoked nor expired.
	// Default 100.
	MaxKeysPerUser int

	// Users, if set, is asked whether a key's user is active. Its answer is
	// kept for UserCacheTTL, by default 30 seconds.
	Users        Users
	UserCacheTTL time.Duration

	// KeyTableSize is the most keys kept in memory. Default 100,000.
	KeyTableSize int

	// StoreTimeout is how long a request waits for the store or for Users.
	// Changes to keys, and other work, wait five times as long. Default 2 seconds.
	StoreTimeout time.Duration

	// StaleIfError is how long keys in memory go on working while the store
	// fails. A key revoked through another node may work for that long too.
	// Default 5 minutes; one second or less serves nothing stale.
	StaleIfError time.Duration

	Usage    UsageConfig
	Security SecurityConfig
	Alerts   AlertConfig
	Billing  BillingConfig
	Disable  Switches
}

// Hash names a way to hash secrets for the store.
type Hash string

// The hashes. With HashHMAC, someone who can read the database but lacks
// the pepper cannot test a guess at a weak imported secret.
const (
	HashSHA256 Hash = "sha256"
	HashSHA512 Hash = "sha512"
	HashHMAC   Hash = "hmac-sha256"
)

var algorithms = map[Hash]secret.Algorithm{HashSHA256: secret.SHA256, HashSHA512: secret.SHA512, HashHMAC: secret.HMAC}

// Switches turns features off. A call that needs one gets a [*DisabledError].
type Switches struct {
	Rotation    bool // RegenerateKey
	AllowLists  bool // setting an allow-list; those that exist are still enforced
	UsageAlerts bool // alerts for quota thresholds, allowances, credit and overage
	Geolocation bool // countries and regions, from any source
	Detection   bool // automatic detection; DetectCompromise still works
	RequestLog  bool // single records of requests
	Throttle    bool // the limit on unknown keys from one address
	Maintenance bool // running Maintain in the background
	Examination bool // checking how the store and the cache are set up, whether nodes share limits, and what work is overdue
}

const (
	day          = 24 * time.Hour
	minPepperLen = 16
)

// withDefaults returns a copy of c that shares no memory with the caller.
func (c Config) withDefaults() Config {
	c.Logger = cmp.Or(c.Logger, slog.Default())
	c.Prefix = cmp.Or(c.Prefix, "ak")
	c.TokenBytes = cmp.Or(c.TokenBytes, 32)
	c.Hash = cmp.Or(c.Hash, HashSHA256)
	c.Peppers = collect.Map(c.Peppers, bytes.Clone)
	c.ImportedPrefixes = slices.Clone(c.ImportedPrefixes)
	c.Tiers = collect.Map(c.Tiers, Tier.clone)
	if len(c.Tiers) == 0 {
		c.Tiers = DefaultTiers()
	}
	if !slices.ContainsFunc(c.Tiers, func(t Tier) bool { return t.Rank != 0 }) {
		for i := range c.Tiers {
			c.Tiers[i].Rank = i + 1
		}
	}
	c.Roles = collect.MapValues(c.Roles, slices.Clone)
	c.MaxKeysPerUser = cmp.Or(c.MaxKeysPerUser, 100)
	c.UserCacheTTL = cmp.Or(c.UserCacheTTL, 30*time.Second)
	c.KeyTableSize = cmp.Or(c.KeyTableSize, 100_000)
	c.StoreTimeout = cmp.Or(c.StoreTimeout, 2*time.Second)
	c.StaleIfError = cmp.Or(c.StaleIfError, 5*time.Minute)

	u, keep := &c.Usage, &c.Usage.Retention
	u.FlushInterval = cmp.Or(u.FlushInterval, 4*time.Second)
	u.AggregationInterval = cmp.Or(u.AggregationInterval, 5*time.Minute)
	u.RequestLogBuffer = cmp.Or(u.RequestLogBuffer, 10_000)
	keep.Requests = cmp.Or(keep.Requests, 7*day)
	keep.Daily = cmp.Or(keep.Daily, max(400*day, keep.Hourly))
	keep.Hourly = cmp.Or(keep.Hourly, min(90*day, keep.Daily))
	keep.Events = cmp.Or(keep.Events, 90*day)

	sec := &c.Security
	sec.Keyring.Keys = collect.MapValues(sec.Keyring.Keys, bytes.Clone)
	sec.TokenKeys = collect.Map(sec.TokenKeys, bytes.Clone)
	sec.RiskThreshold = cmp.Or(sec.RiskThreshold, detect.DefaultThreshold)
	sec.AlertScore = cmp.Or(sec.AlertScore, detect.DefaultAlertScore)
	sec.MinHistory = cmp.Or(sec.MinHistory, detect.DefaultPolicy.MinAge)
	sec.MinRequests = cmp.Or(sec.MinRequests, detect.DefaultPolicy.MinRequests)
	sec.UnknownKeysPerMinute = cmp.Or(sec.UnknownKeysPerMinute, 60)

	c.Alerts.QuotaThresholds = slices.Sorted(slices.Values(c.Alerts.QuotaThresholds))
	if len(c.Alerts.QuotaThresholds) == 0 {
		c.Alerts.QuotaThresholds = []float64{0.8, 1}
	}
	c.Billing = c.Billing.withDefaults()
	c.Alerts.GiveUpAfter = cmp.Or(c.Alerts.GiveUpAfter, 3*day)
	c.Alerts.ExpiryWarning = cmp.Or(c.Alerts.ExpiryWarning, 7*day)
	return c
}

func (c *Config) validate() error {
	var m fieldErrors
	m.check(c.Store != nil, "Store", "is required; sqlite.Open gives one")
	m.check(c.Cache != nil, "Cache", "is required; memory.New gives one")
	m.check(secret.ValidPrefix(c.Prefix), "Prefix", fmt.Sprintf("must be up to %d letters, digits and underscores", secret.MaxPrefixLen))
	m.check(c.TokenBytes >= secret.MinTokenBytes && c.TokenBytes <= secret.MaxTokenBytes,
		"TokenBytes", fmt.Sprintf("must be from %d to %d", secret.MinTokenBytes, secret.MaxTokenBytes))
	m.check(algorithms[c.Hash] != 0, "Hash", fmt.Sprintf("must be %q, %q or %q", HashSHA256, HashSHA512, HashHMAC))
	m.check(c.Hash != HashHMAC || len(c.Peppers) > 0, "Peppers", "must hold a pepper when Hash is HashHMAC")
	for i, pepper := range c.Peppers {
		m.check(len(pepper) >= minPepperLen, indexed("Peppers", i), fmt.Sprintf("must be at least %d bytes", minPepperLen))
	}
	for i, prefix := range c.ImportedPrefixes {
		m.check(prefix == "" || text.IsName(prefix), indexed("ImportedPrefixes", i), text.NameRule)
	}
	m.checkTiers(c.Tiers)
	m.checkBilling(c)
	m.checkRoles(c.Roles, c.catalog())

	u, sec := &c.Usage, &c.Security
	amounts := map[string]int64{
		"MaxKeysPerUser":                int64(c.MaxKeysPerUser),
		"UserCacheTTL":                  int64(c.UserCacheTTL),
		"KeyTableSize":                  int64(c.KeyTableSize),
		"StoreTimeout":                  int64(c.StoreTimeout),
		"StaleIfError":                  int64(c.StaleIfError),
		"Usage.FlushInterval":           int64(u.FlushInterval),
		"Usage.AggregationInterval":     int64(u.AggregationInterval),
		"Usage.RequestLogBuffer":        int64(u.RequestLogBuffer),
		"Usage.Retention.Requests":      int64(u.Retention.Requests),
		"Usage.Retention.Hourly":        int64(u.Retention.Hourly),
		"Usage.Retention.Daily":         int64(u.Retention.Daily),
		"Usage.Retention.Events":        int64(u.Retention.Events),
		"Security.MinHistory":           int64(sec.MinHistory),
		"Security.MinRequests":          sec.MinRequests,
		"Security.UnknownKeysPerMinute": int64(sec.UnknownKeysPerMinute),
		"Alerts.GiveUpAfter":            int64(c.Alerts.GiveUpAfter),
		"Alerts.ExpiryWarning":          int64(c.Alerts.ExpiryWarning),
	}
	m.checkAmounts("", amounts)
	// A cache may forget an idle key, and count on finding its usage stored.
	m.check(u.FlushInterval <= time.Minute, "Usage.FlushInterval", "must be at most a minute")
	m.check(u.Retention.Daily >= u.Retention.Hourly, "Usage.Retention.Daily", "must be at least Retention.Hourly")

	m.checkKeyring(sec.Keyring)
	for i, key := range sec.TokenKeys {
		m.check(len(key) >= token.MinKeyLen, indexed("Security.TokenKeys", i), fmt.Sprintf("must be at least %d bytes", token.MinKeyLen))
	}
	m.checkShare("Security.RiskThreshold", sec.RiskThreshold)
	m.checkShare("Security.AlertScore", sec.AlertScore)
	for _, threshold := range c.Alerts.QuotaThresholds {
		m.checkShare("Alerts.QuotaThresholds", threshold)
	}
	return m.err()
}

// The methods below give the parts of a service their share of a Config that has its defaults.

// now returns the time by the Clock, as stores keep it.
func (c *Config) now() time.Time { return c.clockAt(time.Now()).UTC().Truncate(time.Microsecond) }

// clockAt returns the time by the Clock. It takes the system's time, which a request
// needs anyway, so that the system's clock is read only once.
func (c *Config) clockAt(system time.Time) time.Time {
	if c.Clock != nil {
		return c.Clock.Now()
	}
	return system
}

// callTimeout bounds a store call that no client's request waits for.
func (c *Config) callTimeout() time.Duration { return 5 * c.StoreTimeout }

func (c *Config) catalog() *catalog.Catalog {
	return catalog.New(collect.Map(c.Tiers, Tier.catalogued), collect.MapValues(c.Roles, permissionSet), c.Cache)
}

func (c *Config) hasher() secret.Hasher {
	return secret.Hasher{Algorithm: algorithms[c.Hash], Peppers: c.Peppers, ImportedPrefixes: c.ImportedPrefixes}
}

func (c *Config) ring() seal.Ring {
	return seal.Ring{Primary: c.Security.Keyring.Primary, Keys: c.Security.Keyring.Keys}
}

func (c *Config) auditCodec() audit.Codec {
	return audit.Codec{Ring: c.ring(), KeepEvents: c.Usage.Retention.Events}
}

// users returns nil if the application is not asked about users.
func (c *Config) users() *loaded.Users {
	if c.Users == nil {
		return nil
	}
	ask := func(ctx context.Context, id string) (loaded.User, error) {
		user, err := c.Users.User(ctx, id)
		return loaded.User(user), err
	}
	return &loaded.Users{Ask: ask, TTL: c.UserCacheTTL, Timeout: c.StoreTimeout}
}

func (c *Config) ledgerConfig(written func([]ledger.Finding)) ledger.Config {
	cfg := ledger.Config{
		Store:         c.Store,
		Ring:          c.ring(),
		Logger:        c.Logger,
		Now:           c.now,
		OmitAddresses: c.Usage.OmitClientAddresses,
		Written:       written,
	}
	if !c.Disable.RequestLog {
		cfg.LogBuffer = c.Usage.RequestLogBuffer
	}
	if c.Usage.Geolocator != nil && !c.Disable.Geolocation {
		cfg.Locate = c.Usage.Geolocator.Locate
	}
	if !c.Disable.Detection {
		cfg.Detection = &detect.Policy{MinAge: c.Security.MinHistory, MinRequests: c.Security.MinRequests}
	}
	if c.Security.Reputation != nil {
		cfg.Reputation = c.Security.Reputation.Risk
	}
	return cfg
}

func (c *Config) retention() maintain.Retention {
	keep := c.Usage.Retention
	return maintain.Retention{Requests: keep.Requests, Hourly: keep.Hourly, Daily: keep.Daily}
}

func (c *Config) expirer() *maintain.Expirer {
	return maintain.NewExpirer(maintain.Config{
		Store:          c.Store,
		Retention:      c.retention(),
		StepTimeout:    c.callTimeout(),
		ReleaseTimeout: c.StoreTimeout,
	})
}

// goesBy returns a step that runs each of steps at the time of a clock. Config.Clock
// takes that clock's place, and has no witness: it may show any time on purpose.
func (c *Config) goesBy(clock maintain.Clock, steps ...func(context.Context, time.Time) error) fault.Step {
	if c.Clock != nil {
		clock = func(context.Context) (time.Time, error) { return c.now(), nil }
	}
	return func(ctx context.Context) error {
		reading, cancel := context.WithTimeout(ctx, c.callTimeout())
		defer cancel()
		now, err := clock(reading)
		if err != nil {
			return err
		}
		for _, step := range steps {
			err = cmp.Or(err, step(ctx, now))
		}
		return err
	}
}

func (c *Config) upkeepExaminer() checkup.Upkeep {
	return checkup.Upkeep{
		Store:      c.Store,
		Ring:       c.ring(),
		Now:        c.now,
		Tiers:      collect.Map(c.Tiers, func(t Tier) string { return t.Name }),
		FinalAfter: c.Billing.FinalAfter,
		Cutoffs:    c.retention().Cutoffs,
		Alerts:     c.Alerts.Handler != nil,
	}
}
