package access

import (
	"context"
	"errors"

	"github.com/apikey/apikey"
)

// Health returns the state of this node. It may hold a back end's error text.
func (s *Session) Health() (apikey.Health, error) {
	if err := s.OperatorOnly("see the service's health"); err != nil {
		return apikey.Health{}, err
	}
	return s.svc.Health(), nil
}

// SeesAccounts reports whether there is any account that the caller may see.
func (s *Session) SeesAccounts(ctx context.Context) (bool, error) {
	if !s.Operator {
		account, err := s.AccountIfAny(ctx, s.Name)
		return account != nil, err
	}
	page, err := s.svc.ListAccounts(ctx, apikey.AccountQuery{Limit: 1})
	if errors.Is(err, errors.ErrUnsupported) {
		return false, nil
	}
	return err == nil && len(page.Items) > 0, err
}

// Traffic reports on the requests of all keys together.
func (s *Session) Traffic(ctx context.Context, q apikey.UsageQuery) (*apikey.ServiceTraffic, error) {
	if err := s.OperatorOnly("see the service's traffic"); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	return s.svc.ServiceTraffic(ctx, q)
}
