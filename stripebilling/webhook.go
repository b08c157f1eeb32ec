package stripebilling

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"

	"github.com/stripe/stripe-go/v85"
)

// maxEventBytes limits the body of a webhook request.
const maxEventBytes = 1 << 20

// eventTypes are those after which a tier or credit may be out of date.
var eventTypes = []string{
	"customer.updated",
	"customer.deleted",
	"customer.subscription.created",
	"customer.subscription.updated",
	"customer.subscription.paused",
	"customer.subscription.resumed",
	"customer.subscription.deleted",
	"checkout.session.completed",
	"checkout.session.async_payment_succeeded",
	"charge.refunded",
	"refund.updated",
	"charge.dispute.closed",
}

// Webhook returns the handler for Stripe's events, of any API version. It answers
//
//   - 200 when the event has been applied, or is not for the connector,
//   - 400 to a signature that is wrong or over five minutes old,
//   - 413 to a body over 1 MiB, and
//   - 500 after a failure, which it logs, so that Stripe sends the event again.
func (c *Connector) Webhook() http.Handler { return http.HandlerFunc(c.serveEvent) }

func (c *Connector) serveEvent(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxEventBytes))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		http.Error(w, "The event is larger than 1 MiB.", http.StatusRequestEntityTooLarge)
		return
	}
	if err != nil || stripe.ValidatePayload(body, r.Header.Get("Stripe-Signature"), c.cfg.WebhookSecret) != nil {
		http.Error(w, "The signature is wrong or too old.", http.StatusBadRequest)
		return
	}
	var event stripe.Event
	if err := json.Unmarshal(body, &event); err != nil {
		http.Error(w, "The body is not an event.", http.StatusBadRequest)
		return
	}

	h := hintOf(&event)
	if h == (hint{}) {
		return
	}
	if event.Livemode != c.live {
		c.cfg.Logger.Error(fmt.Sprintf("stripebilling: a %s-mode event is ignored, as SecretKey is for %s mode", modeName(event.Livemode), modeName(c.live)),
			"event", event.ID)
		return
	}
	if err := c.follow(r.Context(), h); err != nil {
		c.cfg.Logger.Error("stripebilling: an event could not be applied", "event", event.ID, "error", err)
		http.Error(w, "The event could not be applied.", http.StatusInternalServerError)
	}
}

// hint says where in Stripe something may have changed. The zero value says nowhere.
type hint struct {
	Customer string `json:"customer,omitempty"`
	Charge   string `json:"charge,omitempty"` // a refund or a dispute names only this

	// FormerUser may have lost the customer, which then no longer names them.
	FormerUser string `json:"formerUser,omitempty"`
}

// hintOf reads only fields that every version of the API has.
func hintOf(event *stripe.Event) hint {
	isConnected := event.Account != "" // it happened in another account of a platform
	if isConnected || event.Data == nil || !slices.Contains(eventTypes, string(event.Type)) {
		return hint{}
	}
	object := event.Data.Object
	text := func(fields map[string]any, name string) string {
		value, _ := fields[name].(string)
		return value
	}
	switch event.Type {
	case stripe.EventTypeCustomerDeleted:
		metadata, _ := object["metadata"].(map[string]any)
		return hint{FormerUser: text(metadata, userKey)}
	case stripe.EventTypeCustomerUpdated:
		before, changed := event.Data.PreviousAttributes["metadata"].(map[string]any)
		if !changed {
			return hint{}
		}
		return hint{Customer: text(object, "id"), FormerUser: text(before, userKey)}
	case stripe.EventTypeRefundUpdated, stripe.EventTypeChargeDisputeClosed:
		return hint{Charge: text(object, "charge")}
	default:
		return hint{Customer: text(object, "customer")}
	}
}

// follow syncs the users that a hint leads to.
func (c *Connector) follow(ctx context.Context, h hint) error {
	if h.FormerUser != "" {
		if err := c.sync(ctx, h.FormerUser, ""); err != nil {
			return fmt.Errorf("user %q: %w", h.FormerUser, err)
		}
	}
	if h.Charge != "" {
		charge, err := c.stripe.V1Charges.Retrieve(ctx, h.Charge, nil)
		if err != nil {
			return fmt.Errorf("read the charge %s: %w", h.Charge, err)
		}
		if charge.Customer != nil {
			h.Customer = charge.Customer.ID
		}
	}
	if h.Customer == "" {
		return nil
	}
	customer, err := c.customer(ctx, h.Customer)
	if err != nil || ownerOf(customer) == "" {
		return err
	}
	if err := c.sync(ctx, ownerOf(customer), customer.ID); err != nil {
		return fmt.Errorf("user %q: %w", ownerOf(customer), err)
	}
	return nil
}
