package apikey

// This file has the steps of a request that presents something other than a secret in
// a header: a token, a key's ID, or a WebSocket's subprotocol. validate.go and http.go
// call them.

import (
	"context"

	"github.com/apikey/apikey/internal/catalog"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/loaded"
	"github.com/apikey/apikey/middleware"
)

// findByToken finds the key of a token. Only one that is genuine and has not expired
// can cost a read of the store.
func (r *request) findByToken(ctx context.Context, plain string) (*loaded.Key, Reason, error) {
	verified := r.svc.tokens.Verify(plain)
	switch {
	case verified == nil:
		return nil, ReasonInvalidToken, nil
	case verified.Expires.Reached(r.now):
		return nil, ReasonTokenExpired, nil
	}
	r.token = verified
	r.ref = &verified.Key
	return r.findRef(ctx)
}

// findRef finds the key that r.ref names. Nobody guessed it, so there is no throttle.
func (r *request) findRef(ctx context.Context) (key *loaded.Key, reason Reason, err error) {
	key = r.svc.table.Peek(r.ref.Digest, r.arrived)
	r.warm = key != nil
	if !r.warm {
		key, err = r.svc.table.ByRef(ctx, r.ref)
	}
	switch {
	case err != nil:
		return nil, "", fault.In("look up a key", err)
	case key == nil || key.Retired(r.now):
		return nil, ReasonUnknownKey, nil
	}
	return key, "", nil
}

// grant returns what the request may do: what its key may, and its token if it has one.
func (r *request) grant() *catalog.Grant {
	if r.token == nil {
		return r.key.Grant
	}
	return r.token.Narrow(r.key.Grant)
}

// wellFormed reports whether a credential could be a secret or a token of the service.
func (s *Service) wellFormed(credential string) bool {
	return s.hasher.WellFormed(credential) || s.tokens.Recognizes(credential)
}

// hideSubprotocol keeps a secret from the handler, which might select it and so echo it.
func (c *httpContext) hideSubprotocol(plain string) {
	c.copied.Header = c.copied.Header.Clone()
	middleware.RemoveSubprotocols(c.copied.Header, func(offered string) bool { return offered == plain })
}
