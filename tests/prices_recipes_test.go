package tests

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
)

// The manual shows the bodies of these three.

func startTrial(ctx context.Context, svc *apikey.Service, userID string) error {
	_, err := svc.AddCredit(ctx, userID, apikey.CreditRequest{
		Meter: "USD", Amount: 5 * apikey.Money, Reference: "trial", ExpiresAt: svc.Now().AddDate(0, 0, 14),
	})
	return err
}

func commitForAYear(ctx context.Context, svc *apikey.Service, userID, contractID string, start time.Time) error {
	_, err := svc.SetAccount(ctx, userID, apikey.AccountRequest{
		Rates:      &map[string]apikey.Rate{"pages": {Currency: "USD", Amount: 0.003 * apikey.Money}},
		Allowances: &map[string]apikey.Allowance{"USD": {Overage: apikey.Unlimited}},
	})
	if err == nil {
		_, err = svc.AddCredit(ctx, userID, apikey.CreditRequest{
			Meter: "USD", Amount: 12_000 * apikey.Money, Reference: contractID, ExpiresAt: start.AddDate(1, 0, 0),
		})
	}
	return err
}

func rollOver(ctx context.Context, svc *apikey.Service, st *apikey.Statement) (err error) {
	unused := st.Meters["pages"].Allowance - st.Meters["pages"].Included
	if until := st.To.AddDate(0, 1, 0); unused > 0 && !st.AfterClosing && until.After(svc.Now()) {
		_, err = svc.AddCredit(ctx, st.UserID, apikey.CreditRequest{Meter: "pages", Amount: unused, Reference: st.ID, ExpiresAt: until})
	}
	return err
}

func TestTheManualShowsThePlansThatAreTested(t *testing.T) {
	t.Parallel()
	source := strings.ReplaceAll(manualPage("tests/prices_recipes_test.go"), "\n\t", "\n")
	var shown int
	for _, block := range fencedBlocks("docs/billing.md", "go")[1:] {
		if strings.Contains(block, "ExpiresAt") {
			shown++
			equal(t, "a test has\n"+block, strings.Contains(source, block), true)
		}
	}
	equal(t, "plans in the manual", shown, 3)
}

func TestATrialIsGivenOnceAndEnds(t *testing.T) {
	t.Parallel()
	n := newPricedNode(t, "prepaid")
	for range 2 {
		check(t, startTrial(t.Context(), n.Service, "acme"))
		n.use("large/output", 100_000)
		n.Clock.Advance(fortnight / 4)
	}
	n.wantRoom("USD", 3*dollar)
	n.Clock.Set(noon.Add(fortnight))
	check(t, startTrial(t.Context(), n.Service, "acme"))
	n.wantRoom("USD", 0)
}

func TestAYearlyCommitmentIsUsedBeforeAnythingIsInvoiced(t *testing.T) {
	t.Parallel()
	n := newPricedNode(t, "prepaid")
	check(t, commitForAYear(t.Context(), n.Service, "acme", "contract-1", noon))
	for month := range 13 {
		n.use("pages", 100+300_000)
		n.maintainAt(booksRenewal(month + 1).Add(booksGrace))
	}
	finals := n.finals()
	last, after := finals[11].Meters["USD"], finals[12].Meters["USD"]
	equal(t, "the last month: from credit, invoiced, expired", [3]int64{last.FromCredit, last.Overage, last.CreditExpired}, [3]int64{900 * dollar, 0, 1200 * dollar})
	equal(t, "invoiced in the month after", after.Overage, 900*dollar)
}

func TestAnAllowanceRollsOverForOneCycle(t *testing.T) {
	t.Parallel()
	n := newPricedNode(t, "prepaid")
	for month, step := range []struct{ room, used int64 }{{100, 30}, {170, 120}, {100, 0}, {200, 0}, {200, 0}} {
		n.wantRoom("pages", step.room)
		n.use("pages", step.used)
		n.maintainAt(booksRenewal(month + 1).Add(booksGrace))
		for _, st := range n.finals() {
			check(t, rollOver(t.Context(), n.Service, &st))
		}
	}
}
