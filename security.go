package apikey

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/detect"
	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/internal/outbox"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/store"
)

// IndicatorKind names a sign of theft. An application's own kinds weigh 0.1.
type IndicatorKind string

// The kinds that the service also derives by itself, with their weights.
const (
	UnusualLocation IndicatorKind = detect.UnusualLocation // 0.3
	HighFrequency   IndicatorKind = detect.HighFrequency   // 0.2
	FailedRequests  IndicatorKind = detect.FailedRequests  // 0.25
	IPReputation    IndicatorKind = detect.IPReputation    // 0.25
)

// Indicator is one sign that a key is in the wrong hands.
type Indicator struct {
	Kind     IndicatorKind `json:"kind"`
	Severity float64       `json:"severity"`         // from 0 to 1
	Detail   string        `json:"detail,omitempty"` // the evidence, for the audit log
}

// Reputation rates addresses. Package reputation has one.
type Reputation interface {
	// Risk returns 0 for an address that nothing is known against, and up to 1.
	// It is called while usage is written, never for a request.
	Risk(netip.Addr) float64
}

// Action is what was done about a key that may be stolen.
type Action string

// The actions.
const (
	// ActionNone follows from a low score, or from a key that was already
	// revoked or compromised.
	ActionNone Action = "none"

	// ActionReported leaves the key working. It gets one audit entry and one
	// alert in a UTC day, and one more if AlertOnly spares it at RiskThreshold.
	ActionReported Action = "reported"

	// ActionCompromised stops the key everywhere until it is regenerated.
	ActionCompromised Action = "compromised"
)

// Assessment is the verdict on a key.
type Assessment struct {
	KeyID  string  `json:"keyId"`
	Score  float64 `json:"score"` // from 0 to 1
	Action Action  `json:"action"`
}

// DetectCompromise scores up to 100 indicators that the application has seen,
// and acts on the score as [SecurityConfig] says. The score is the sum of
// weight × severity, with each kind counted once, at its highest severity.
func (s *Service) DetectCompromise(ctx context.Context, id string, indicators []Indicator) (*Assessment, error) {
	var m fieldErrors
	if m.checkListLen("Indicators", len(indicators)) {
		indicators = slices.Clone(indicators)
		for i, in := range indicators {
			field, kind := indexed("Indicators", i), string(in.Kind)
			m.check(isName(kind), field+".Kind", nameRule)
			m.check(!isName(kind) || secret.Redact(kind) == kind, field+".Kind", noSecretRule)
			m.check(in.Severity >= 0 && in.Severity <= 1, field+".Severity", fmt.Sprintf("must be from 0 to 1, not %v", in.Severity))
			indicators[i].Detail = cleanReason(in.Detail)
		}
	}
	if err := m.err(); err != nil {
		return nil, err
	}
	verdict, err := s.judge(ctx, id, indicators, true, func(*record.Key) bool { return true })
	if err == nil && verdict.Action == ActionReported {
		err = s.flushEvents(ctx)
	}
	if err != nil {
		return nil, err
	}
	return verdict, nil
}

// judge acts on indicators, if they still apply to the key.
func (s *Service) judge(ctx context.Context, id string, indicators []Indicator, mayStop bool, apply func(*record.Key) bool) (*Assessment, error) {
	score := detect.Score(mapSlice(indicators, func(in Indicator) detect.Indicator {
		return detect.Indicator{Kind: string(in.Kind), Severity: in.Severity}
	}))
	kinds := distinct(mapSlice(indicators, func(in Indicator) string { return string(in.Kind) }))
	reason := cleanReason(fmt.Sprintf("risk score %.2f: %s", score, strings.Join(kinds, ", ")))
	grave := score >= s.cfg.Security.RiskThreshold
	if grave && mayStop {
		return s.compromise(ctx, id, AuditEntry{Reason: reason, Score: score, Indicators: indicators}, apply)
	}

	stored, err := s.readKey(ctx, id)
	if err != nil {
		return nil, err
	}
	k, err := record.Decode(s.ring, stored)
	if err != nil {
		return nil, failed("read keys", err)
	}
	if !grave && score < s.cfg.Security.AlertScore || !mayBeCompromised(k) || !apply(k) {
		return &Assessment{KeyID: id, Score: score, Action: ActionNone}, nil
	}
	var alert *Alert
	if s.cfg.Alerts.Handler != nil {
		alert = &Alert{
			Kind: AlertSuspicious, KeyID: id, KeyName: k.Name, UserID: k.UserID, Score: score, Indicators: indicators,
			Message: "The key may be in the wrong hands, and still works (" + reason + ").",
		}
	}
	_, midnight := cache.Day.Bounds(s.Now())
	entry := &AuditEntry{Kind: AuditSuspicious, KeyID: id, UserID: k.UserID, Actor: actorFrom(ctx), Reason: reason, Score: score, Indicators: indicators}
	s.raise(s.suspicion(id, k.Generation, score), entry, alert, midnight)
	return &Assessment{KeyID: id, Score: score, Action: ActionReported}, nil
}

// suspicion occurs once a day for each secret, and once more if it turns grave.
func (s *Service) suspicion(id string, generation int64, score float64) outbox.Occurrence {
	o := outbox.Occurrence{Kind: string(AuditSuspicious), Subject: id, Period: s.Now().Truncate(day).Unix(), Level: generation}
	if score >= s.cfg.Security.RiskThreshold {
		o.Name = "grave"
	}
	return o
}

func mayBeCompromised(k *record.Key) bool { return k.Compromise == nil && k.Revocation == nil }

// compromise marks a key, if the evidence still applies to it under its lock.
func (s *Service) compromise(ctx context.Context, id string, evidence AuditEntry, apply func(*record.Key) bool) (*Assessment, error) {
	verdict := &Assessment{KeyID: id, Score: evidence.Score, Action: ActionNone}
	_, err := s.changeKey(ctx, id, func(d *draft) error {
		if mayBeCompromised(d.Key) && apply(d.Key) {
			d.audit = evidence
			d.Compromise, d.audit.Kind, verdict.Action = d.mark(evidence.Reason), AuditCompromised, ActionCompromised
			d.alert = &Alert{
				Kind: AlertCompromised, KeyName: d.Name, Score: evidence.Score, Indicators: evidence.Indicators,
				Message: "The key is compromised and has stopped working (" + d.audit.Reason + "). Regenerate it.",
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if verdict.Action == ActionCompromised {
		s.cfg.Logger.Warn("apikey: a key was marked compromised", "key", id, "reason", cleanReason(evidence.Reason))
	}
	return verdict, nil
}

// ReportLeak marks the key that a secret opens as compromised. Where says where
// the secret was found. It returns ErrNotFound if the secret opens no key, as
// one that was replaced does not. Reporting it again changes nothing.
func (s *Service) ReportLeak(ctx context.Context, leaked, where string) (*Assessment, error) {
	if leaked = strings.TrimSpace(leaked); !s.wellFormed(leaked) {
		return nil, ErrNotFound
	}
	hashes := s.hasher.Candidates(leaked)
	opens := func(k *record.Key) bool {
		match, ok := k.Find(hashes)
		return ok && !match.Until.Reached(s.Now())
	}
	found, err := s.readKeys(ctx, store.KeyFilter{Hashes: hashes})
	if err != nil {
		return nil, err
	}
	for i := range found {
		k, err := record.Decode(s.ring, &found[i])
		if err != nil {
			return nil, failed("read keys", err)
		}
		if opens(k) {
			reason := strings.TrimSuffix("the secret was leaked: "+strings.ReplaceAll(where, leaked, secret.Redacted), ": ")
			return s.compromise(ctx, k.ID, AuditEntry{Reason: reason, Score: 1}, opens)
		}
	}
	return nil, ErrNotFound
}

// noteFindings takes what a batch of usage showed. It must not use the store,
// because a request may be waiting for the batch.
func (s *Service) noteFindings(findings []ledger.Finding) {
	for _, f := range findings {
		for reason, count := range f.Refusals {
			s.auditRefusals(f.KeyID, f.UserID, Reason(reason), count)
		}
		if score := detect.Score(f.Indicators); score >= min(s.cfg.Security.AlertScore, s.cfg.Security.RiskThreshold) {
			stops := score >= s.cfg.Security.RiskThreshold && !s.cfg.Security.AlertOnly
			if stops || !s.outbox.Seen(s.suspicion(f.KeyID, f.Generation, score)) {
				s.keepFinding(f)
			}
		}
	}
}

// keepFinding holds the gravest finding about a key's newest secret, so that a
// thief who calms down while the store fails is still stopped.
func (s *Service) keepFinding(f ledger.Finding) {
	s.findings.Compute(f.KeyID, func(held ledger.Finding, _ bool) (ledger.Finding, xsync.ComputeOp) {
		if cmp.Or(cmp.Compare(held.Generation, f.Generation), cmp.Compare(detect.Score(held.Indicators), detect.Score(f.Indicators))) > 0 {
			return held, xsync.CancelOp
		}
		return f, xsync.UpdateOp
	})
}

// actOnFindings keeps a finding for the next flush if the store fails.
func (s *Service) actOnFindings(ctx context.Context) {
	ctx = WithActor(ctx, SystemActor)
	for id := range s.findings.All() {
		f, _ := s.findings.LoadAndDelete(id)
		indicators := mapSlice(f.Indicators, func(in detect.Indicator) Indicator {
			return Indicator{IndicatorKind(in.Kind), in.Severity, in.Detail}
		})
		sameSecret := func(k *record.Key) bool {
			if f.Generation == 0 { // from TrackUsage, so the evidence may be the last secret's
				return s.Now().Sub(k.Rotated.Time()) > detect.Linger
			}
			return f.Generation == k.Generation
		}
		if _, err := s.judge(ctx, id, indicators, !s.cfg.Security.AlertOnly, sameSecret); err != nil && !errors.Is(err, ErrNotFound) {
			s.keepFinding(f)
			s.cfg.Logger.Warn("apikey: a verdict on a key must wait", "key", id, "error", err)
			return
		}
	}
}
