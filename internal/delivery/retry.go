package delivery

import (
	"context"
	"time"

	"github.com/apikey/apikey/internal/calendar"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/store"
)

const (
	// The pause after a failure doubles from firstPause up to longestPause.
	firstPause   = 5 * time.Second
	longestPause = time.Hour

	// longestWait is the most that a receiver can ask for, so that one wrong
	// header cannot put an alert off for good.
	longestWait = 24 * time.Hour

	maxErrorBytes = 500
	rescuePage    = 500
)

// pauseAfter returns the pause that follows the failure of an alert's nth attempt.
func pauseAfter(attempt int) time.Duration {
	pause := firstPause
	for n := 1; n < attempt && pause < longestPause; n++ {
		pause *= 2
	}
	return min(pause, longestPause)
}

// pausesBefore adds up the pauses that precede an alert's nth attempt.
func pausesBefore(attempt int) (sum time.Duration) {
	for n := 1; n < attempt; n++ {
		sum += pauseAfter(n)
	}
	return sum
}

// recordFailure sets the time of the next attempt, or gives the alert up. The
// message is zero if the alert could not be opened.
func (s *Sender) recordFailure(ctx context.Context, alert *store.Alert, message Message, failure *Failure) error {
	now := s.cfg.Now()
	pause := max(pauseAfter(alert.Attempts), min(failure.RetryAfter, longestWait))
	history := History{
		Attempts: alert.Attempts,
		Error:    text.Clean(failure.Reason, maxErrorBytes),
		FailedAt: now,
		RetryAt:  now.Add(pause).Truncate(time.Microsecond), // as stores keep it
		Failing:  message.History.failingAt(now, alert.Attempts),
	}
	readable := message.JSON != nil
	if !readable {
		// Such an alert can hold no History, but the store counts its attempts.
		history.Failing = pausesBefore(alert.Attempts)
	}

	// Without a queue nobody could see an alert that was given up, or resend it.
	hopeless := failure.Final || history.Failing >= s.cfg.GiveUpAfter
	log := s.cfg.Logger.With("alert", alert.ID, "attempts", alert.Attempts, "error", history.Error)
	if hopeless && s.queue != nil {
		history.RetryAt = time.Time{}
		s.givenUp.Add(1)
		log.Error("apikey: an alert was given up, and waits for an operator to resend it")
	} else {
		log.Warn("apikey: an alert was not delivered", "retryAt", history.RetryAt)
	}

	if s.queue == nil {
		return s.cfg.Store.SettleAlert(ctx, alert.ID, history.RetryAt)
	}
	var private []byte // Nil leaves the stored alert as it is.
	if readable {
		message.History = history
		var err error
		if private, err = message.seal(s.cfg.Ring, alert.ID); err != nil {
			return err
		}
	}
	return s.queue.FailAlert(ctx, alert.ID, history.RetryAt, private)
}

// rescueStranded makes due the alerts that a clock that was ahead put off.
//
// By a right clock, neither a claim nor a pause ends more than longestPause
// from now. So an alert that is due later is stranded, unless its receiver
// asked for the wait.
func (s *Sender) rescueStranded(ctx context.Context) error {
	if s.queue == nil {
		return nil
	}
	now := s.cfg.Now()
	filter := store.AlertFilter{DueAfter: now.Add(longestPause + calendar.ClockTolerance), Limit: rescuePage}
	for {
		var alerts []store.UndeliveredAlert
		err := s.callStore(ctx, func(ctx context.Context) (err error) {
			alerts, err = s.queue.UndeliveredAlerts(ctx, filter)
			return err
		})
		if err != nil {
			return err
		}
		for _, alert := range alerts {
			filter.Before = alert.Seq
			if s.waitsAsAsked(&alert, now) {
				continue
			}
			err := s.callStore(ctx, func(ctx context.Context) error {
				return s.cfg.Store.SettleAlert(ctx, alert.ID, now)
			})
			if err != nil {
				return err
			}
		}
		if len(alerts) < rescuePage {
			return nil
		}
	}
}

// waitsAsAsked reports whether the alert's due time was set by a failure that
// lies in the past.
func (s *Sender) waitsAsAsked(alert *store.UndeliveredAlert, now time.Time) bool {
	message, err := Open(s.cfg.Ring, &alert.Alert)
	if err != nil {
		return false
	}
	setByFailure := message.History.RetryAt.Equal(alert.DueAt)
	return setByFailure && message.History.FailedAt.Before(now.Add(calendar.ClockTolerance))
}
