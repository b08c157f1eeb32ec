package apikey

// This file has how a service ends, and what it says of usage that it could not write.

import (
	"context"

	"github.com/apikey/apikey/internal/billing"
)

// Close stops admitting requests and waits up to five seconds for those in
// flight. It then ends the streams that are still open, records every request
// that has not ended as it stands, writes all usage and ends the service's
// goroutines. The Store, and a client given to the Cache, stay open, and reports
// can still be read. A node that has not yet run [Service.Maintain] in the background
// spends up to StoreTimeout on that too.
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
		ctx, cancel = context.WithTimeout(context.WithoutCancel(ctx), drainTimeout+s.cfg.callTimeout())
		defer cancel()
	}
	if first := s.inFlight.Close(); first {
		s.outbox.Closing()
		s.inFlight.Drain(ctx, drainTimeout)
		if s.streams.EndAll(ErrClosed) > 0 {
			s.inFlight.Drain(ctx, streamTimeout)
		}
		s.stop()
	}

	// Requests that are still being served have been charged, so they are recorded.
	var inFlight int64
	for _, h := range s.inFlight.Values() {
		if incomplete := h.endEarly(); incomplete {
			inFlight++
		}
	}
	inFlight += s.inFlight.Sum()

	err := s.flusher.FlushLast(ctx)
	if err == nil && !s.cfg.Disable.Maintenance {
		s.schedule.Finish(ctx, s.cfg.StoreTimeout)
	}
	if first := s.keys.Close(); first {
		if err := s.detach(ctx); err != nil {
			s.cfg.Logger.Warn("apikey: the cache could not give back what this node held", "error", err)
		}
		s.table.Close()
	}
	if err == nil && inFlight == 0 {
		return nil
	}
	return s.unwritten(inFlight, err)
}

// unwritten returns the error of Close. It also logs the units, since a deferred
// Close drops its error.
func (s *Service) unwritten(inFlight int64, cause error) *UnwrittenError {
	left := s.ledger.Stats()
	err := &UnwrittenError{Requests: left.Requests, Refusals: left.Refusals, InFlight: inFlight, Err: cause}
	var units []UnwrittenUnits
	for _, r := range s.unwrittenUnits() {
		s.cfg.Logger.Error("apikey: units were not written; report them again with SpendForKey",
			"userId", r.UserID, "keyId", r.KeyID, "meter", r.Meter, "units", r.Units, "reference", r.Reference)
		spend := SpendRequest{Meter: r.Meter, Units: r.Units, Reference: r.Reference}
		units = append(units, UnwrittenUnits{UserID: r.UserID, KeyID: r.KeyID, SpendRequest: spend})
	}
	if len(units) > 0 {
		err.units = &units
	}
	return err
}

func (s *Service) unwrittenUnits() []billing.Report {
	if s.books == nil {
		return nil
	}
	return s.books.Unwritten()
}
