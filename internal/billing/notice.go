package billing

import (
	"math"
	"slices"
	"time"
)

// NoticeKind says what a notice is about.
type NoticeKind int

// The kinds of notice.
const (
	StatementClosed NoticeKind = iota
	ThresholdReached
	CreditLow
	OverageBegan
	CreditExpiring
)

// Notice is something about an account that is worth an alert. Notices follow
// from the stored totals, and are written in the transaction that changes those.
type Notice struct {
	Kind      NoticeKind
	Time      time.Time
	Statement *Statement
	Meter     string   // empty for StatementClosed
	Threshold float64  // for ThresholdReached
	Expiring  Expiring // for CreditExpiring

	// Level tells the notice from others of its kind, statement and meter: a
	// raised allowance has new thresholds, and a top-up can run low again.
	Level int64
}

func (b *Books) raise(e *Edit, n *Notice) error {
	n.Time = e.Now
	alert, err := b.cfg.Alert(n)
	if alert != nil && err == nil {
		e.Write.Alerts = append(e.Write.Alerts, *alert)
	}
	return err
}

// notices compares the statements after an edit with those before.
func (b *Books) notices(e *Edit, after []Statement) []Notice {
	var notices []Notice
	for i := range after {
		st := &after[i]
		earlier := e.earlierStatement(st.Number)
		for meter, line := range st.Meters {
			was := earlier.Meters[meter]
			threshold, level := b.reached(line)
			if _, levelBefore := b.reached(was); level > 0 && level != levelBefore {
				notices = append(notices, Notice{Kind: ThresholdReached, Statement: st, Meter: meter, Threshold: threshold, Level: level})
			}
			// A meter that is paid for from its first unit has no overage that could begin.
			if line.Overage > 0 && was.Overage == 0 && (line.Allowance > 0 || !st.charges(meter)) {
				notices = append(notices, Notice{Kind: OverageBegan, Statement: st, Meter: meter})
			}

			// Only use makes credit run low. Taking it back does not.
			low := int64(b.cfg.LowCredit * float64(e.Account.Funded[meter]))
			fellLow := was.CreditLeft > low && line.CreditLeft <= low
			isLatest := i == len(after)-1
			if fellLow && isLatest && e.Account.Entries == e.entriesBefore {
				notices = append(notices, Notice{Kind: CreditLow, Statement: st, Meter: meter, Level: e.Account.Entries})
			}
		}
	}
	return notices
}

// reached returns the highest threshold of its allowance that a meter has reached,
// as a share and in units. Both are zero if there is none.
func (b *Books) reached(line Line) (threshold float64, level int64) {
	if line.Allowance == 0 || line.Allowance == Unlimited {
		return 0, 0
	}
	const slack = 1e-9 // so that 0.07 of 100 is 7
	for _, threshold := range slices.Backward(b.cfg.Thresholds) {
		level := max(1, int64(math.Ceil(threshold*float64(line.Allowance)-slack)))
		if line.Used >= level {
			return threshold, level
		}
	}
	return 0, 0
}

func (st *Statement) charges(meter string) bool {
	return slices.ContainsFunc(st.Charges, func(c *Charge) bool { return c.Meter == meter })
}

// nextWarning returns the time at which the account must be due for Maintain to warn of
// its next expiry, or Unlimited.
func (a *Account) nextWarning() int64 {
	next := Unlimited
	for _, p := range a.Purchases {
		if p.Expires != 0 && !p.Warned && !a.Closed() {
			next = min(next, p.Expires-a.tiers.expiryWarning-a.tiers.finalAfter)
		}
	}
	return next
}

func (a *Account) warningIsDue() bool { return a.nextWarning() <= a.now-a.tiers.finalAfter }

// warn returns a notice for each purchase that expires soon and has something left, once.
func (a *Account) warn(statements []Statement) (notices []Notice) {
	if !a.warningIsDue() {
		return nil
	}
	soon := a.now + a.tiers.expiryWarning
	_, expiring := a.credit()
	for _, e := range expiring {
		if e.Expires <= soon && !e.Warned {
			notices = append(notices, Notice{Kind: CreditExpiring, Statement: &statements[a.open(a.now)], Meter: e.Meter, Expiring: e})
		}
	}
	for _, p := range a.Purchases {
		p.Warned = p.Expires != 0 && (p.Warned || p.Expires <= soon)
	}
	return notices
}
