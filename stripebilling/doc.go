// Package stripebilling connects an [apikey.Service] to Stripe. Subscriptions set
// tiers, payments add credit, and what each final statement owes is invoiced.
//
//	billing, err := stripebilling.New(svc, stripebilling.Config{
//		SecretKey:     os.Getenv("STRIPE_SECRET_KEY"),
//		WebhookSecret: os.Getenv("STRIPE_WEBHOOK_SECRET"),
//		Plans:         map[string]string{"price_123": "pro"},
//		FreeTier:      "free",
//		ReturnURL:     "https://example.com/dashboard/",
//	})
//	mux.Handle("POST /stripe/webhook", billing.Webhook())
//	mux.Handle("GET /billing/", billing.Links(signedInUser))
//	go billing.Run(ctx)
//
// Three rules make every step safe to repeat.
//
// An event is only a hint. It names a customer, whose subscriptions and payments
// are then fetched and applied, by one node at a time.
//
// Stripe is the record of what was invoiced. Each invoice carries its statement's
// key, which is looked for before another is made. Idempotency keys cover only
// requests that are still on their way.
//
// What the connector remembers is stored with the accounts, in the notes of
// [apikey.Service.Exclusively]. A restored database therefore takes its cursors
// back too, and it reads again all that has happened since.
//
// It has been tested against stripe-mock and a stand-in, and not against Stripe.
package stripebilling
