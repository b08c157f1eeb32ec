package keystore

import (
	"time"

	"github.com/apikey/apikey/internal/audit"
	"github.com/apikey/apikey/internal/delivery"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/seal"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/store"
)

// Draft is a key in the middle of a change. An edit replaces the key's slices and
// marks, and never writes into them, so that its earlier state stays as it was.
type Draft struct {
	*record.Key
	Now time.Time

	// A draft is written if Audit has a Kind, and the key differs from before or
	// Force is set. Saving fills in the rest of Audit and of Alert.
	Audit  audit.Entry
	Alert  *delivery.Alert
	Force  bool
	Delete bool

	before *record.Key // nil for a new key
	totals store.Totals
	ring   seal.Ring
}

// NewDraft returns the draft of a key that is not stored yet.
func NewDraft(k *record.Key, auditKind string) *Draft {
	return &Draft{Key: k, Audit: audit.Entry{Kind: auditKind}}
}

// Mark returns a mark that takes the key out of service now, and gives its reason
// to the audit entry too.
func (d *Draft) Mark(reason string) *record.Mark {
	d.Audit.Reason = text.Reason(reason)
	return &record.Mark{At: record.At(d.Now), Reason: d.Audit.Reason}
}

// Use returns the key's lifetime record of use.
func (d *Draft) Use() (record.Use, error) { return useOf(d.ring, d.Key, d.totals) }
