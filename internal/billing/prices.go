package billing

import (
	"context"
	"fmt"
	"maps"
	"strconv"

	"github.com/apikey/apikey/internal/price"
	"github.com/apikey/apikey/store"
)

// Rates holds rates by meter.
type Rates map[string]*price.Rate

func (r Rates) equal(other Rates) bool { return maps.EqualFunc(r, other, (*price.Rate).Equal) }

// Currency returns the currency that the rates share, or "" if there are none.
func (r Rates) Currency() string {
	for _, rate := range r {
		return rate.Currency
	}
	return ""
}

// priceList is one edition of what the tiers include and charge. It never changes.
//
// Units name the edition of the node that counted them, so they keep their price
// whichever node stores them, and whenever. Editions are stored apart from the history
// of tiers, which every edit reads, since one may hold thousands of rates.
type priceList struct {
	Version    int              `json:"v"`
	Edition    int64            `json:"edition"` // when it was first configured; zero if no tier has ever had a rate
	Allowances Tiers            `json:"allowances"`
	Rates      map[string]Rates `json:"rates"` // by tier

	rated, money map[string]bool // the meters that some tier has a rate for, and in
}

// Editions are references of an owner that no user can be.
const (
	priceListOwner = " "
	priceListKind  = "prices"
)

func newPriceList(allowances Tiers, rates map[string]Rates) *priceList {
	l := &priceList{Version: version, Allowances: allowances, Rates: rates}
	l.index()
	return l
}

func (l *priceList) index() {
	for _, rates := range l.Rates {
		for meter, rate := range rates {
			l.rated = put(l.rated, meter, true)
			l.money = put(l.money, rate.Currency, true)
		}
	}
}

// Deal is what an account is on: a tier, and where it differs from that.
type Deal struct {
	// Tier is empty only if the account was closed before it was ever set.
	Tier string `json:"tier"`

	// These replace the tier's, by meter.
	Allowances map[string]Allowance `json:"allowances,omitempty"`
	Rates      Rates                `json:"rates,omitempty"`
}

// followsInPart reports whether a negotiated allowance leaves an amount to the tier.
func (d *Deal) followsInPart() bool {
	for _, allowance := range d.Allowances {
		if allowance.over(Allowance{}) != allowance {
			return true
		}
	}
	return false
}

// offer is a deal under one edition of the price list.
type offer struct {
	*Deal
	list *priceList
}

func (o offer) allowance(meter string) Allowance {
	ofTier := o.list.Allowances[o.Tier][meter]
	if negotiated, ok := o.Allowances[meter]; ok {
		return negotiated.over(ofTier)
	}
	return ofTier
}

// rate returns nil if the meter has none.
func (o offer) rate(meter string) *price.Rate {
	if negotiated := o.Rates[meter]; negotiated != nil {
		return negotiated
	}
	return o.list.Rates[o.Tier][meter]
}

// class says by which rules a meter's units are split.
type class uint8

// The classes, which are stored.
const (
	unpriced class = iota // by the cycle's totals
	rated                 // by the terms of their time
	money                 // the same, but new credit pays what the cycle owes
)

func (o offer) class(meter string) class {
	switch {
	case o.list.rated[meter] || o.Rates[meter] != nil:
		return rated
	case o.list.money[meter] || (len(o.Rates) > 0 && o.Rates.Currency() == meter):
		return money
	default:
		return unpriced
	}
}

// covers reports whether l says the same as another list of each tier that the other has.
func (l *priceList) covers(other *priceList) bool {
	for tier, allowances := range other.Allowances {
		if !maps.Equal(allowances, l.Allowances[tier]) || !other.Rates[tier].equal(l.Rates[tier]) {
			return false
		}
	}
	return true
}

// NotePrices gives this node's price list its edition, and stores it if it is new. Like
// NoteTiers, it takes neither a node that sells nothing nor a missing tier for an edit.
// Call it once, before the books are used.
func (b *Books) NotePrices(ctx context.Context) error {
	if len(b.sold) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, b.cfg.Timeout)
	defer cancel()
	if known, err := b.adoptEdition(ctx, b.cfg.Store); known || err != nil {
		return err
	}
	isUpgrading, err := b.hasEarlierNodes(ctx)
	if err != nil {
		return err
	}
	if isUpgrading {
		return &UpgradeError{Field: "Tiers.Rates"}
	}
	scope := store.AccountScope{UserIDs: []string{priceListOwner}, LockUsers: true}
	return b.cfg.Store.EditAccounts(ctx, scope, func(reader store.AccountEditReader, _ []store.Account) ([]store.AccountWrite, error) {
		// Another node may have stored it while this one waited for the lock.
		if known, err := b.adoptEdition(ctx, reader); known || err != nil {
			return nil, err
		}
		b.prices.Edition = max(b.prices.Edition+1, b.cfg.Now().Unix())
		edition := store.Reference{
			UserID: priceListOwner, Kind: priceListKind, Text: strconv.FormatInt(b.prices.Edition, 10), Data: marshal(b.prices),
		}
		return []store.AccountWrite{{UserID: priceListOwner, References: []store.Reference{edition}}}, nil
	})
}

// adoptEdition gives this node's price list the latest edition, and reports whether that
// will do. Until some tier has a rate, no edition is needed.
func (b *Books) adoptEdition(ctx context.Context, r store.AccountReader) (known bool, err error) {
	latest, _, err := editionBefore(ctx, r, 0)
	if latest == nil {
		return len(b.prices.rated) == 0, err
	}
	b.prices.Edition = latest.Edition
	return latest.covers(b.prices), nil
}

// editionBefore returns the last edition before the reference with a Seq, or the last of
// all if that is zero, and its own Seq. It returns nil if there is none.
func editionBefore(ctx context.Context, r store.AccountReader, before int64) (list *priceList, seq int64, err error) {
	found, err := r.References(ctx, store.ReferenceFilter{UserID: priceListOwner, Kind: priceListKind, Before: before, Limit: 1})
	if err != nil || len(found) == 0 {
		return nil, 0, err
	}
	list = new(priceList)
	if err := unmarshal(found[0].Data, list, &list.Version); err != nil {
		return nil, 0, fmt.Errorf("price list %s: %w", found[0].Text, err)
	}
	list.index()
	return list, found[0].Seq, nil
}

// pricesAt returns the price list that held at a time, or the first if none did. An
// edition is also a time, at which that edition held.
func (b *Books) pricesAt(ctx context.Context, r store.AccountReader, at int64) (*priceList, error) {
	if at == b.prices.Edition {
		return b.prices, nil
	}
	if at == 0 { // The units' node was started before any tier had a rate.
		return newPriceList(b.cfg.Tiers, nil), nil
	}
	if last := b.otherPrices.Load(); last != nil && last.Edition == at {
		return last, nil
	}
	list := b.prices
	for before := int64(0); ; {
		earlier, seq, err := editionBefore(ctx, r, before)
		if earlier == nil {
			return list, err
		}
		if earlier.Edition <= at {
			b.otherPrices.Store(earlier)
			return earlier, nil
		}
		list = earlier
		before = seq
	}
}
