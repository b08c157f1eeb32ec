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
)

// Notice is something about an account that is worth an alert. Notices follow
// from the stored totals, and are written in the transaction that changes those.
type Notice struct {
	Kind      NoticeKind
	Time      time.Time
	Statement *Statement
	Meter     string  // empty for StatementClosed
	Threshold float64 // for ThresholdReached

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
			if line.Overage > 0 && was.Overage == 0 {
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
