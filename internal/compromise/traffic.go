package compromise

import (
	"context"
	"errors"
	"fmt"

	"github.com/apikey/apikey/internal/audit"
	"github.com/apikey/apikey/internal/detect"
	"github.com/apikey/apikey/internal/keystore"
	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/internal/loaded"
	"github.com/apikey/apikey/internal/record"
)

// Note takes what a batch of usage showed. It must not use the store, because a
// request may be waiting for the batch.
func (r *Responder) Note(findings []ledger.Finding) {
	for _, f := range findings {
		for reason, count := range f.Refusals {
			r.cfg.Outbox.AuditRefusals(f.KeyID, f.UserID, reason, count)
		}
		verdict := r.cfg.Rules.ForTraffic(f.Indicators)
		if verdict == detect.Ignore {
			continue
		}
		// Indicators can hold for days. Dropping those that were reported today
		// saves reading the key at every flush.
		if verdict != detect.Stop && r.cfg.Outbox.Seen(r.suspicion(f.KeyID, f.Generation, verdict)) {
			continue
		}
		r.backlog.Add(detect.Finding{KeyID: f.KeyID, Generation: f.Generation, Verdict: verdict, Indicators: f.Indicators})
	}
}

// ToTraffic acts on what Note kept. If the store fails, the rest waits for the next
// call. It returns an error only if ctx ends before it can begin.
func (r *Responder) ToTraffic(ctx context.Context) error {
	// Without the turn, a call could return while another still acts on its findings.
	if err := r.turn.Acquire(ctx, 1); err != nil {
		return err
	}
	defer r.turn.Release(1)

	ctx = audit.WithActor(ctx, audit.SystemActor)
	err := r.backlog.Drain(func(f detect.Finding) error {
		_, err := r.carryOut(ctx, f, func(k *record.Key) bool {
			sameSecret := f.Concerns(k.Generation, r.cfg.Now().Sub(k.Rotated.Time()))
			return sameSecret && !f.ExplainedBy(loaded.AllowList(k))
		})
		if err == nil || errors.Is(err, keystore.ErrNotFound) { // a deleted key needs no verdict
			return nil
		}
		return fmt.Errorf("key %s: %w", f.KeyID, err)
	})
	if err != nil {
		r.cfg.Logger.Warn("apikey: a verdict on a key must wait", "error", err)
	}
	return nil
}
