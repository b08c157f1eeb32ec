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

// call is one request, from a caller who is somebody.
type call struct {
	w    http.ResponseWriter
	r    *http.Request
	ctx  context.Context
	desk *access.Desk
	id   string // of the key or user in the path
}

var routes = map[string]func(*call) error{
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
	"GET /audit":               answer(http.StatusOK, auditLog),
	"GET /ranking":             answer(http.StatusOK, ranking),
	"GET /ranking/units":       answer(http.StatusOK, unitRanking),
	"GET /export":              export,
}

// Routes returns the API's handlers by their patterns. Each needs a request
// whose context has a desk.
func Routes() map[string]http.Handler {
	handlers := map[string]http.Handler{}
	for pattern, serve := range routes {
		handlers[strings.Replace(pattern, " ", " "+Prefix, 1)] = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			c := &call{w: w, r: r, ctx: r.Context(), desk: access.FromContext(r.Context()), id: r.PathValue("id")}
			if err := serve(c); err != nil {
				Fail(w, c.desk.Explain(c.ctx, err))
			}
		})
	}
	return handlers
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
func answer[T any](status int, get func(*call) (*T, error)) func(*call) error {
	return func(c *call) error {
		result, err := get(c)
		if err != nil {
			return err
		}
		body, err := json.Marshal(result)
		if err != nil {
			return err
		}
		c.send(status, append(body, '\n'))
		return nil
	}
}

func (c *call) send(status int, body []byte) {
	c.w.Header().Set("Content-Type", "application/json")
	c.w.WriteHeader(status)
	_, _ = c.w.Write(body) // fails only if the client has gone
}

func describe(c *call) error {
	c.send(http.StatusOK, Document())
	return nil
}

type identity struct {
	Name     string `json:"name"`
	Operator bool   `json:"operator"`
	*access.Offer
}

func me(c *call) (*identity, error) {
	if err := c.parseQuery(); err != nil {
		return nil, err
	}
	offer, err := c.desk.Offer(c.ctx)
	return &identity{c.desk.Name, c.desk.Operator, offer}, err
}
