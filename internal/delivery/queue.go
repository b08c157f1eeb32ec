package delivery

// This file has what an operator can do about alerts that are not yet delivered.

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/store"
)

// ErrNoAlert reports that no undelivered alert has the given ID.
var ErrNoAlert = errors.New("apikey: no such undelivered alert")

var errNoQueue = fmt.Errorf("apikey: managing undelivered alerts needs a Store that implements store.AlertQueue: %w", errors.ErrUnsupported)

// resendPage is how many alerts ResendGivenUp reads at a time.
const resendPage = 1000

// Undelivered returns the alerts that match.
func (s *Sender) Undelivered(ctx context.Context, filter store.AlertFilter) (alerts []store.UndeliveredAlert, err error) {
	if s.queue == nil {
		return nil, errNoQueue
	}
	err = s.callStore(ctx, func(ctx context.Context) error {
		alerts, err = s.queue.UndeliveredAlerts(ctx, filter)
		return err
	})
	return alerts, fault.In("list undelivered alerts", err)
}

// Resend makes an alert due at once, as if it had never failed.
func (s *Sender) Resend(ctx context.Context, id string) error {
	if s.queue == nil {
		return errNoQueue
	}
	if !text.Storable(id) {
		return ErrNoAlert
	}
	var found bool
	err := s.callStore(ctx, func(ctx context.Context) (err error) {
		found, err = s.queue.ResetAlert(ctx, id)
		return err
	})
	if err != nil {
		return fault.In("resend an alert", err)
	}
	if !found {
		return ErrNoAlert
	}
	s.Wake()
	return nil
}

// ResendGivenUp resends every alert that was given up. It returns how many it
// resent, also after an error.
func (s *Sender) ResendGivenUp(ctx context.Context) (resent int, err error) {
	filter := store.AlertFilter{GivenUp: true, Limit: resendPage}
	for {
		alerts, err := s.Undelivered(ctx, filter)
		if err != nil || len(alerts) == 0 {
			return resent, err
		}
		for _, alert := range alerts {
			switch err := s.Resend(ctx, alert.ID); {
			case err == nil:
				resent++
			case !errors.Is(err, ErrNoAlert): // It may have been dismissed meanwhile.
				return resent, err
			}
			// Moving on by Seq passes over those that are given up again meanwhile.
			filter.Before = alert.Seq
		}
	}
}

// Dismiss drops an alert, as if it had been delivered. It calls audit first, and
// keeps the alert if that fails.
func (s *Sender) Dismiss(ctx context.Context, id string, audit func(context.Context, *store.UndeliveredAlert) error) error {
	if id == "" || !text.Storable(id) {
		return ErrNoAlert
	}
	found, err := s.Undelivered(ctx, store.AlertFilter{ID: id})
	if err != nil {
		return err
	}
	if len(found) == 0 {
		return ErrNoAlert
	}
	err = s.callStore(ctx, func(ctx context.Context) error {
		if err := audit(ctx, &found[0]); err != nil {
			return err
		}
		return s.cfg.Store.SettleAlert(ctx, id, time.Time{})
	})
	return fault.In("dismiss an alert", err)
}
