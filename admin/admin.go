// Package admin serves a dashboard and a JSON API on which users manage their
// own keys, and operators everyone's.
package admin

import (
	"errors"
	"net/http"

	"github.com/apikey/apikey"
)

// Option configures [New].
type Option func(*settings)

type settings struct{}

// New returns the handler.
func New(svc *apikey.Service, authorize Authorizer, options ...Option) (http.Handler, error) {
	if svc == nil || authorize == nil {
		return nil, errors.New("admin: New needs a Service and an Authorizer")
	}
	return http.NewServeMux(), nil
}
