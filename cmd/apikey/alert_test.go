package main

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"

	"github.com/apikey/apikey"
)

func TestUndeliveredAlertsAreListedResentAndDismissed(t *testing.T) {
	onEachDatabase(t, func(s *shell) {
		var mended atomic.Bool
		var delivered atomic.Int32
		server := s.server(apikey.Config{Alerts: apikey.AlertConfig{Handler: func(context.Context, apikey.Alert) error {
			if !mended.Load() {
				return &apikey.DeliveryError{Err: errors.New("the pager is gone\x1b[2J"), Final: true}
			}
			delivered.Add(1)
			return nil
		}}})
		s.ok("alert", "list").has("No undelivered alerts")
		for range 3 {
			_, err := server.ReportLeak(s.Context(), s.create().Secret, "a paste")
			s.check(err)
		}
		s.check(server.Maintain(s.Context()))

		s.ok("alert", "list").has("key.compromised u1 1 given up the pager is gone").lacks("\x1b")
		alerts := decode[apikey.Page[apikey.UndeliveredAlert]](s.ok("alert", "list", "--given-up", "--json")).Items
		mended.Store(true)
		s.ok("alert", "dismiss", alerts[0].Alert.ID).has("dismissed")
		s.exits(exitNotFound, "alert", "resend", alerts[0].Alert.ID, alerts[1].Alert.ID).has("no such undelivered alert", alerts[1].Alert.ID+" resent")
		s.ok("alert", "resend", "--given-up").has("Resent 1 alert.")
		s.check(server.Maintain(s.Context()))
		if n := delivered.Load(); n != 2 {
			s.Errorf("%d alerts were delivered, want 2", n)
		}

		s.exits(exitInvalid, "alert", "resend").has("either the IDs of alerts or --given-up")
		s.exits(exitInvalid, "alert", "resnd").has("unknown command")
		s.exits(exitInvalid, "alert").has("dismiss, list, resend")
	})
}
