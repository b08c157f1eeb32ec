// Package compromise acts on the signs that a key is stolen: it reports the key,
// or stops it. Package detect finds those signs in traffic, and scores them.
package compromise

import (
	"context"
	"log/slog"
	"strings"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/audit"
	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/delivery"
	"github.com/apikey/apikey/internal/detect"
	"github.com/apikey/apikey/internal/keystore"
	"github.com/apikey/apikey/internal/outbox"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/store"
)

// What can be done about a key. Package apikey describes each.
const (
	None        = "none"
	Reported    = "reported"
	Compromised = "compromised"
)

// Outcome is what was done about a key.
type Outcome struct {
	KeyID  string
	Score  float64
	Action string
}

// Config describes a Responder.
type Config struct {
	Keys   *keystore.Keys
	Hasher secret.Hasher
	Outbox *outbox.Outbox
	Rules  detect.Rules
	Now    func() time.Time
	Logger *slog.Logger

	// AlertSuspicion says that somebody wants an alert about a key that goes on working.
	AlertSuspicion bool
}

// Responder acts on evidence about keys. It is safe for concurrent use.
type Responder struct {
	cfg     Config
	backlog detect.Backlog
	turn    *semaphore.Weighted // held while the backlog is worked off
}

// New returns a Responder.
func New(cfg Config) *Responder { return &Responder{cfg: cfg, turn: semaphore.NewWeighted(1)} }

// applies says whether evidence is about a key as it is now, which may have a new secret.
type applies func(*record.Key) bool

// ToIndicators acts on what the application has seen of a key.
func (r *Responder) ToIndicators(ctx context.Context, keyID string, indicators []detect.Indicator) (Outcome, error) {
	finding := detect.Finding{KeyID: keyID, Indicators: indicators, Verdict: r.cfg.Rules.ForHost(indicators)}
	anySecret := func(*record.Key) bool { return true }
	outcome, err := r.carryOut(ctx, finding, anySecret)
	if err != nil || outcome.Action != Reported {
		return outcome, err
	}
	// The caller is told "reported" only once the report is stored.
	return outcome, r.cfg.Outbox.Flush(ctx)
}

// ToLeak stops the key that a secret opens, or returns keystore.ErrNotFound.
func (r *Responder) ToLeak(ctx context.Context, leaked, where string) (Outcome, error) {
	if !r.cfg.Hasher.WellFormed(leaked) {
		return Outcome{}, keystore.ErrNotFound
	}
	hashes := r.cfg.Hasher.Candidates(leaked)
	opens := func(k *record.Key) bool {
		match, ok := k.Find(hashes)
		return ok && !match.Until.Reached(r.cfg.Now())
	}
	var evidence audit.Entry
	evidence.Score = 1
	evidence.Reason = "the secret was leaked"
	if where != "" {
		// An imported secret has no form by which it would be cut out later.
		evidence.Reason += ": " + strings.ReplaceAll(where, secret.Token(leaked), secret.Redacted)
	}

	found, err := r.cfg.Keys.Find(ctx, store.KeyFilter{Hashes: hashes})
	if err != nil {
		return Outcome{}, err
	}
	for i := range found {
		k, err := r.cfg.Keys.Decode(&found[i])
		if err != nil {
			return Outcome{}, err
		}
		if opens(k) {
			return r.stop(ctx, k.ID, evidence, opens)
		}
	}
	return Outcome{}, keystore.ErrNotFound
}

// carryOut does what a finding's verdict says.
func (r *Responder) carryOut(ctx context.Context, f detect.Finding, applies applies) (Outcome, error) {
	var evidence audit.Entry
	evidence.Reason = text.Reason(detect.Summary(f.Indicators))
	evidence.Score = detect.Score(f.Indicators)
	evidence.Indicators = collect.Map(f.Indicators, func(in detect.Indicator) audit.Indicator {
		return audit.Indicator{Kind: in.Kind, Severity: in.Severity, Detail: in.Detail}
	})
	if f.Verdict == detect.Stop {
		return r.stop(ctx, f.KeyID, evidence, applies)
	}

	// The key is read even for a low score, so that a wrong ID is always an error.
	stored, err := r.cfg.Keys.Get(ctx, f.KeyID)
	if err != nil {
		return Outcome{}, err
	}
	k, err := r.cfg.Keys.Decode(stored)
	if err != nil {
		return Outcome{}, err
	}
	outcome := Outcome{KeyID: k.ID, Score: evidence.Score, Action: None}
	if f.Verdict != detect.Ignore && mayBeStopped(k) && applies(k) {
		r.report(ctx, k, f.Verdict, evidence)
		outcome.Action = Reported
	}
	return outcome, nil
}

func mayBeStopped(k *record.Key) bool { return k.Compromise == nil && k.Revocation == nil }

// report queues an audit entry and an alert about a key that goes on working.
func (r *Responder) report(ctx context.Context, k *record.Key, verdict detect.Verdict, entry audit.Entry) {
	entry.Kind = audit.Suspicious
	entry.KeyID = k.ID
	entry.UserID = k.UserID
	entry.Actor = audit.Actor(ctx)

	var alert *delivery.Alert
	if r.cfg.AlertSuspicion {
		alert = &delivery.Alert{
			Kind:       delivery.Suspicious,
			KeyID:      k.ID,
			KeyName:    k.Name,
			UserID:     k.UserID,
			Score:      entry.Score,
			Indicators: entry.Indicators,
			Message:    "The key may be in the wrong hands, and still works (" + entry.Reason + ").",
		}
	}
	_, midnight := cache.Day.Bounds(r.cfg.Now())
	r.cfg.Outbox.Raise(r.suspicion(k.ID, k.Generation, verdict), &entry, alert, midnight)
}

// suspicion names a report, so that the fleet makes it once a day for each
// secret, and once more if it turns grave.
func (r *Responder) suspicion(id string, generation int64, verdict detect.Verdict) outbox.Occurrence {
	today, _ := cache.Day.Bounds(r.cfg.Now())
	o := outbox.Occurrence{Kind: audit.Suspicious, Subject: id, Period: today.Unix(), Level: generation}
	if verdict == detect.ReportGrave {
		o.Name = "grave"
	}
	return o
}

// stop marks a key as compromised. It asks applies under the key's lock, so that a
// secret issued a moment ago is not stopped for what was done with the last one.
func (r *Responder) stop(ctx context.Context, id string, evidence audit.Entry, applies applies) (Outcome, error) {
	outcome := Outcome{KeyID: id, Score: evidence.Score, Action: None}
	_, err := r.cfg.Keys.Change(ctx, id, func(d *keystore.Draft) error {
		if !mayBeStopped(d.Key) || !applies(d.Key) {
			return nil
		}
		d.Audit = evidence
		d.Audit.Kind = audit.Compromised
		d.Compromise = d.Mark(evidence.Reason)
		d.Alert = &delivery.Alert{
			Kind:       delivery.Compromised,
			KeyName:    d.Name,
			Score:      evidence.Score,
			Indicators: evidence.Indicators,
			Message:    "The key is compromised and has stopped working (" + d.Audit.Reason + "). Regenerate it.",
		}
		outcome.Action = Compromised
		return nil
	})
	if err == nil && outcome.Action == Compromised {
		r.cfg.Logger.Warn("apikey: a key was marked compromised", "key", id, "reason", text.Reason(evidence.Reason))
	}
	return outcome, err
}
