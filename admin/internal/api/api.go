// Package api serves the JSON API that openapi.json describes.
package api

import (
	"context"
	_ "embed"
	"encoding/json"
	"net/http"
	"strings"

	"github.com/apikey/apikey/admin/internal/access"
	"github.com/apikey/apikey/middleware"
)

// Prefix starts the path of each route.
const Prefix = "/api/v1"

// The document is kept in two files, and served as one.
var (
	//go:embed openapi.json
	outline string

	//go:embed schemas.json
	schemas string
)

// Document returns the OpenAPI document.
func Document() []byte {
	return []byte(strings.Replace(outline, `"schemas": {}`, `"schemas": `+schemas, 1))
}

// request is one HTTP request, from a caller who has signed in.
type request struct {
	w       http.ResponseWriter
	http    *http.Request
	ctx     context.Context
	session *access.Session
	id      string // of the key, user or alert in the path
}

// routes has a function for each route. If it returns an error, it has sent
// nothing, and the error is sent as a problem.
var routes = map[string]func(*request) error{
	"GET /openapi.json": describe,
	"GET /me":           answer(http.StatusOK, me),

	"GET /keys":               answer(http.StatusOK, listKeys),
	"POST /keys":              answer(http.StatusCreated, createKey),
	"GET /keys/{id}":          answer(http.StatusOK, getKey),
	"PATCH /keys/{id}":        answer(http.StatusOK, updateKey),
	"PUT /keys/{id}/tier":     answer(http.StatusOK, changeTier),
	"POST /keys/{id}/rotate":  answer(http.StatusOK, rotateKey),
	"POST /keys/{id}/suspend": answer(http.StatusOK, suspendKey),
	"POST /keys/{id}/resume":  answer(http.StatusOK, resumeKey),
	"POST /keys/{id}/revoke":  answer(http.StatusOK, revokeKey),
	"POST /users/{id}/revoke": answer(http.StatusOK, revokeUserKeys),
	"DELETE /users/{id}/keys": answer(http.StatusOK, deleteUserKeys),

	"GET /keys/{id}/limits":    answer(http.StatusOK, limits),
	"GET /keys/{id}/usage":     answer(http.StatusOK, usage),
	"GET /keys/{id}/analytics": answer(http.StatusOK, analytics),
	"GET /keys/{id}/requests":  answer(http.StatusOK, requestLog),
	"GET /users/{id}/usage":    answer(http.StatusOK, userUsage),
	"GET /traffic":             answer(http.StatusOK, traffic),
	"GET /health":              answer(http.StatusOK, health),
	"GET /audit":               answer(http.StatusOK, auditLog),
	"GET /ranking":             answer(http.StatusOK, ranking),
	"GET /ranking/units":       answer(http.StatusOK, unitRanking),
	"GET /export":              export,

	"PUT /keys/{id}/caps":          answer(http.StatusOK, setCaps),
	"POST /keys/{id}/limits/reset": answer(http.StatusOK, resetLimits),
	"POST /keys/{id}/spend":        answer(http.StatusOK, spendForKey),

	"GET /accounts":                    answer(http.StatusOK, listAccounts),
	"GET /accounts/{id}":               answer(http.StatusOK, getAccount),
	"PUT /accounts/{id}":               answer(http.StatusOK, setAccount),
	"PUT /accounts/{id}/caps":          answer(http.StatusOK, setAccountCaps),
	"POST /accounts/{id}/close":        answer(http.StatusOK, closeAccount),
	"DELETE /accounts/{id}":            answer(http.StatusOK, deleteAccount),
	"GET /accounts/{id}/balance":       answer(http.StatusOK, balance),
	"GET /accounts/{id}/limits":        answer(http.StatusOK, accountLimits),
	"POST /accounts/{id}/limits/reset": answer(http.StatusOK, resetAccountLimits),
	"GET /accounts/{id}/credit":        answer(http.StatusOK, listCredit),
	"POST /accounts/{id}/credit":       answer(http.StatusOK, addCredit),

	"GET /accounts/{id}/statement":                  answer(http.StatusOK, statementAt),
	"GET /accounts/{id}/statements":                 answer(http.StatusOK, listStatements),
	"GET /accounts/{id}/statements/{statement}":     answer(http.StatusOK, getStatement),
	"GET /accounts/{id}/statements/{statement}/csv": exportStatement,
	"GET /statements":                               answer(http.StatusOK, finalStatements),
	"GET /statements/export":                        exportStatements,

	"POST /search": answer(http.StatusOK, search),

	"GET /alerts":              answer(http.StatusOK, listAlerts),
	"POST /alerts/resend":      answer(http.StatusOK, resendGivenUpAlerts),
	"POST /alerts/{id}/resend": answer(http.StatusOK, resendAlert),
	"DELETE /alerts/{id}":      answer(http.StatusOK, dismissAlert),
}

// Routes returns the API's handlers by their patterns. Each needs a request
// whose context has a session.
func Routes() map[string]http.Handler {
	handlers := map[string]http.Handler{}
	for pattern, serve := range routes {
		method, path, _ := strings.Cut(pattern, " ")
		handlers[method+" "+Prefix+path] = handler(serve)
	}
	return handlers
}

func handler(serve func(*request) error) http.HandlerFunc {
	return func(w http.ResponseWriter, in *http.Request) {
		ctx := in.Context()
		r := &request{w: w, http: in, ctx: ctx, session: access.FromContext(ctx), id: in.PathValue("id")}
		if err := serve(r); err != nil {
			Fail(w, r.session.Explain(ctx, err))
		}
	}
}

// Fail sends a problem.
func Fail(w http.ResponseWriter, p middleware.Problem) {
	switch p.Status {
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", `Bearer realm="admin"`)
	case http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "1")
	}
	p.Write(w)
}

// answer sends what get returns as JSON.
func answer[T any](status int, get func(*request) (*T, error)) func(*request) error {
	return func(r *request) error {
		result, err := get(r)
		if err != nil {
			return err
		}
		body, err := json.Marshal(result)
		if err != nil {
			return err
		}
		r.send(status, append(body, '\n'))
		return nil
	}
}

func (r *request) send(status int, body []byte) {
	r.w.Header().Set("Content-Type", "application/json")
	r.w.WriteHeader(status)
	_, _ = r.w.Write(body) // fails only if the client has gone
}

func describe(r *request) error {
	r.send(http.StatusOK, Document())
	return nil
}

// changed is the answer of a route that may change many things.
type changed struct {
	Count int `json:"count"`
}

type identity struct {
	Name     string `json:"name"`
	Operator bool   `json:"operator"`
	Person   string `json:"person,omitempty"`
	ReadOnly bool   `json:"readOnly,omitempty"`
	*access.Offer
}

func me(r *request) (*identity, error) {
	if err := r.parseQuery(); err != nil {
		return nil, err
	}
	offer, err := r.session.Offer(r.ctx)
	who := r.session.Caller
	return &identity{Name: who.Name, Operator: who.Operator, Person: who.Person, ReadOnly: who.ReadOnly, Offer: offer}, err
}
