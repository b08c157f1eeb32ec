package access

import (
	"context"

	"github.com/apikey/apikey"
)

// Undelivered alerts are for operators only. They hold the evidence of a
// compromise, and errors that describe the application's own network.
const manageAlerts = "manage alerts"

// Alerts returns a page of undelivered alerts.
func (s *Session) Alerts(ctx context.Context, q apikey.AlertQuery) (*apikey.Page[apikey.UndeliveredAlert], error) {
	if err := s.OperatorOnly(manageAlerts); err != nil {
		return nil, err
	}
	return s.svc.UndeliveredAlerts(ctx, q)
}

// ResendAlert makes an undelivered alert due at once.
func (s *Session) ResendAlert(ctx context.Context, id string) error {
	if err := s.OperatorOnly(manageAlerts); err != nil {
		return err
	}
	return s.svc.ResendAlert(ctx, id)
}

// ResendGivenUpAlerts resends every alert that was given up, and counts them.
func (s *Session) ResendGivenUpAlerts(ctx context.Context) (int, error) {
	if err := s.OperatorOnly(manageAlerts); err != nil {
		return 0, err
	}
	return s.svc.ResendGivenUpAlerts(ctx)
}

// DismissAlert drops an undelivered alert for good.
func (s *Session) DismissAlert(ctx context.Context, id string) error {
	if err := s.OperatorOnly(manageAlerts); err != nil {
		return err
	}
	return s.svc.DismissAlert(ctx, id)
}
