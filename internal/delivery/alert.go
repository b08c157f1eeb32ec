package delivery

import (
	"time"

	"github.com/apikey/apikey/internal/audit"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/seal"
	"github.com/apikey/apikey/store"
)

// The kinds of alert, which are stored. Package apikey describes them.
const (
	Compromised = "key.compromised"
	Suspicious  = "key.suspicious"
	Expiring    = "key.expiring"
	Quota       = "quota.threshold"

	StatementClosed = "statement.closed"
	Allowance       = "allowance.threshold"
	CreditLow       = "credit.low"
	CreditExpiring  = "credit.expiring"
	Overage         = "overage.began"
)

// Alert is the stored form of an alert. Its JSON is read as an apikey.Alert,
// which describes the fields.
type Alert struct {
	ID      string    `json:"id"`
	Kind    string    `json:"kind"`
	Time    time.Time `json:"time"`
	KeyID   string    `json:"keyId"`
	KeyName string    `json:"keyName,omitempty"`
	UserID  string    `json:"userId"`
	Message string    `json:"message"`

	Score      float64           `json:"score,omitempty"`
	Indicators []audit.Indicator `json:"indicators,omitempty"`
	Quota      limit.State       `json:"quota,omitzero"`
	Threshold  float64           `json:"threshold,omitempty"`
	ExpiresAt  time.Time         `json:"expiresAt,omitzero"`
	Billing    *Billing          `json:"billing,omitempty"`
}

// Billing is what an alert says about an account.
type Billing struct {
	StatementID string    `json:"statementId"`
	From        time.Time `json:"from"`
	To          time.Time `json:"to"`
	Meter       string    `json:"meter,omitempty"`
	Used        int64     `json:"used,omitempty"`
	Allowance   int64     `json:"allowance,omitempty"`
	Overage     int64     `json:"overage,omitempty"`
	CreditLeft  int64     `json:"creditLeft,omitempty"`
	Reference   string    `json:"reference,omitempty"`
	Expiring    int64     `json:"expiring,omitempty"`
}

// clockMargin keeps an alert's ID known to nodes whose clocks lag.
const clockMargin = 24 * time.Hour

// Seal packs an alert about something that can be noticed again until lastsUntil,
// or for ever if that is zero.
func Seal(ring seal.Ring, alert *Alert, lastsUntil time.Time) (*store.Alert, error) {
	stored := &store.Alert{ID: alert.ID, KeyID: alert.KeyID}
	if !lastsUntil.IsZero() {
		stored.KeepUntil = lastsUntil.Add(clockMargin)
	}
	var err error
	stored.Private, err = record.SealJSON(ring, label(alert.ID), alert)
	return stored, fault.In("encode an alert", err)
}
