package apikey

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/detect"
	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/internal/outbox"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/middleware"
	"github.com/apikey/apikey/store"
)

// SecurityConfig describes encryption and the detection of stolen keys.
type SecurityConfig struct {
	// Keyring, if set, encrypts private data in the store.
	Keyring Keyring

	// AlertScore is the score at which a key is reported as suspicious, and
	// goes on working. Default 0.24.
	AlertScore float64

	// RiskThreshold is the score at which a key is marked compromised, if there
	// is evidence from outside its own traffic: indicators passed to
	// [Service.DetectCompromise], or a new source that Reputation rates 0.5 or
	// worse. Default 0.7.
	RiskThreshold float64

	// StopOnTrafficAlone marks a key compromised at RiskThreshold even with no
	// evidence from outside. That stops a thief's flood without waiting for a
	// person, but an owner's backfill from a new region looks just the same.
	StopOnTrafficAlone bool

	// AlertOnly keeps automatic detection from marking any key compromised,
	// whatever Reputation and StopOnTrafficAlone say.
	AlertOnly bool

	// Reputation, if set, rates the addresses that use a key.
	Reputation Reputation

	// A key is judged once it has been in use for MinHistory (default 3 days)
	// and made MinRequests (default 200), not counting those over its limits.
	MinHistory  time.Duration
	MinRequests int64

	// UnknownKeysPerMinute is how many look-ups that find no key an address may
	// cause. After that only keys in memory work from it. Default 60.
	UnknownKeysPerMinute int
}

func (c *SecurityConfig) rules() detect.Rules {
	return detect.Rules{
		AlertScore:    c.AlertScore,
		Threshold:     c.RiskThreshold,
		StopOnTraffic: c.StopOnTrafficAlone,
		AlertOnly:     c.AlertOnly,
	}
}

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
	// alert in a UTC day, and one more if it is spared at RiskThreshold.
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
	if err := checkIndicators(indicators); err != nil {
		return nil, err
	}
	finding := detect.Finding{KeyID: id}
	for _, in := range indicators {
		finding.Indicators = append(finding.Indicators, detect.Indicator{
			Kind:     string(in.Kind),
			Severity: in.Severity,
			Detail:   cleanReason(in.Detail),
		})
	}
	finding.Verdict = s.cfg.Security.rules().ForHost(finding.Indicators)

	anySecret := func(*record.Key) bool { return true }
	assessment, err := s.actOn(ctx, finding, anySecret)
	if err != nil {
		return nil, err
	}
	if assessment.Action == ActionReported {
		// The caller is told "reported" only once the report is stored.
		if err := s.flushEvents(ctx); err != nil {
			return nil, err
		}
	}
	return assessment, nil
}

func checkIndicators(indicators []Indicator) error {
	var m fieldErrors
	if !m.checkListLen("Indicators", len(indicators)) {
		return m.err()
	}
	for i, in := range indicators {
		field := indexed("Indicators", i)
		kind := string(in.Kind)
		m.check(isName(kind), field+".Kind", nameRule)
		m.check(!isName(kind) || secret.Redact(kind) == kind, field+".Kind", noSecretRule)
		m.check(in.Severity >= 0 && in.Severity <= 1, field+".Severity", fmt.Sprintf("must be from 0 to 1, not %v", in.Severity))
	}
	return m.err()
}

// ReportLeak marks the key that a secret opens as compromised. Where says where
// the secret was found. It returns ErrNotFound if the secret opens no key, as
// one that was replaced does not. Reporting it again changes nothing.
func (s *Service) ReportLeak(ctx context.Context, leaked, where string) (*Assessment, error) {
	leaked = strings.TrimSpace(leaked)
	if !s.wellFormed(leaked) {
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
		if !opens(k) {
			continue
		}
		reason := "the secret was leaked"
		if where != "" {
			// An imported secret has no form by which it would be cut out later.
			reason += ": " + strings.ReplaceAll(where, secret.Token(leaked), secret.Redacted)
		}
		return s.compromise(ctx, k.ID, AuditEntry{Reason: reason, Score: 1}, opens)
	}
	return nil, ErrNotFound
}

// noteFindings takes what a batch of usage showed. It must not use the store,
// because a request may be waiting for the batch.
func (s *Service) noteFindings(findings []ledger.Finding) {
	rules := s.cfg.Security.rules()
	for _, f := range findings {
		for reason, count := range f.Refusals {
			s.auditRefusals(f.KeyID, f.UserID, Reason(reason), count)
		}
		verdict := rules.ForTraffic(f.Indicators)
		if verdict == detect.Ignore {
			continue
		}
		// Indicators can hold for days. Dropping those that were reported today
		// saves reading the key at every flush.
		if verdict != detect.Stop && s.outbox.Seen(s.suspicion(f.KeyID, f.Generation, verdict)) {
			continue
		}
		s.findings.Add(detect.Finding{KeyID: f.KeyID, Generation: f.Generation, Verdict: verdict, Indicators: f.Indicators})
	}
}

// actOnFindings acts on what noteFindings kept. If the store fails, the rest
// waits for the next flush.
func (s *Service) actOnFindings(ctx context.Context) {
	ctx = WithActor(ctx, SystemActor)
	err := s.findings.Drain(func(f detect.Finding) error {
		applies := func(k *record.Key) bool {
			sameSecret := f.Concerns(k.Generation, s.Now().Sub(k.Rotated.Time()))
			return sameSecret && !f.ExplainedBy(allowListOf(k))
		}
		_, err := s.actOn(ctx, f, applies)
		if err == nil || errors.Is(err, ErrNotFound) { // a deleted key needs no verdict
			return nil
		}
		return fmt.Errorf("key %s: %w", f.KeyID, err)
	})
	if err != nil {
		s.cfg.Logger.Warn("apikey: a verdict on a key must wait", "error", err)
	}
}

func allowListOf(k *record.Key) []netip.Prefix {
	return mapSlice(k.AllowedIPs, func(entry string) netip.Prefix {
		prefix, _ := middleware.ParsePrefix(entry) // an invalid one matches nothing
		return prefix
	})
}

// actOn carries out a finding's verdict. Applies says whether the evidence is
// about the key as it is now, which may have a new secret.
func (s *Service) actOn(ctx context.Context, f detect.Finding, applies func(*record.Key) bool) (*Assessment, error) {
	evidence := AuditEntry{
		Reason: cleanReason(detect.Summary(f.Indicators)),
		Score:  detect.Score(f.Indicators),
		Indicators: mapSlice(f.Indicators, func(in detect.Indicator) Indicator {
			return Indicator{Kind: IndicatorKind(in.Kind), Severity: in.Severity, Detail: in.Detail}
		}),
	}
	if f.Verdict == detect.Stop {
		return s.compromise(ctx, f.KeyID, evidence, applies)
	}

	// The key is read even for a low score, so that a wrong ID is always an error.
	stored, err := s.readKey(ctx, f.KeyID)
	if err != nil {
		return nil, err
	}
	k, err := record.Decode(s.ring, stored)
	if err != nil {
		return nil, failed("read keys", err)
	}
	assessment := &Assessment{KeyID: k.ID, Score: evidence.Score, Action: ActionNone}
	if f.Verdict != detect.Ignore && mayBeCompromised(k) && applies(k) {
		s.reportSuspicious(ctx, k, f.Verdict, evidence)
		assessment.Action = ActionReported
	}
	return assessment, nil
}

// reportSuspicious queues an audit entry and an alert about a key that goes on working.
func (s *Service) reportSuspicious(ctx context.Context, k *record.Key, verdict detect.Verdict, entry AuditEntry) {
	entry.Kind = AuditSuspicious
	entry.KeyID = k.ID
	entry.UserID = k.UserID
	entry.Actor = actorFrom(ctx)

	var alert *Alert
	if s.cfg.Alerts.Handler != nil {
		alert = &Alert{
			Kind:       AlertSuspicious,
			KeyID:      k.ID,
			KeyName:    k.Name,
			UserID:     k.UserID,
			Score:      entry.Score,
			Indicators: entry.Indicators,
			Message:    "The key may be in the wrong hands, and still works (" + entry.Reason + ").",
		}
	}
	_, midnight := cache.Day.Bounds(s.Now())
	s.raise(s.suspicion(k.ID, k.Generation, verdict), &entry, alert, midnight)
}

// suspicion names a report, so that the fleet makes it once a day for each
// secret, and once more if it turns grave.
func (s *Service) suspicion(id string, generation int64, verdict detect.Verdict) outbox.Occurrence {
	o := outbox.Occurrence{
		Kind:    string(AuditSuspicious),
		Subject: id,
		Period:  s.Now().Truncate(day).Unix(),
		Level:   generation,
	}
	if verdict == detect.ReportGrave {
		o.Name = "grave"
	}
	return o
}

func mayBeCompromised(k *record.Key) bool { return k.Compromise == nil && k.Revocation == nil }

// compromise marks a key. It asks applies under the key's lock, so that a secret
// issued a moment ago is not stopped for what was done with the last one.
func (s *Service) compromise(ctx context.Context, id string, evidence AuditEntry, applies func(*record.Key) bool) (*Assessment, error) {
	assessment := &Assessment{KeyID: id, Score: evidence.Score, Action: ActionNone}
	_, err := s.changeKey(ctx, id, func(d *draft) error {
		if !mayBeCompromised(d.Key) || !applies(d.Key) {
			return nil
		}
		d.audit = evidence
		d.audit.Kind = AuditCompromised
		d.Compromise = d.mark(evidence.Reason)
		d.alert = &Alert{
			Kind:       AlertCompromised,
			KeyName:    d.Name,
			Score:      evidence.Score,
			Indicators: evidence.Indicators,
			Message:    "The key is compromised and has stopped working (" + d.audit.Reason + "). Regenerate it.",
		}
		assessment.Action = ActionCompromised
		return nil
	})
	if err != nil {
		return nil, err
	}
	if assessment.Action == ActionCompromised {
		s.cfg.Logger.Warn("apikey: a key was marked compromised", "key", id, "reason", cleanReason(evidence.Reason))
	}
	return assessment, nil
}
