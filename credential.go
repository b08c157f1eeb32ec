package apikey

// This file has the steps of a request that presents something other than one secret in
// a header: several credentials, a token, a key's ID, or a WebSocket's subprotocol.
// validate.go and http.go call them.

import (
	"context"
	"slices"

	"github.com/apikey/apikey/internal/catalog"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/loaded"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/middleware"
)

// findAmong finds the key among several credentials, of which the others may be
// meant for another system. One with today's prefix is ours by its form, and any
// other only if a key has it.
func (r *request) findAmong(ctx context.Context, credentials []string) (reason Reason, err error) {
	s := r.svc
	inMemory := func(plain string) *loaded.Key { return s.table.Peek(secret.Sum(plain), r.arrived) }
	// A client that sends a token for another system does so every time, and
	// the token may always differ. It must not cost a look-up each time.
	expectForeign := slices.ContainsFunc(credentials, func(plain string) bool {
		key := inMemory(plain)
		return key != nil && key.SeenWithOthers.Load()
	})

	var ours []string
	reason = ReasonMalformedKey // unless one of them gives a better answer
	for _, plain := range credentials {
		if s.tokens.Recognizes(plain) || (secret.Valid(plain) && secret.HasPrefix(plain, s.cfg.Prefix)) {
			ours = append(ours, plain)
			continue
		}
		if expectForeign && inMemory(plain) == nil {
			continue
		}
		switch key, why, failure := r.find(ctx, plain); {
		case key != nil:
			ours = append(ours, plain)
		case failure != nil:
			err = failure
		case why != ReasonMalformedKey && reason != ReasonRateLimited:
			reason = why
		}
	}
	if len(ours) == 0 {
		return reason, err
	}
	if len(ours) > 1 {
		return ReasonConflictingKeys, nil
	}

	sawForeign := reason == ReasonUnknownKey
	r.secret = ours[0]
	r.key, reason, err = r.find(ctx, r.secret)
	if r.key != nil && sawForeign {
		r.key.SeenWithOthers.Store(true)
	}
	return reason, err
}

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
