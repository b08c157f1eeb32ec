package main

import (
	"context"
	"log"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/fakestripe"
	"github.com/apikey/apikey/stripebilling"
)

// standIn takes Stripe's place, with a clock that can be moved. A real application
// does not need this file.
type standIn struct {
	stripe *fakestripe.Stripe
	ahead  atomic.Int64 // of the system's clock, in nanoseconds
}

func newStandIn(home string) (*standIn, settings) {
	s := new(standIn)
	s.stripe = fakestripe.New(fakestripe.Config{
		Now:      s.Now,
		PagesURL: home + "stand-in",
		Prices: map[string]fakestripe.Price{
			"price_pro":    {Name: "Pro, monthly", Currency: "usd", Amount: 2900, Months: 1},
			"price_credit": {Name: "$10 of credit", Currency: "usd", Amount: 1000},
		},
	})
	return s, settings{
		secretKey:     fakestripe.SecretKey,
		webhookSecret: fakestripe.WebhookSecret,
		proPrice:      "price_pro",
		creditPrice:   "price_credit",
		database:      ":memory:", // as the stand-in's own state is
		transport:     s.stripe,
		clock:         s,
	}
}

// Now implements [apikey.Clock].
func (s *standIn) Now() time.Time { return time.Now().Add(time.Duration(s.ahead.Load())).Round(0) }

func (s *standIn) mount(site *http.ServeMux, svc *apikey.Service, billing *stripebilling.Connector) {
	deliver := func() { s.stripe.Deliver(context.Background(), billing.Webhook()) }
	site.Handle("/stand-in/", http.StripPrefix("/stand-in", s.stripe.Pages(deliver)))

	// This does at once what Stripe, the service and the job do within an hour of a renewal.
	nextMonth := func(ctx context.Context) error {
		open, err := svc.Statement(ctx, customer, svc.Now())
		if err != nil {
			return err
		}
		s.ahead.Add(int64(open.To.Sub(s.Now()) + time.Hour))
		s.stripe.Tick()
		deliver()
		if err := svc.Maintain(ctx); err != nil {
			return err
		}
		return billing.RunOnce(ctx)
	}
	site.HandleFunc("POST /next-month", func(w http.ResponseWriter, r *http.Request) {
		if err := nextMonth(r.Context()); err != nil {
			log.Print(err)
			http.Error(w, "The month could not be closed.", http.StatusInternalServerError)
			return
		}
		http.Redirect(w, r, "/", http.StatusSeeOther)
	})
}
