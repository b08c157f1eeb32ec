// Package apikey protects and sells a Go server's API. It issues keys, checks
// their permissions, enforces their limits, counts and prices their use, and
// notices when they are stolen.
//
// A [Service] needs a [Store], which holds keys and usage, and a [Cache], which
// holds limit counters. One process uses store/sqlite and cache/memory; a fleet
// uses store/postgres, with cache/pgcache or cache/rediscache. Issue keys with
// [Service.CreateKey], and guard handlers with [Middleware], or anything else with
// [Service.ValidateKey]. To sell, give a [Tier] its rates, a user an account with
// [Service.SetAccount], and a route its [Meter].
//
// A refusal is a [Result] with a [Reason]. An error always means that the
// service could not find out, or that a call was wrong.
package apikey

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/catalog"
	"github.com/apikey/apikey/internal/checkup"
	"github.com/apikey/apikey/internal/compromise"
	"github.com/apikey/apikey/internal/delivery"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/flush"
	"github.com/apikey/apikey/internal/inflight"
	"github.com/apikey/apikey/internal/keystore"
	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/loaded"
	"github.com/apikey/apikey/internal/maintain"
	"github.com/apikey/apikey/internal/observe"
	"github.com/apikey/apikey/internal/outbox"
	"github.com/apikey/apikey/internal/restore"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/internal/spend"
	"github.com/apikey/apikey/internal/streams"
	"github.com/apikey/apikey/internal/throttle"
	"github.com/apikey/apikey/internal/token"
	"github.com/apikey/apikey/store"
)

// Store is the database, which is the truth about keys, usage and events.
// Package store has the contract.
type Store interface {
	store.Keys
	store.Usage
	store.Events
	store.Upkeep
}

// Cache is the hot state that nodes share. Package cache has the contract.
type Cache interface {
	cache.Limiter
	cache.Notifier
	cache.Attacher
}

// Clock tells the time for limits, expiry and usage. Timeouts, and the age of
// what is kept in memory, always follow the system's monotonic clock.
type Clock interface{ Now() time.Time }

// Service manages keys and decides on requests. It is safe for concurrent use.
// Services on the same Store and Cache act as one.
type Service struct {
	cfg     Config // with its defaults
	catalog *catalog.Catalog
	hasher  secret.Hasher
	faults  fault.Counter // of the store

	// What a request passes through.
	inFlight  *inflight.Set[handle]
	table     *loaded.Table
	tokens    *token.Signer // nil without Security.TokenKeys
	throttle  *throttle.Throttle
	users     *loaded.Users // nil without Config.Users
	streams   *streams.Watcher
	limiter   *limit.Limiter
	spending  *spend.Recorder
	ledger    *ledger.Ledger
	observers observe.List[Observation]
	hasServed atomic.Bool // a request with a known key has been recorded

	// What all guards share.
	logSparsely rate.Sometimes // why requests get 503

	// What reads and writes the store.
	keys      *keystore.Keys
	books     *billing.Books // nil if the store keeps no accounts
	outbox    *outbox.Outbox
	responder *compromise.Responder

	// What works in the background.
	flusher    *flush.Flusher
	committer  *flush.Committer // nil without books
	alerts     *delivery.Sender
	upkeep     []fault.Step // of Maintain
	schedule   *maintain.Schedule
	storeSetUp *checkup.Watcher
	cacheSetUp *checkup.Watcher
	overdue    *checkup.Watcher
	sharing    *checkup.Watcher

	closeMu sync.Mutex
	stop    func() // ends the background work, and waits for it
	detach  func(context.Context) error
}

// ApiKeyService is another name for [Service].
type ApiKeyService = Service //nolint:revive // Programs rely on this spelling.

// New returns a running Service, which must be closed. The context covers only
// this call. Mistakes in cfg are all reported in one [*ValidationError].
func New(ctx context.Context, cfg Config) (*Service, error) {
	commitInterval := cfg.commitInterval()
	cfg = cfg.withDefaults()
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	s := &Service{
		cfg:        cfg,
		catalog:    cfg.catalog(),
		hasher:     cfg.hasher(),
		inFlight:   inflight.New[handle](),
		tokens:     token.NewSigner(cfg.Prefix, cfg.Security.TokenKeys),
		throttle:   throttle.New(cfg.Security.UnknownKeysPerMinute),
		users:      cfg.users(),
		streams:    streams.NewWatcher(),
		storeSetUp: checkup.New(cfg.Store, cfg.Logger),
		cacheSetUp: checkup.New(cfg.Cache, cfg.Logger),
		overdue:    cfg.upkeepExaminer().Watch(cfg.Logger),
	}
	s.logSparsely.Interval = 10 * time.Second
	s.sharing = checkup.NewSharing(cfg.Store, s.cacheInUse, cfg.now).Watch(cfg.Logger)

	// Each of these needs the parts that come before it.
	s.buildEvents()
	s.buildKeys()
	if err := s.buildUsage(ctx); err != nil {
		return nil, err
	}
	s.buildFlusher(commitInterval)
	s.buildUpkeep()
	if err := s.connect(ctx); err != nil {
		return nil, err
	}
	s.examineUpkeep(ctx)
	s.logRates(ctx)
	s.start()
	return s, nil
}

// buildEvents makes the parts that write audit entries and alerts, and deliver the alerts.
func (s *Service) buildEvents() {
	cfg := &s.cfg
	s.alerts = delivery.New(delivery.Config{
		Store:        cfg.Store,
		Ring:         cfg.ring(),
		Handler:      cfg.Alerts.deliver,
		GiveUpAfter:  cfg.Alerts.GiveUpAfter,
		PollInterval: cfg.Usage.FlushInterval,
		StoreTimeout: cfg.callTimeout(),
		Now:          cfg.now,
		Logger:       cfg.Logger,
		Faults:       &s.faults,
	})
	s.outbox = outbox.New(outbox.Config{
		Store:         cfg.Store,
		Audit:         cfg.auditCodec(),
		Faults:        &s.faults,
		Now:           cfg.now,
		Timeout:       cfg.callTimeout(),
		Logger:        cfg.Logger,
		Throttle:      s.throttle,
		OmitAddresses: cfg.Usage.OmitClientAddresses,
		RefusalKind:   func(reason string) string { return Reason(reason).auditKind() },
		UsageAlerts:   cfg.Alerts.Handler != nil && !cfg.Disable.UsageAlerts,
		Thresholds:    cfg.Alerts.QuotaThresholds,
		ExpiryWarning: cfg.Alerts.ExpiryWarning,
		FinalAfter:    cfg.Billing.FinalAfter,
		Sender:        s.alerts,
	})
}

// buildKeys makes the parts that change keys.
func (s *Service) buildKeys() {
	cfg := &s.cfg
	s.keys = keystore.New(keystore.Config{
		Store:          cfg.Store,
		Ring:           cfg.ring(),
		Hasher:         s.hasher,
		Audit:          cfg.auditCodec(),
		Catalog:        s.catalog,
		Faults:         &s.faults,
		Now:            cfg.now,
		Timeout:        cfg.callTimeout(),
		MaxKeysPerUser: cfg.MaxKeysPerUser,
		TooMany:        func(most int, tier string) error { return &KeyLimitError{Max: most, Tier: tier} },
		Written:        s.announce,
	})
	s.responder = compromise.New(compromise.Config{
		Keys:           s.keys,
		Hasher:         s.hasher,
		Outbox:         s.outbox,
		Rules:          cfg.Security.rules(),
		Now:            cfg.now,
		Logger:         cfg.Logger,
		AlertSuspicion: cfg.Alerts.Handler != nil,
	})
}

// buildUsage makes the parts that count requests and units.
func (s *Service) buildUsage(ctx context.Context) error {
	cfg := &s.cfg
	s.ledger = ledger.New(cfg.ledgerConfig(s.responder.Note))
	if accounts, ok := cfg.Store.(store.Accounts); ok {
		s.books = billing.New(billing.Config{
			Store:          accounts,
			Tiers:          s.catalog.Allowances,
			Rates:          s.catalog.Rates,
			Now:            cfg.now,
			Timeout:        cfg.callTimeout(),
			RequestTimeout: cfg.StoreTimeout,
			FinalAfter:     cfg.Billing.FinalAfter,
			Thresholds:     cfg.Alerts.QuotaThresholds,
			LowCredit:      cfg.Billing.LowCredit,
			ExpiryWarning:  cfg.Alerts.ExpiryWarning,
			Alert:          s.outbox.BillingAlert,
			Written:        s.announce,
		})
		if err := s.books.NoteTiers(ctx); err != nil {
			return fault.In("record the tiers' allowances", err)
		}
		if err := s.books.NotePrices(ctx); err != nil {
			return cmp.Or(upgradeErr(err), fault.In("record the tiers' rates", err))
		}
	}
	s.limiter = limit.NewLimiter(cfg.Cache)
	s.spending = spend.New(spend.Config{Ledger: s.ledger, Books: s.books, Limiter: s.limiter, Now: cfg.now, Logger: cfg.Logger})
	return nil
}

// buildFlusher lists the steps of Flush. Accounts come first in each.
func (s *Service) buildFlusher(commitInterval time.Duration) {
	cfg := &s.cfg
	step := s.faults.Step
	steps := flush.Config{
		Events:   []fault.Step{s.responder.ToTraffic, s.outbox.Flush},
		Interval: cfg.Usage.FlushInterval,
		Crowded:  s.ledger.Crowded(),
		Logger:   cfg.Logger,
	}
	add := func(what string, write, foldOwn fault.Step, foldDue func(context.Context, time.Duration) error) {
		foldInTime := func(ctx context.Context) error { return foldDue(ctx, cfg.Usage.FlushInterval/4) }
		steps.Usage = append(steps.Usage, step("write "+what, write))
		steps.FoldAll = append(steps.FoldAll, step("fold "+what, foldOwn))
		steps.FoldDue = append(steps.FoldDue, step("fold "+what, foldInTime))
	}
	if s.books != nil {
		add("accounts' units", s.books.Flush, s.books.FoldOwn, s.books.FoldDue)
		s.committer = flush.NewCommitter(step("write accounts' units", s.books.Commit), commitInterval, cfg.Logger)
	}
	add("usage", s.ledger.Flush, s.ledger.FoldOwn, s.ledger.FoldDue)
	s.flusher = flush.New(steps)
}

// buildUpkeep lists the steps of Maintain. A node may not live to see the last, so
// those that somebody waits for come before the clean-up.
func (s *Service) buildUpkeep() {
	cfg := &s.cfg
	add := func(does string, step fault.Step) { s.upkeep = append(s.upkeep, s.faults.Step(does, step)) }
	statementClock := maintain.StatementClock(cfg.Store)
	deletions := []func(context.Context, time.Time) error{cfg.expirer().Expire}

	if s.books != nil {
		add("make statements final", cfg.goesBy(statementClock, s.books.Maintain))
		deletions = append(deletions, s.books.ForgetReports)
	}
	if cfg.Alerts.Handler != nil {
		// Each expiry is announced once, so an early alert would replace the real one.
		alertExpiries := func(ctx context.Context, now time.Time) error { return s.outbox.AlertExpiries(ctx, s.keys, now) }
		s.upkeep = append(s.upkeep, cfg.goesBy(statementClock, alertExpiries), s.alerts.Deliver)
	}
	add("fold usage", s.ledger.FoldAll)
	add("maintain the store", cfg.goesBy(maintain.DeletionClock(cfg.Store), deletions...))
	s.upkeep = append(s.upkeep, func(ctx context.Context) error {
		s.examineUpkeep(ctx)
		return nil
	})
	s.schedule = &maintain.Schedule{Maintain: s.Maintain, Interval: cfg.Usage.AggregationInterval, Logger: cfg.Logger}
}

// examineUpkeep brings up to date what Health says of overdue work and unknown tiers.
func (s *Service) examineUpkeep(ctx context.Context) {
	if s.cfg.Disable.Examination {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, s.cfg.StoreTimeout)
	defer cancel()
	s.overdue.Check(ctx)
}

// connect starts to follow the store's change feed, and attaches the cache.
func (s *Service) connect(ctx context.Context) (err error) {
	cfg := &s.cfg
	s.table, err = loaded.Open(ctx, loaded.Config{
		Store:          cfg.Store,
		Keys:           s.keys,
		Books:          s.books,
		Catalog:        s.catalog,
		Hasher:         s.hasher,
		Faults:         &s.faults,
		Now:            cfg.now,
		Logger:         cfg.Logger,
		Ledger:         s.ledger,
		Timeout:        cfg.callTimeout(),
		RequestTimeout: cfg.StoreTimeout,
		Size:           cfg.KeyTableSize,
		StaleIfError:   cfg.StaleIfError,
	})
	if err != nil {
		return fmt.Errorf("apikey: %w", err)
	}
	s.detach = cfg.Cache.Attach(restore.NewHost(restore.Config{
		Store:   cfg.Store,
		Ledger:  s.ledger,
		Books:   s.books,
		Table:   s.table,
		Faults:  &s.faults,
		Now:     cfg.now,
		Timeout: cfg.StoreTimeout,
		Logger:  cfg.Logger,
	}))
	return nil
}

// start begins the work in the background.
func (s *Service) start() {
	cfg := &s.cfg
	ctx, cancel := context.WithCancel(context.Background())
	var work sync.WaitGroup
	s.stop = func() {
		cancel()
		work.Wait()
	}
	work.Go(func() { s.streams.Run(ctx) })
	work.Go(func() { s.flusher.Run(ctx) })
	if s.committer != nil {
		work.Go(func() { s.committer.Run(ctx) })
	}
	if !cfg.Disable.Examination {
		work.Go(func() { s.storeSetUp.Run(ctx) })
		work.Go(func() { s.cacheSetUp.Run(ctx) })
		work.Go(func() { s.overdue.Run(ctx) })
		work.Go(func() { s.sharing.Run(ctx) })
	}
	if !cfg.Disable.Maintenance {
		work.Go(func() { s.schedule.Run(ctx) })
	}
	if cfg.Alerts.Handler != nil {
		work.Go(func() { s.alerts.Run(ctx) })
	}
}

// announce makes this node, and soon all others, load keys again that have
// changed, and starts the delivery of any alerts that were stored with them.
func (s *Service) announce(ctx context.Context, keyIDs []string, alerts bool) {
	if len(keyIDs) > 0 {
		s.table.Invalidate(keyIDs)
		if err := s.cfg.Cache.Notify(context.WithoutCancel(ctx)); err != nil {
			s.cfg.Logger.Debug("apikey: other nodes will learn of a change at their next poll", "error", err)
		}
	}
	if alerts {
		s.alerts.Wake()
	}
}

// Now returns the time by the service's Clock, in UTC.
func (s *Service) Now() time.Time { return s.cfg.now() }

const (
	drainTimeout  = 5 * time.Second
	streamTimeout = time.Second // for the handlers of streams that were ended
)
