package apikey

// This file has how a handler finds its caller in a context.

import (
	"context"

	"github.com/apikey/apikey/internal/loaded"
	"github.com/apikey/apikey/internal/token"
)

// resultKey finds a resultSource in a context.
type resultKey struct{}

// resultSource is a *Result, or the *handle of an HTTP request. The latter makes
// a Result or a Key only if its handler asks for one.
type resultSource interface {
	// Each of these gives nil, or false, if the request was refused.
	currentResult() *Result
	currentKey() *Key
	identity() (Identity, bool)

	// requestHandle leads to the request's meters. It may give nil.
	requestHandle() *handle
}

func (r *Result) requestHandle() *handle {
	if r == nil {
		return nil
	}
	return r.handle
}

func (h *handle) requestHandle() *handle { return h }

func (r *Result) currentResult() *Result {
	if r == nil || !r.Allowed {
		return nil
	}
	return r
}

func (r *Result) currentKey() *Key {
	if r.currentResult() == nil {
		return nil
	}
	return r.Key
}

func (r *Result) identity() (Identity, bool) {
	key := r.currentKey()
	if key == nil {
		return Identity{}, false
	}
	id := Identity{KeyID: key.ID, UserID: key.UserID, Tier: key.Tier, Environment: key.Environment}
	if r.Token != nil {
		id.Label = r.Token.Label
	}
	return id, true
}

// current returns the admitted request, or what is left of it once it has ended. It
// returns nil if it was refused. The caller holds the lock.
func (h *handle) current() *request {
	key := h.admitted.Load()
	switch {
	case key == nil:
		return nil
	case h.request != nil:
		return h.request
	case h.ended != nil:
		return &request{key: key, now: h.svc.Now(), token: h.ended.token, user: h.ended.user}
	default:
		return &request{key: key, now: h.svc.Now()}
	}
}

func (h *handle) currentResult() *Result {
	h.mu.Lock()
	defer h.mu.Unlock()
	r := h.current()
	if r == nil {
		return nil
	}
	result := r.result()
	result.handle = h
	return result
}

func (h *handle) currentKey() *Key {
	h.mu.Lock()
	defer h.mu.Unlock()
	if r := h.current(); r != nil {
		return viewCaller(r.key, r.token, r.now)
	}
	return nil
}

func (h *handle) identity() (Identity, bool) {
	key := h.admitted.Load()
	if key == nil {
		return Identity{}, false
	}
	if !key.Indirect { // so that a key's own requests take no lock
		return identityOf(key, nil), true
	}
	return identityOf(key, h.presentedToken()), true
}

func identityOf(key *loaded.Key, presented *token.Token) Identity {
	id := Identity{KeyID: key.ID(), UserID: key.UserID(), Tier: key.TierName, Environment: Environment(key.Environment)}
	if presented != nil {
		id.Label = presented.Label
	}
	return id
}

// presentedToken returns nil unless the caller has a token.
func (h *handle) presentedToken() *token.Token {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case h.request != nil:
		return h.request.token
	case h.ended != nil:
		return h.ended.token
	default:
		return nil
	}
}

// NewContext returns a context that carries r, as that of a request behind
// [Middleware] does. It is for servers that call [Service.ValidateKey].
func NewContext(ctx context.Context, r *Result) context.Context {
	return context.WithValue(ctx, resultKey{}, r)
}

// Identity says who is calling.
type Identity struct {
	KeyID       string      `json:"keyId"`
	UserID      string      `json:"userId"`
	Tier        string      `json:"tier"`
	Environment Environment `json:"environment"`

	// Label is that of the caller's token, if there is one.
	Label string `json:"label,omitempty"`
}

// IdentityFromContext returns who the request was admitted for. It allocates
// nothing, so prefer it to [FromContext] where it is enough.
func IdentityFromContext(ctx context.Context) (Identity, bool) {
	if source, ok := ctx.Value(resultKey{}).(resultSource); ok {
		return source.identity()
	}
	return Identity{}, false
}

// FromContext returns the key that the request was admitted with.
func FromContext(ctx context.Context) (*Key, bool) {
	if source, ok := ctx.Value(resultKey{}).(resultSource); ok {
		key := source.currentKey()
		return key, key != nil
	}
	return nil, false
}

// ResultFromContext returns the decision that admitted the request. Once an
// HTTP request has ended, its RateLimit is empty.
func ResultFromContext(ctx context.Context) (*Result, bool) {
	if source, ok := ctx.Value(resultKey{}).(resultSource); ok {
		result := source.currentResult()
		return result, result != nil
	}
	return nil, false
}
