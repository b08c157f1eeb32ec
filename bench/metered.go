package main

import (
	"fmt"
	"net/http"

	"golang.org/x/sync/errgroup"

	"github.com/apikey/apikey"
)

const (
	meterName = "tokens"
	estimate  = 100
	spent     = 42 // by each request
)

// metered compares a paid request with a bare limiter that tells its handler who is
// calling. A paid request has an account, holds an estimate and calls Spend.
func metered(l *lab) error {
	for _, ld := range []load{
		{backEnd: embedded, keys: 1, callers: callers},
		{backEnd: embedded, keys: *manyKeys, callers: callers},
		{backEnd: fleet, keys: 1, callers: callers},
		{backEnd: fleet, keys: *manyKeys, callers: callers},
	} {
		secrets := newSecrets(ld.keys)
		valid := bearers(secrets)
		enter := func() ([]contender, error) { return l.meteredContenders(ld.backEnd, secrets) }
		run := func(c contender) (round, error) { return ld.run(c, valid, nil) }
		if err := l.race("Paid, "+ld.String(), secrets, enter, run); err != nil {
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
	limiters := l.memoryLimiters
	if b == fleet {
		limiters = l.redisLimiters
	}
	peers, err := limiters()
	if err != nil {
		return nil, err
	}
	withMeter.versus = peers[0].name
	peer := contender{name: peers[0].name, handler: behindLookUp(idsOf(secrets), peers[0].allow, withContext)}
	return []contender{withMeter, peer}, nil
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
		name:    "apikey, paid",
		handler: sell(svc, readsIdentity),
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
