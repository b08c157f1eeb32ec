package main

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/apikey/apikey"
)

const (
	currency   = "USD"
	otherMeter = "pages"
	manyRates  = 5000

	fewPurchases, manyPurchases = 10, 10_000
)

// priced measures what prices add: to a request, to an account's memory, and to reading
// an account that has made many purchases.
func priced(l *lab) error {
	for _, b := range []backEnd{embedded, fleet, alone} {
		for _, keys := range []int{1, *manyKeys} {
			ld := load{backEnd: b, keys: keys, callers: callers}
			secrets := newSecrets(keys)
			valid := bearers(secrets)
			enter := func() ([]contender, error) { return l.pricedContenders(b, secrets) }
			run := func(c contender) (round, error) { return ld.run(c, valid, nil) }
			if err := l.race("Priced, "+ld.String(), secrets, enter, run); err != nil {
				return err
			}
		}
	}
	return errors.Join(l.within(l.pricedHeap), l.within(l.purchases))
}

// pricedTiers charges for two meters from their first unit, and has so many rates in all.
func pricedTiers(rates int) []apikey.Tier {
	tiers := tiersWith(ampleLimits)
	tiers[0].Meters = map[string]apikey.Allowance{currency: {Overage: ample * apikey.Money}}
	tiers[0].Rates = map[string]apikey.Rate{
		meterName:  {Currency: currency, Amount: 2.50 * apikey.Money, Per: 1_000_000},
		otherMeter: {Currency: currency, Amount: 0.004 * apikey.Money},
	}
	for i := 2; i < rates; i++ {
		tiers[0].Rates[fmt.Sprint("model-", i)] = apikey.Rate{Currency: currency, Amount: int64(i)}
	}
	return tiers
}

// costOfRequest is what a request to sellTwo costs on pricedTiers.
const costOfRequest = spent * (2.50 + 0.004*apikey.Money)

// sellTwo is sell with two meters.
func sellTwo(svc *apikey.Service, h http.Handler) http.Handler {
	spend := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if apikey.Spend(r.Context(), meterName, spent) != nil || apikey.Spend(r.Context(), otherMeter, spent) != nil {
			w.WriteHeader(http.StatusInternalServerError)
			return
		}
		h.ServeHTTP(w, r)
	})
	return apikey.Middleware(svc, apikey.Require("search:read"), apikey.Meter(meterName, estimate), apikey.Meter(otherMeter, estimate))(spend)
}

func (l *lab) pricedContenders(b backEnd, secrets []string) (all []contender, err error) {
	unpriced := meteredTiers()
	unpriced[0].Meters[otherMeter] = unpriced[0].Meters[meterName]
	for _, c := range []struct {
		name, versus string
		tiers        []apikey.Tier
	}{
		{"2 rates", "no rates", pricedTiers(2)},
		{fmt.Sprint(manyRates, " rates"), "2 rates", pricedTiers(manyRates)},
		{"no rates", "", unpriced},
	} {
		svc, err := l.openSeller(b, c.tiers, secrets)
		if err != nil {
			return nil, err
		}
		all = append(all, contender{
			name: c.name, versus: c.versus, handler: sellTwo(svc, readsIdentity),
			settle: func() error { return svc.Flush(ctx) },
			verify: func(least, most int64) error {
				return errors.Join(verifyStored(svc, least, most), verifyBilled(svc, userName(0)), verifyCharged(svc, userName(0)))
			},
		})
		if *profile != "" {
			break
		}
	}
	return all, nil
}

// openSeller returns a service on which each key has a user and an account of its own.
func (l *lab) openSeller(b backEnd, tiers []apikey.Tier, secrets []string) (*apikey.Service, error) {
	db, err := l.newDatabase(b)
	if err != nil {
		return nil, err
	}
	db.tiers = tiers
	svc, err := l.open(db)
	if err != nil {
		return nil, err
	}
	if err := openAccounts(svc, len(secrets)); err != nil {
		return nil, err
	}
	return svc, fill(svc, secrets, 1)
}

// verifyCharged checks one user's money against their units, if those have a price.
func verifyCharged(svc *apikey.Service, userID string) error {
	account, err := svc.GetAccount(ctx, userID)
	if err != nil || account.Currency == "" {
		return err
	}
	meters := account.Statement.Meters
	if got, want := meters[currency].Used, meters[meterName].Used/spent*costOfRequest; got != want {
		return fmt.Errorf("%s was charged %d, and not %d", userID, got, want)
	}
	return nil
}

// pricedHeap measures what an active account costs with few rates, and with many.
func (l *lab) pricedHeap() error {
	const title, first, measured = "Bytes of heap for each active account", 200, 2000
	if !strings.Contains(title, *only) {
		return nil
	}
	fmt.Printf("\n%s\n", title)
	for _, rates := range []int{2, manyRates} {
		err := l.within(func() error {
			secrets := newSecrets(first + measured)
			svc, err := l.openSeller(embedded, pricedTiers(rates), secrets)
			if err != nil {
				return err
			}
			h, all := sellTwo(svc, bare), bearers(secrets)
			err = errors.Join(useEach(h, all[:first]), svc.Flush(ctx))
			before := liveHeap()
			err = errors.Join(err, useEach(h, all[first:]), svc.Flush(ctx))
			fmt.Printf("  %5.0f with %d rates\n", (liveHeap()-before)/measured, rates)
			return errors.Join(err, useEach(h, all[:1])) // which keeps the keys alive until here
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// purchases times a statement and a balance of two accounts in one database.
func (l *lab) purchases() error {
	for _, b := range []backEnd{embedded, fleet} {
		title := fmt.Sprintf("A statement and a balance after purchases, %s", b)
		if !strings.Contains(title, *only) {
			continue
		}
		secrets := newSecrets(2)
		svc, err := l.openSeller(b, pricedTiers(2), secrets)
		if err != nil {
			return err
		}
		err = errors.Join(buy(svc, userName(0), fewPurchases), buy(svc, userName(1), manyPurchases))
		if err := errors.Join(err, useEach(sellTwo(svc, bare), bearers(secrets)), svc.Flush(ctx)); err != nil {
			return err
		}
		var times [2][]time.Duration
		for i := range 1000 {
			began := time.Now()
			_, statementErr := svc.Statement(ctx, userName(i%2), time.Time{})
			_, balanceErr := svc.Balance(ctx, userName(i%2), apikey.Live)
			times[i%2] = append(times[i%2], time.Since(began))
			if err := errors.Join(statementErr, balanceErr); err != nil {
				return err
			}
		}
		few, many := medianOf(times[0]), medianOf(times[1])
		fmt.Printf("\n%s\n  %v after %d, and %v after %d, which is %.2f× the time\n", title, few, fewPurchases, many, manyPurchases, many.Seconds()/few.Seconds())
	}
	return nil
}

// buy makes purchases of money. The last five expire, and the others do not.
func buy(svc *apikey.Service, userID string, purchases int) error {
	for i := range purchases {
		req := apikey.CreditRequest{Meter: currency, Amount: apikey.Money, Reference: fmt.Sprint("order-", i)}
		if i >= purchases-5 {
			req.ExpiresAt = svc.Now().AddDate(1, 0, 0)
		}
		if _, err := svc.AddCredit(ctx, userID, req); err != nil {
			return err
		}
	}
	return nil
}

func medianOf(times []time.Duration) time.Duration {
	slices.Sort(times)
	return times[len(times)/2]
}
