// Package delivery takes the alerts that wait in the store to the application's
// handler, at least once each.
//
// A node claims a few alerts that are due, which hides them from other nodes
// for a while, and makes one attempt at each. An alert is then delivered, due
// again after a pause, or given up until an operator resends it. retry.go
// decides which.
package delivery

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/seal"
	"github.com/apikey/apikey/store"
)

const (
	// alertsPerClaim is how many attempts a node makes at once.
	alertsPerClaim = 4

	// attemptTimeout is the time that the handler has for one alert.
	attemptTimeout = 30 * time.Second

	// claimLasts outlasts an attempt, so another node tries a claimed alert
	// only if the node that claimed it has died.
	claimLasts = 2 * attemptTimeout

	// rescueInterval is the time between searches for stranded alerts.
	rescueInterval = time.Minute
)

// Config describes a Sender. All fields are required.
type Config struct {
	// Store may also be a [store.AlertQueue]. If not, no alert is given up.
	Store store.Events
	Ring  seal.Ring

	// Handler delivers an alert, given as JSON. It returns nil if it did.
	Handler func(ctx context.Context, alert []byte) *Failure

	// GiveUpAfter is how long an alert may go on failing.
	GiveUpAfter time.Duration

	// PollInterval is the time between looks for alerts that are due.
	PollInterval time.Duration

	// StoreTimeout bounds each call of the Store.
	StoreTimeout time.Duration

	Now    func() time.Time
	Logger *slog.Logger
	Faults *fault.Counter
}

// Failure is why an attempt failed, and what the receiver asked for.
type Failure struct {
	Reason     string
	RetryAfter time.Duration // the least pause before the next attempt
	Final      bool          // no further attempt is wanted
}

// Sender delivers alerts for one node. It is safe for concurrent use.
type Sender struct {
	cfg   Config
	queue store.AlertQueue // nil if the store is not one

	sending *semaphore.Weighted // held while this node has alerts claimed
	wake    chan struct{}

	delivered, failed, givenUp atomic.Int64
}

// New returns a Sender, which does nothing until Run or Deliver is called.
func New(cfg Config) *Sender {
	queue, _ := cfg.Store.(store.AlertQueue)
	return &Sender{cfg: cfg, queue: queue, sending: semaphore.NewWeighted(1), wake: make(chan struct{}, 1)}
}

// Stats counts what this node has done.
type Stats struct {
	Delivered int64
	Failed    int64 // attempts
	GivenUp   int64
}

// Stats returns the counts since New.
func (s *Sender) Stats() Stats {
	return Stats{Delivered: s.delivered.Load(), Failed: s.failed.Load(), GivenUp: s.givenUp.Load()}
}

// Wake tells Run that an alert is due. It never blocks.
func (s *Sender) Wake() {
	select {
	case s.wake <- struct{}{}:
	default: // Run will wake already.
	}
}

// Run delivers alerts as they become due, until ctx ends.
func (s *Sender) Run(ctx context.Context) {
	poll := time.NewTicker(s.cfg.PollInterval)
	defer poll.Stop()
	rescue := time.NewTicker(rescueInterval)
	defer rescue.Stop()

	err := s.Deliver(ctx)
	for ctx.Err() == nil {
		if err != nil {
			s.cfg.Logger.Debug("apikey: alerts wait for the store", "error", err)
		}
		select {
		case <-ctx.Done():
		case <-poll.C:
			err = s.sendDue(ctx)
		case <-s.wake:
			err = s.sendDue(ctx)
		case <-rescue.C:
			err = s.Deliver(ctx)
		}
	}
}

// Deliver makes an attempt at the alerts that are due, and at those that a
// wrong clock has stranded. An error is the store's: a failed attempt is none.
func (s *Sender) Deliver(ctx context.Context) error {
	return fault.In("deliver alerts", errors.Join(s.rescueStranded(ctx), s.sendDue(ctx)))
}

// sendDue claims and attempts alerts until none is due.
//
// It stops early once a whole claim has failed. Going on would hammer a
// receiver that is down, and hold up the caller for as long as every alert
// takes to time out.
func (s *Sender) sendDue(ctx context.Context) error {
	if err := s.sending.Acquire(ctx, 1); err != nil {
		return err
	}
	defer s.sending.Release(1)

	for {
		claimed, err := s.claim(ctx)
		if err != nil {
			return err
		}
		var attempts sync.WaitGroup
		var anyDelivered atomic.Bool
		for i := range claimed {
			attempts.Go(func() {
				if s.attempt(ctx, &claimed[i]) {
					anyDelivered.Store(true)
				}
			})
		}
		attempts.Wait()

		if len(claimed) < alertsPerClaim || !anyDelivered.Load() {
			return nil
		}
	}
}

func (s *Sender) claim(ctx context.Context) (claimed []store.Alert, err error) {
	err = s.callStore(ctx, func(ctx context.Context) error {
		now := s.cfg.Now()
		claimed, err = s.cfg.Store.ClaimAlerts(ctx, now, now.Add(claimLasts), alertsPerClaim)
		return err
	})
	return claimed, err
}

// attempt hands one alert to the handler, stores the outcome, and reports
// whether the alert was delivered.
func (s *Sender) attempt(ctx context.Context, alert *store.Alert) bool {
	var failure *Failure
	message, err := Open(s.cfg.Ring, alert)
	if err != nil {
		failure = &Failure{Reason: err.Error()}
	} else {
		failure = s.handle(ctx, message.JSON)
	}
	interrupted := ctx.Err() != nil

	// The outcome is stored even if the node is closing.
	err = s.callStore(context.WithoutCancel(ctx), func(ctx context.Context) error {
		switch {
		case failure == nil:
			s.delivered.Add(1)
			return s.cfg.Store.SettleAlert(ctx, alert.ID, time.Time{})
		case interrupted && !failure.fromReceiver():
			// The receiver is not to blame, so another node may try at once.
			return s.cfg.Store.SettleAlert(ctx, alert.ID, s.cfg.Now())
		default:
			s.failed.Add(1)
			return s.recordFailure(ctx, alert, message, failure)
		}
	})
	if err != nil {
		s.cfg.Logger.Warn("apikey: an alert may be delivered again", "alert", alert.ID, "error", err)
	}
	return failure == nil
}

// fromReceiver reports whether the receiver said what should happen next.
func (f *Failure) fromReceiver() bool { return f.Final || f.RetryAfter > 0 }

// handle calls the application's handler, and turns its panic into a failure.
func (s *Sender) handle(ctx context.Context, alert []byte) (failure *Failure) {
	defer func() {
		if cause := recover(); cause != nil {
			failure = &Failure{Reason: fmt.Sprintf("the handler panicked: %v", cause)}
		}
	}()
	ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()
	return s.cfg.Handler(ctx, alert)
}

// callStore bounds one call of the store, and counts its failure.
func (s *Sender) callStore(ctx context.Context, call func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, s.cfg.StoreTimeout)
	defer cancel()
	return s.cfg.Faults.Count(call(ctx))
}
