package apikey

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/apikey/apikey/internal/audit"
	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/compromise"
	"github.com/apikey/apikey/internal/detect"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/keystore"
	"github.com/apikey/apikey/internal/maintain"
	"github.com/apikey/apikey/internal/seal"
	"github.com/apikey/apikey/internal/text"
)

// SecurityConfig describes encryption and the detection of stolen keys.
type SecurityConfig struct {
	// Keyring, if set, encrypts private data in the store.
	Keyring Keyring

	// TokenKeys sign the tokens of [Service.MintToken]. Each is at least 32 random bytes.
	// The first signs, and all verify. Without any, there are no tokens.
	TokenKeys [][]byte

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
	ActionNone Action = compromise.None

	// ActionReported leaves the key working. It gets one audit entry and one
	// alert in a UTC day, and one more if it is spared at RiskThreshold.
	ActionReported Action = compromise.Reported

	// ActionCompromised stops the key everywhere until it is regenerated.
	ActionCompromised Action = compromise.Compromised
)

// Assessment is the verdict on a key.
type Assessment struct {
	KeyID  string  `json:"keyId"`
	Score  float64 `json:"score"` // from 0 to 1
	Action Action  `json:"action"`
}

func assessmentOf(outcome compromise.Outcome, err error) (*Assessment, error) {
	if err != nil {
		return nil, err
	}
	return &Assessment{KeyID: outcome.KeyID, Score: outcome.Score, Action: Action(outcome.Action)}, nil
}

// DetectCompromise scores up to 100 indicators that the application has seen,
// and acts on the score as [SecurityConfig] says. The score is the sum of
// weight × severity, with each kind counted once, at its highest severity.
func (s *Service) DetectCompromise(ctx context.Context, id string, indicators []Indicator) (*Assessment, error) {
	if err := checkIndicators(indicators); err != nil {
		return nil, err
	}
	evidence := collect.Map(indicators, func(in Indicator) detect.Indicator {
		return detect.Indicator{Kind: string(in.Kind), Severity: in.Severity, Detail: text.Reason(in.Detail)}
	})
	return assessmentOf(s.responder.ToIndicators(ctx, id, evidence))
}

func checkIndicators(indicators []Indicator) error {
	var m fieldErrors
	if !m.checkListLen("Indicators", len(indicators)) {
		return m.err()
	}
	for i, in := range indicators {
		field := indexed("Indicators", i)
		kind := string(in.Kind)
		m.check(text.IsName(kind), field+".Kind", text.NameRule)
		m.check(!text.IsName(kind) || !text.HoldsSecret(kind), field+".Kind", text.NoSecretRule)
		m.check(in.Severity >= 0 && in.Severity <= 1, field+".Severity", fmt.Sprintf("must be from 0 to 1, not %v", in.Severity))
	}
	return m.err()
}

// ReportLeak marks the key that a secret opens as compromised. Where says where
// the secret was found. It returns ErrNotFound if the secret opens no key, as
// one that was replaced does not. Reporting it again changes nothing.
func (s *Service) ReportLeak(ctx context.Context, leaked, where string) (*Assessment, error) {
	return assessmentOf(s.responder.ToLeak(ctx, strings.TrimSpace(leaked), where))
}

// Keyring holds the keys that encrypt private data in the store with
// AES-256-GCM: descriptions, metadata, allow-lists, client addresses, user
// agents, the details of audit entries, and alerts. It prints without its keys.
type Keyring struct {
	// Primary is the ID of the key that encrypts what is written. If it is
	// empty, nothing is encrypted, and Keys only decrypt.
	Primary string

	// Keys maps IDs to keys of 32 random bytes. Keep a key until
	// [Service.Reencrypt] has finished under another.
	Keys map[string][]byte
}

// String returns the IDs of the keys.
func (k Keyring) String() string {
	return fmt.Sprintf("Keyring{primary %q of %q}", k.Primary, slices.Sorted(maps.Keys(k.Keys)))
}

// GoString is String.
func (k Keyring) GoString() string { return k.String() }

// LogValue implements [slog.LogValuer].
func (k Keyring) LogValue() slog.Value { return slog.StringValue(k.String()) }

func (m *fieldErrors) checkKeyring(k Keyring) {
	_, found := k.Keys[k.Primary]
	m.check(found || k.Primary == "", "Security.Keyring.Primary", text.Quote(k.Primary)+" is not in Keys")
	for _, id := range slices.Sorted(maps.Keys(k.Keys)) {
		field := "Security.Keyring.Keys[" + text.Quote(id) + "]"
		m.check(text.IsName(id), field, "its ID "+text.NameRule)
		m.check(len(k.Keys[id]) == seal.KeyLen, field, fmt.Sprintf("must be %d bytes, not %d", seal.KeyLen, len(k.Keys[id])))
	}
}

// Reencryption is how far [Service.Reencrypt] has got.
type Reencryption struct {
	// Rewritten counts the records that this call found under another key.
	Rewritten int `json:"rewritten"`

	// Cursor is where to go on after an error. Without one it is empty.
	Cursor string `json:"cursor,omitempty"`
}

// Reencrypt rewrites, in small steps and beside live traffic, every record that
// is not under the keyring's primary key. Call it once all nodes have that
// primary. Start with an empty cursor; after an error, which includes the end
// of ctx, go on from the returned one, or start again.
func (s *Service) Reencrypt(ctx context.Context, cursor string) (Reencryption, error) {
	if len(s.cfg.Security.Keyring.Keys) == 0 {
		return Reencryption{Cursor: cursor}, &DisabledError{Setting: "Security.Keyring"}
	}
	if cursor != text.Reason(cursor) { // the store's error would quote it
		return Reencryption{}, invalid("Cursor", "is not the Cursor of a Reencryption")
	}
	progress, err := maintain.Reencrypt(ctx, s.cfg.Store, s.cfg.ring(), cursor, s.cfg.callTimeout())
	return Reencryption(progress), fault.In("re-encrypt", err)
}

// DismissSuspicion notes in the audit log that a person has looked into the key's
// suspicious use so far, and found no harm. Detection goes on as before.
func (s *Service) DismissSuspicion(ctx context.Context, id, reason string) error {
	_, err := s.keys.Change(ctx, id, func(d *keystore.Draft) error {
		d.Audit.Kind = audit.SuspicionDismissed
		d.Audit.Reason = text.Reason(reason)
		d.Force = true
		return nil
	})
	return err
}
