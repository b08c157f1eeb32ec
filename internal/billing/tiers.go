package billing

import (
	"context"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/apikey/apikey/store"
)

// Allowance is what a tier, or a negotiated deal, gives of one meter in a cycle.
type Allowance struct {
	Included int64 `json:"included,omitempty"`
	Overage  int64 `json:"overage,omitempty"`
	Test     int64 `json:"test,omitempty"`
}

// asTier is apikey.AsTier.
const asTier int64 = -1 << 53

// over returns a negotiated allowance with the tier's amounts where it follows those.
func (a Allowance) over(tier Allowance) Allowance {
	follow := func(own, theirs int64) int64 {
		if own == asTier {
			return theirs
		}
		return own
	}
	return Allowance{
		Included: follow(a.Included, tier.Included),
		Overage:  follow(a.Overage, tier.Overage),
		Test:     follow(a.Test, tier.Test),
	}
}

// Tiers holds each configured tier's allowances by meter.
type Tiers map[string]map[string]Allowance

// history is what each tier has included over time. Tiers are edited in the
// program's configuration, which reaches no account. With this record a cycle
// that nobody touched still gets the allowance that held during it.
type history struct {
	Version int                   `json:"v"`
	Seq     int64                 `json:"seq"` // of the latest edit
	Edits   map[string][]tierEdit `json:"edits"`
}

// tierEdit is what a tier included from some time until a later edit began.
type tierEdit struct {
	Seq      int64            `json:"seq"`
	Since    int64            `json:"since"`
	Included map[string]int64 `json:"included,omitempty"`
}

// maxTierEdits bounds a tier's history. Nodes that disagree about a tier add an
// edit whenever one of them runs maintenance.
const maxTierEdits = 1000

func decodeHistory(data []byte) (*history, error) {
	h := &history{Version: version}
	if len(data) == 0 {
		return h, nil
	}
	if err := unmarshal(data, h, &h.Version); err != nil {
		return nil, fmt.Errorf("the history of tiers: %w", err)
	}
	return h, nil
}

// differences returns what each tier includes that differs from its last edit.
// A tier that is no longer configured keeps its last.
func (h *history) differences(tiers Tiers, now int64) map[string]map[string]int64 {
	differing := make(map[string]map[string]int64)
	for name, allowances := range tiers {
		included := includedBy(allowances)
		var last tierEdit
		if edits := h.Edits[name]; len(edits) > 0 {
			last = edits[len(edits)-1]
		}
		fromClockAhead := last.Since > now+tolerance
		if fromClockAhead || !maps.Equal(last.Included, included) {
			differing[name] = included
		}
	}
	return differing
}

// note adds an edit for each tier that differs from its last.
func (h *history) note(tiers Tiers, now int64) {
	for name, included := range h.differences(tiers, now) {
		h.Seq++
		edits := h.Edits[name]
		edits = append(edits, tierEdit{Seq: h.Seq, Since: now, Included: included})
		h.Edits = put(h.Edits, name, edits[max(0, len(edits)-maxTierEdits):])
	}
}

func includedBy(allowances map[string]Allowance) map[string]int64 {
	included := make(map[string]int64, len(allowances))
	for meter, allowance := range allowances {
		included[meter] = allowance.Included
	}
	return included
}

// during yields what the tier included at any time in the seconds from first to
// last. It leaves out what had been replaced by the time of edit seq, which
// matters when several things happen in one second.
func (h *history) during(tier string, first, last, seq int64, yield func(included map[string]int64)) {
	until := int64(math.MaxInt64)
	for _, edit := range slices.Backward(h.Edits[tier]) {
		heldInRange := edit.Since <= min(last, until) && (until > first || edit.Since >= first)
		if heldInRange {
			yield(edit.Included)
		}
		if edit.Seq <= seq && edit.Since <= first {
			return
		}
		until = min(until, edit.Since)
	}
}

// lastEdited returns when what a tier includes was last changed, or zero.
func (h *history) lastEdited(tier string) int64 {
	if edits := h.Edits[tier]; len(edits) > 0 {
		return edits[len(edits)-1].Since
	}
	return 0
}

// catalog is what a node knows of tiers. It never changes.
type catalog struct {
	configured Tiers
	prices     *priceList
	history    *history

	// Credit is worth a notice for so many seconds before its expiry. An account is due
	// finalAfter seconds before Maintain attends to it.
	expiryWarning, finalAfter int64
}

func (b *Books) catalogWith(h *history) *catalog {
	return &catalog{
		configured: b.cfg.Tiers, prices: b.prices, history: h,
		expiryWarning: int64(b.cfg.ExpiryWarning.Seconds()), finalAfter: int64(b.cfg.FinalAfter.Seconds()),
	}
}

// readCatalog reads the history of tiers, and keeps it for loaded accounts.
func (b *Books) readCatalog(ctx context.Context, r store.AccountReader) (*catalog, error) {
	data, err := r.TierHistory(ctx)
	if err != nil {
		return nil, err
	}
	h, err := decodeHistory(data)
	if err != nil {
		return nil, err
	}
	tiers := b.catalogWith(h)
	b.catalog.Store(tiers)
	return tiers, nil
}

// NoteTiers records what this node's tiers include, if the store says otherwise.
// A node that sells no meter records nothing, so a tool that opens the store
// without the program's tiers is not taken for an edit.
func (b *Books) NoteTiers(ctx context.Context) error {
	if len(b.sold) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, b.cfg.Timeout)
	defer cancel()
	tiers, err := b.readCatalog(ctx, b.cfg.Store)
	if err != nil {
		return err
	}
	now := b.cfg.Now().Unix()
	if len(tiers.history.differences(b.cfg.Tiers, now)) == 0 {
		return nil
	}
	err = b.cfg.Store.EditTierHistory(ctx, func(data []byte) ([]byte, error) {
		h, err := decodeHistory(data)
		if err != nil {
			return nil, err
		}
		h.note(b.cfg.Tiers, now)
		return marshal(h), nil
	})
	if err != nil {
		return err
	}
	_, err = b.readCatalog(ctx, b.cfg.Store)
	return err
}
