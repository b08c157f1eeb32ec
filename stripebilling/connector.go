package stripebilling

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/stripe/stripe-go/v85"
	"golang.org/x/time/rate"

	"github.com/apikey/apikey"
)

// actor makes the connector's changes in the audit log.
const actor = "stripe"

// Connector is one node's link to Stripe. It is safe for concurrent use, and every
// node of a fleet may have one.
type Connector struct {
	svc    *apikey.Service
	cfg    Config
	tiers  *catalog
	stripe *stripe.Client
	live   bool // the key is not a sandbox's
}

// New returns a Connector, or an error that names each field at fault. It does not
// call Stripe.
func New(svc *apikey.Service, cfg Config) (*Connector, error) {
	if svc == nil {
		return nil, errors.New("stripebilling: New needs a Service")
	}
	cfg = cfg.withDefaults()
	tiers := newCatalog(svc.Tiers())
	if err := cfg.validate(tiers); err != nil {
		return nil, err
	}
	backends := stripe.NewBackendsWithConfig(&stripe.BackendConfig{
		HTTPClient: &http.Client{
			Transport: &transport{next: cfg.Transport, pace: rate.NewLimiter(rate.Limit(cfg.RequestsPerSecond), 1)},
			Timeout:   30 * time.Second,
		},
		LeveledLogger:     &stripe.LeveledLogger{Level: stripe.LevelNull},
		MaxNetworkRetries: new(int64(0)), // a step that fails is repeated whole, from what is true then
		EnableTelemetry:   new(false),
	})
	return &Connector{
		svc:    svc,
		cfg:    cfg,
		tiers:  tiers,
		stripe: stripe.NewClient(cfg.SecretKey, stripe.WithBackends(backends)),
		live:   strings.Contains(cfg.SecretKey, "k_live_"),
	}, nil
}

// Sync brings a user's tier and credit into line with Stripe now. The webhook and the
// job do the same, so it is only for a page that must not wait for them, such as the
// one that a customer returns to. It does nothing for a user who has no customer.
func (c *Connector) Sync(ctx context.Context, userID string) error {
	return labelled(c.sync(ctx, userID, ""))
}

func (c *Connector) sync(ctx context.Context, userID, customerID string) error {
	return c.asPayer(ctx, userID, customerID, func(ctx context.Context, p *payer) error {
		// A plan that cannot be applied does not keep back credit that was paid for.
		return errors.Join(p.syncTier(ctx), p.syncCredit(ctx))
	})
}

func modeName(live bool) string {
	if live {
		return "live"
	}
	return "test"
}

// noteName keeps the modes apart, so that a database can go from a sandbox to live.
func (c *Connector) noteName(of string) string { return "stripe/" + modeName(c.live) + "/" + of }

func labelled(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("stripebilling: %w", err)
}
