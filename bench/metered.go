package main

import (
	"fmt"
	"net/http"

	"golang.org/x/sync/errgroup"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/rediscache"
)

const (
	meterName = "tokens"
	estimate  = 100
	spent     = 42 // by each request
)

// metered compares a request that holds an estimate and calls Spend, by a key of
// an account, with one that has no meter and no account.
func metered(l *lab) error {
	for _, ld := range []load{
		{backEnd: embedded, keys: 1, callers: callers},
		{backEnd: embedded, keys: *manyKeys, callers: callers},
		{backEnd: fleet, keys: *manyKeys, callers: callers},
	} {
		secrets := newSecrets(ld.keys)
		valid := bearers(secrets)
		enter := func() ([]contender, error) { return l.meteredContenders(ld.backEnd, secrets) }
		run := func(c contender) (round, error) { return ld.run(c, valid, nil) }
		if err := l.race("Metered, "+ld.String(), secrets, enter, run); err != nil {
			return err
		}
	}
	return nil
}

func (l *lab) meteredContenders(b backEnd, secrets []string) ([]contender, error) {
	db, err := l.newDatabase(b)
	if err != nil {
		return nil, err
	}
	withMeter, err := l.meteredContender(db, secrets)
	if err != nil || *profile != "" {
		return []contender{withMeter}, err
	}
	without := setup{name: "apikey, unmetered", backEnd: b, handler: bare}
	if b == fleet {
		without.name = "unmetered, unreserved"
		without.cacheOptions = []rediscache.Option{rediscache.WithoutReservations()}
	}
	withMeter.versus = without.name
	unmetered, err := l.ours(without, secrets)
	return []contender{withMeter, unmetered}, err
}

func meteredTiers() []apikey.Tier {
	tiers := tiersWith(ampleLimits)
	tiers[0].Meters = map[string]apikey.Allowance{meterName: {Included: 1000 * ample}}
	return tiers
}

// meteredContender gives each key a user and an account of its own.
func (l *lab) meteredContender(db database, secrets []string) (contender, error) {
	db.tiers = meteredTiers()
	svc, err := l.open(db)
	if err != nil {
		return contender{}, err
	}
	if err := openAccounts(svc, len(secrets)); err != nil {
		return contender{}, err
	}
	return contender{
		name:    "apikey, metered",
		handler: sell(svc, bare),
		settle:  func() error { return svc.Flush(ctx) },
		verify: func(least, most int64) error {
			if err := verifyStored(svc, least, most); err != nil {
				return err
			}
			return verifyBilled(svc, userName(0))
		},
	}, fill(svc, secrets, 1)
}

// sell guards a handler with a meter, and spends before it.
func sell(svc *apikey.Service, h http.Handler) http.Handler {
	spend := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if apikey.Spend(r.Context(), meterName, spent) != nil {
			w.WriteHeader(http.StatusInternalServerError)
			return
		}
		h.ServeHTTP(w, r)
	})
	return apikey.Middleware(svc, apikey.Require("search:read"), apikey.Meter(meterName, estimate))(spend)
}

func openAccounts(svc *apikey.Service, n int) error {
	var group errgroup.Group
	group.SetLimit(8)
	for i := range n {
		group.Go(func() error {
			_, err := svc.SetAccount(ctx, userName(i), apikey.AccountRequest{Tier: tierName})
			return err
		})
	}
	return group.Wait()
}

// verifyBilled checks one user's statement and usage report against their requests.
func verifyBilled(svc *apikey.Service, userID string) error {
	stats, err := svc.UserKeyStats(ctx, userID, apikey.UsageQuery{})
	if err != nil {
		return err
	}
	statement, err := svc.Statement(ctx, userID, svc.Now())
	if err != nil {
		return err
	}
	billed := statement.Meters[meterName].Used
	reported := stats.Units.Meters[meterName]
	if want := spent * stats.TotalRequests; billed != want || reported != want {
		return fmt.Errorf("%s spent %d units, but %d are billed and %d reported", userID, want, billed, reported)
	}
	return nil
}
