package apikey

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/permission"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/internal/token"
	"github.com/apikey/apikey/middleware"
)

// TokenRequest describes a token. It can only narrow its key.
type TokenRequest struct {
	// TTL is how long it works, at most a day. Default 10 minutes.
	TTL time.Duration

	// Permissions must all be the key's. Nil stands for those that the key has now.
	Permissions []Permission

	// ClientIP, if set, is the only address that may use it. The key's own
	// allow-list applies too.
	ClientIP netip.Addr

	// Label has up to 100 characters, such as an end user's ID. Handlers find it in
	// [Identity], and the request log has it as "tokenLabel" in a record's metadata.
	// Whoever holds the token can read it.
	Label string
}

// Token is a short-lived stand-in for a key's secret. Printing or logging it leaves
// out the secret, but its JSON has it.
type Token struct {
	// Secret is set only by [Service.MintToken].
	Secret string `json:"secret,omitempty"`

	ExpiresAt   time.Time    `json:"expiresAt"`
	Permissions []Permission `json:"permissions"` // less any that its key has lost since
	ClientIP    netip.Addr   `json:"clientIp,omitzero"`
	Label       string       `json:"label,omitempty"`
}

// String says when the token expires.
func (t Token) String() string { return "token until " + t.ExpiresAt.Format(time.RFC3339) }

// GoString is String.
func (t Token) GoString() string { return t.String() }

// LogValue implements [slog.LogValuer].
func (t Token) LogValue() slog.Value { return slog.StringValue(t.String()) }

func viewToken(c *token.Claims) *Token {
	return &Token{ExpiresAt: c.Expires.Time(), Permissions: collect.Convert[Permission](c.Permissions), ClientIP: c.Addr, Label: c.Label}
}

const (
	defaultTokenTTL = 10 * time.Minute
	maxTokenTTL     = day
	maxLabelLen     = 100
)

var errNoTokenKeys = fmt.Errorf("apikey: tokens need Config.Security.TokenKeys: %w", errors.ErrUnsupported)

// MintToken returns a token for a browser or a device, which every node accepts
// wherever it accepts the key's secret. Nothing is stored. The token draws on the
// key's limits and account, and stops when the key or its present secret does.
//
// A key that is not active gives a [*StateError]. A token cannot mint another, so ctx
// must not be that of a request which presented one. Without
// [SecurityConfig].TokenKeys, the error wraps [errors.ErrUnsupported].
func (s *Service) MintToken(ctx context.Context, keyID string, req TokenRequest) (*Token, error) {
	if s.tokens == nil {
		return nil, errNoTokenKeys
	}
	if result, ok := ResultFromContext(ctx); ok && result.Token != nil {
		return nil, invalid("ctx", "is that of a request with a token, and a token cannot mint another")
	}
	// The key in memory may be from before a rotation on another node.
	stored, err := s.keys.Get(ctx, keyID)
	if err != nil {
		return nil, err
	}
	k, _, err := s.keys.Unpack(stored)
	if err != nil {
		return nil, err
	}
	if status, _ := statusOf(k, s.Now()); status != StatusActive {
		return nil, &StateError{KeyID: keyID, Status: status}
	}
	return s.mint(token.Claims{KeyID: k.ID, Generation: k.Generation, Permissions: s.catalog.GrantOf(k).Permissions}, req)
}

// mint narrows the claims that describe a whole key, and signs them.
func (s *Service) mint(claims token.Claims, req TokenRequest) (*Token, error) {
	var m fieldErrors
	m.check(req.TTL >= 0 && req.TTL <= maxTokenTTL, "TTL", "must be from zero to a day")
	m.checkText("Label", req.Label, 0, maxLabelLen)
	lacking := func(p Permission) bool { return !permission.Valid(string(p)) || !claims.Permissions.Permits(string(p)) }
	if i := slices.IndexFunc(req.Permissions, lacking); i >= 0 {
		m.add("Permissions", "the key does not have "+text.Quote(req.Permissions[i]))
	}
	if err := m.err(); err != nil {
		return nil, err
	}

	if req.Permissions != nil {
		claims.Permissions = collect.Distinct(permissionSet(req.Permissions))
	}
	claims.Expires = record.At(s.Now().Add(cmp.Or(req.TTL, defaultTokenTTL)))
	claims.Addr = req.ClientIP.Unmap().WithZone("")
	claims.Label = req.Label
	minted := viewToken(&claims)
	minted.Secret = s.tokens.Sign(claims)
	if len(minted.Secret) > token.MaxLen {
		return nil, invalid("Permissions", fmt.Sprintf("would make the token longer than %d characters; name fewer", token.MaxLen))
	}
	return minted, nil
}

// TokenHandler returns a handler at which the holder of a key mints tokens for it. It
// is guarded by [Middleware] with the options, and panics as that does, or if the
// service has no [SecurityConfig].TokenKeys.
//
// It takes a POST whose optional JSON body has "ttlSeconds", "permissions", "clientIp"
// and "label", and answers with the JSON of a [Token]. An invalid field gets 422, and a
// caller who presents a token 403.
func TokenHandler(svc *Service, options ...Option) http.Handler {
	guard := Middleware(svc, options...)
	if svc.tokens == nil {
		panic(errNoTokenKeys)
	}
	return guard(http.HandlerFunc(svc.serveToken))
}

const maxTokenRequestBytes = 16 << 10

// tokenFields has the name in JSON of each field of a TokenRequest.
var tokenFields = strings.NewReplacer("TTL", "ttlSeconds", "Permissions", "permissions", "Label", "label")

func (s *Service) serveToken(w http.ResponseWriter, r *http.Request) {
	refuse := func(status int, reason, detail string) {
		middleware.Problem{Status: status, Reason: reason, Detail: detail}.Write(w)
	}
	caller, admitted := ResultFromContext(r.Context())
	if !admitted || caller.Token != nil { // The option Skip admits nobody here.
		refuse(http.StatusForbidden, "key_required", "Only the secret of a key can mint a token.")
		return
	}
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		refuse(http.StatusMethodNotAllowed, "method_not_allowed", "This address takes only POST.")
		return
	}
	req, err := readTokenRequest(http.MaxBytesReader(w, r.Body, maxTokenRequestBytes))
	if err != nil {
		refuse(http.StatusBadRequest, "malformed_request", "The body cannot be read: "+text.Clean(err.Error(), text.MaxReason)+".")
		return
	}

	// The token ends with the secret that asked for it, even one in its grace period.
	key := caller.key
	minted, err := s.mint(token.Claims{KeyID: key.ID(), Generation: key.SecretGeneration, Permissions: key.Permissions}, req)
	if mistakes, ok := errors.AsType[*ValidationError](err); ok {
		problem := middleware.Problem{Status: http.StatusUnprocessableEntity, Reason: "invalid_request", Detail: "Some fields are not valid."}
		for _, f := range mistakes.Fields {
			problem.Errors = append(problem.Errors, middleware.FieldProblem{Field: tokenFields.Replace(f.Field), Message: f.Message})
		}
		problem.Write(w)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	_ = json.NewEncoder(w).Encode(minted) // fails only if the client has gone
}

// readTokenRequest refuses an unknown member, since a misspelt one would widen the token.
func readTokenRequest(body io.Reader) (TokenRequest, error) {
	var in struct {
		TTLSeconds  int32        `json:"ttlSeconds"` // too small to overflow a Duration
		Permissions []Permission `json:"permissions"`
		ClientIP    netip.Addr   `json:"clientIp"`
		Label       string       `json:"label"`
	}
	decoder := json.NewDecoder(body)
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&in); err != nil && !errors.Is(err, io.EOF) {
		return TokenRequest{}, err
	}
	if decoder.More() {
		return TokenRequest{}, errors.New("there is more after the closing brace")
	}
	ttl := time.Duration(in.TTLSeconds) * time.Second
	return TokenRequest{TTL: ttl, Permissions: in.Permissions, ClientIP: in.ClientIP, Label: in.Label}, nil
}
