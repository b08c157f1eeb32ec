package apikeytest

import (
	"crypto/rand"
	"errors"
	"slices"

	"github.com/apikey/apikey"
)

// Subscribe gives [UserID] an account on the tier, and returns a new key with all
// of the tier's permissions. The account's first cycle begins now. If there is an
// account already, Subscribe changes its tier.
func (s *Service) Subscribe(tier string) *apikey.IssuedKey {
	s.tb.Helper()
	req := apikey.AccountRequest{Tier: tier}
	custom := slices.ContainsFunc(s.Tiers(), func(t apikey.Tier) bool { return t.Name == tier && t.Custom })
	if custom {
		req.Overrides = new(noLimits())
	}
	_, err := s.SetAccount(s.tb.Context(), UserID, req)
	s.check(err)
	return s.Key()
}

// Credit gives the account of [UserID] credit of a meter or of money, which never expires.
func (s *Service) Credit(meter string, amount int64) {
	s.tb.Helper()
	_, err := s.AddCredit(s.tb.Context(), UserID, apikey.CreditRequest{Meter: meter, Amount: amount, Reference: rand.Text()})
	s.check(err)
}

// Used returns the units of a meter that the account of [UserID] has been charged
// in its open cycle. It flushes first, so all that has been spent is included.
// For a currency, it returns what everything has cost, in millionths.
func (s *Service) Used(meter string) int64 {
	s.tb.Helper()
	line, ok := s.openStatement().Meters[meter]
	if !ok && !slices.ContainsFunc(s.Tiers(), func(t apikey.Tier) bool { return hasMeter(t, meter) }) {
		s.tb.Fatalf("apikeytest: no tier has the meter %q", meter) // or a misspelt one would pass for unused
	}
	return line.Used
}

func hasMeter(tier apikey.Tier, meter string) bool {
	_, sold := tier.Meters[meter]
	_, limited := tier.Limits.Named[meter]
	for priced, rate := range tier.Rates {
		sold = sold || meter == priced || meter == rate.Currency
	}
	return sold || limited
}

// Renew moves the Clock over the next renewal of the account of [UserID], and
// returns the final statement of the cycle that ended. The Clock stops as far
// into the new cycle as a statement takes to become final, by default 15 minutes.
func (s *Service) Renew() *apikey.Statement {
	s.tb.Helper()
	if s.Clock == nil {
		s.tb.Fatal("apikeytest: Renew needs Config.Clock to be an *apikeytest.Clock")
	}
	ending := s.openStatement()
	s.Clock.Set(ending.To.Add(s.finalAfter))
	s.check(s.Maintain(s.tb.Context()))
	ended, err := s.Statement(s.tb.Context(), UserID, ending.From)
	s.check(err)
	return ended
}

func (s *Service) openStatement() *apikey.Statement {
	s.tb.Helper()
	s.check(s.Flush(s.tb.Context()))
	statement, err := s.Statement(s.tb.Context(), UserID, s.Now())
	if errors.Is(err, apikey.ErrNoAccount) {
		s.tb.Fatal("apikeytest: there is no account; call Subscribe first")
	}
	s.check(err)
	return statement
}

// subscribedTier returns "" if [UserID] has no account.
func (s *Service) subscribedTier() string {
	s.tb.Helper()
	account, err := s.GetAccount(s.tb.Context(), UserID)
	if errors.Is(err, apikey.ErrNoAccount) || errors.Is(err, errors.ErrUnsupported) {
		return ""
	}
	s.check(err)
	return account.Tier
}
