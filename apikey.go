// Package apikey protects a Go server with API keys: it issues them, checks
// their permissions, enforces their limits, counts their use and notices when
// they are stolen.
//
// A [Service] needs a [Store], which holds keys and usage, and a [Cache], which
// holds limit counters. One process uses store/sqlite and cache/memory; a fleet
// uses store/postgres and cache/rediscache. Issue keys with [Service.CreateKey],
// and guard handlers with [Middleware], or anything else with
// [Service.ValidateKey].
//
// A refusal is a [Result] with a [Reason]. An error always means that the
// service could not find out, or that a call was wrong.
package apikey

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"
	"golang.org/x/time/rate"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/checkup"
	"github.com/apikey/apikey/internal/delivery"
	"github.com/apikey/apikey/internal/detect"
	"github.com/apikey/apikey/internal/flush"
	"github.com/apikey/apikey/internal/inflight"
	"github.com/apikey/apikey/internal/keytable"
	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/internal/maintain"
	"github.com/apikey/apikey/internal/observe"
	"github.com/apikey/apikey/internal/outbox"
	"github.com/apikey/apikey/internal/seal"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/internal/streams"
	"github.com/apikey/apikey/internal/throttle"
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
	catalog *catalog
	hasher  secret.Hasher
	ring    seal.Ring

	table    *keytable.Table[loadedKey]
	ledger   *ledger.Ledger
	books    *billing.Books // nil if the store keeps no accounts
	flusher  *flush.Flusher
	expirer  *maintain.Expirer
	outbox   *outbox.Outbox
	alerts   *delivery.Sender
	throttle *throttle.Throttle
	restores singleflight.Group
	resets   resetCache
	findings detect.Backlog

	observers     observe.List[Observation]
	unitObservers observe.List[UnitsObservation]
	storeFaults   atomic.Int64
	storeSetUp    *checkup.Watcher
	cacheSetUp    *checkup.Watcher
	logSparsely   rate.Sometimes

	eventTurn     chan struct{} // held while events are written; guards invalidLogged
	invalidLogged time.Time

	inFlight inflight.Set[handle]
	streams  *streams.Watcher
	closing  atomic.Bool // no request is admitted
	closed   atomic.Bool // no key is changed
	closeMu  sync.Mutex
	stop     context.CancelFunc
	work     sync.WaitGroup
	detach   func(context.Context) error
}

// ApiKeyService is another name for [Service].
type ApiKeyService = Service //nolint:revive // Programs rely on this spelling.

// New returns a running Service, which must be closed. The context covers only
// this call. Mistakes in cfg are all reported in one [*ValidationError].
func New(ctx context.Context, cfg Config) (*Service, error) {
	cfg = cfg.withDefaults()
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	s := &Service{
		cfg:         cfg,
		catalog:     newCatalog(cfg.Tiers, cfg.Roles),
		hasher:      secret.Hasher{Algorithm: algorithms[cfg.Hash], Peppers: cfg.Peppers},
		ring:        seal.Ring{Primary: cfg.Security.Keyring.Primary, Keys: cfg.Security.Keyring.Keys},
		outbox:      outbox.New(cfg.Store),
		throttle:    throttle.New(cfg.Security.UnknownKeysPerMinute),
		logSparsely: rate.Sometimes{Interval: 10 * time.Second},
		eventTurn:   make(chan struct{}, 1),
		inFlight:    inflight.New[handle](),
		streams:     streams.NewWatcher(),
	}
	_, s.catalog.canMeter = cfg.Cache.(cache.MeterLimiter)
	s.storeSetUp = checkup.New(cfg.Store, cfg.Logger)
	s.cacheSetUp = checkup.New(cfg.Cache, cfg.Logger)
	s.alerts = s.newSender()
	s.ledger = s.newLedger()
	s.flusher = s.newFlusher()
	s.expirer = s.newExpirer()
	var err error
	s.books, err = s.openBooks(ctx)
	if err != nil {
		return nil, err
	}
	if s.table, err = s.openTable(ctx); err != nil {
		return nil, fmt.Errorf("apikey: %w", err)
	}
	s.detach = cfg.Cache.Attach(cacheHost{s})

	ctx, s.stop = context.WithCancel(context.Background())
	s.work.Go(func() { s.streams.Run(ctx) })
	s.work.Go(func() { s.flusher.Run(ctx) })
	if !cfg.Disable.Examination {
		s.work.Go(func() { s.storeSetUp.Run(ctx) })
		s.work.Go(func() { s.cacheSetUp.Run(ctx) })
	}
	if !cfg.Disable.Maintenance {
		s.work.Go(func() { s.maintainLoop(ctx) })
	}
	if cfg.Alerts.Handler != nil {
		s.work.Go(func() { s.alerts.Run(ctx) })
	}
	return s, nil
}

// Now returns the time by the service's Clock, in UTC.
func (s *Service) Now() time.Time {
	return s.clockAt(time.Now()).UTC().Truncate(time.Microsecond) // as stores keep it
}

// clockAt returns the time by the service's Clock. It takes the system's time,
// which a request needs anyway, so that the system's clock is read only once.
func (s *Service) clockAt(system time.Time) time.Time {
	if s.cfg.Clock != nil {
		return s.cfg.Clock.Now()
	}
	return system
}

// enterAs adds a request to those in flight. It reports false if the service is
// closing.
func (s *Service) enterAs(stripe uint32, link *inflight.Link[handle]) bool {
	// Close sets closing and then counts, and this adds and then looks. So at
	// least one of the two sees the other.
	s.inFlight.Add(stripe, link)
	if s.closing.Load() {
		s.inFlight.Remove(stripe, link)
		return false
	}
	return true
}

// enter makes Close wait for a short call until leave, which takes the same
// stripe. It reports false if the service is closing.
func (s *Service) enter(stripe uint32) bool { return s.enterAs(stripe, nil) }

func (s *Service) leave(stripe uint32) { s.inFlight.Remove(stripe, nil) }

const (
	drainTimeout  = 5 * time.Second
	streamTimeout = time.Second // for the handlers of streams that were ended
	closeAttempts = 3
)

// Close stops admitting requests and waits up to five seconds for those in
// flight. It then ends the streams that are still open, records every request
// that has not ended as it stands, writes all usage and ends the service's
// goroutines. The Store, and a client given to the Cache, stay open, and reports
// can still be read.
//
// If usage is left unwritten, or a request other than a stream had not ended, the
// error is an [*UnwrittenError], and calling Close again tries again. A context
// that has already ended, as one from signal.NotifyContext has by then, is
// replaced by a timeout.
func (s *Service) Close(ctx context.Context) error {
	s.closeMu.Lock()
	defer s.closeMu.Unlock()
	if ctx.Err() != nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(context.WithoutCancel(ctx), drainTimeout+s.callTimeout())
		defer cancel()
	}
	if !s.closing.Swap(true) {
		s.drain(ctx, drainTimeout)
		if s.streams.EndAll(ErrClosed) > 0 {
			s.drain(ctx, streamTimeout)
		}
		s.stop()
		s.work.Wait()
	}

	inFlight := s.endRequests()
	err := s.Flush(ctx)
	for attempt := 1; attempt < closeAttempts && err != nil && !errors.Is(err, context.DeadlineExceeded); attempt++ {
		if pause(ctx, time.Duration(attempt)*200*time.Millisecond) {
			err = s.Flush(ctx)
		}
	}
	if !s.closed.Swap(true) {
		if err := s.detach(ctx); err != nil {
			s.cfg.Logger.Warn("apikey: the cache could not give back what this node held", "error", err)
		}
		s.table.Close()
	}
	if err == nil && inFlight == 0 {
		return nil
	}
	left := s.ledger.Stats()
	return &UnwrittenError{Requests: left.Requests, Refusals: left.Refusals, InFlight: inFlight, Err: err}
}

// endRequests records the requests that are still being served, since they have
// been charged. It returns how many requests lack a complete record.
func (s *Service) endRequests() (incomplete int64) {
	for _, h := range s.inFlight.Values() {
		if h.endEarly() {
			incomplete++
		}
	}
	return incomplete + s.inFlight.Sum()
}

// drain waits for the requests in flight, but leaves half of ctx's time for
// writing their usage.
func (s *Service) drain(ctx context.Context, patience time.Duration) {
	if deadline, ok := ctx.Deadline(); ok {
		patience = min(patience, time.Until(deadline)/2)
	}
	for began := time.Now(); s.inFlight.Sum() > 0 && time.Since(began) < patience; {
		if !pause(ctx, 2*time.Millisecond) {
			return
		}
	}
}

// pause sleeps, and reports false if ctx ends first.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

// inTurn runs fn while it holds turn, a mutex that can be given up waiting for.
func inTurn(ctx context.Context, turn chan struct{}, fn func() error) error {
	select {
	case turn <- struct{}{}:
		defer func() { <-turn }()
		return fn()
	case <-ctx.Done():
		return ctx.Err()
	}
}

// callTimeout bounds a store call that no client's request waits for.
func (s *Service) callTimeout() time.Duration { return 5 * s.cfg.StoreTimeout }
