package middleware

import (
	"encoding/json"
	"net/http"
	"time"
)

// Problem is an error response as RFC 9457 defines it.
type Problem struct {
	// Type and Title default to "about:blank" and the text of Status.
	Type   string `json:"type"`
	Title  string `json:"title"`
	Status int    `json:"status"`
	Detail string `json:"detail,omitempty"`

	// Reason is the stable code that programs should test.
	Reason string `json:"reason"`

	Limit        string   `json:"limit,omitempty"`        // the limit that refused
	RetryAfter   int64    `json:"retryAfter,omitempty"`   // in seconds
	Permissions  []string `json:"permissions,omitempty"`  // those that are lacking
	RequiredTier string   `json:"requiredTier,omitempty"` // the lowest that allows them

	// These describe an allowance that the request did not fit.
	Meter     string    `json:"meter,omitempty"`
	Remaining *int64    `json:"remaining,omitempty"`
	RenewsAt  time.Time `json:"renewsAt,omitzero"`

	// Errors lists the invalid fields of a request.
	Errors []FieldProblem `json:"errors,omitempty"`
}

// FieldProblem says what is wrong with one field.
type FieldProblem struct {
	Field   string `json:"field"`
	Message string `json:"message"`
}

// Write sends p as the whole response.
func (p Problem) Write(w http.ResponseWriter) {
	if p.Type == "" {
		p.Type = "about:blank"
	}
	if p.Title == "" {
		p.Title = http.StatusText(p.Status)
	}
	h := w.Header()
	delete(h, "Content-Length")
	values := []string{"application/problem+json", "no-store", "nosniff"} // one allocation, as floods are refused here
	h["Content-Type"] = values[0:1:1]
	h["Cache-Control"] = values[1:2:2]
	h["X-Content-Type-Options"] = values[2:3:3]
	w.WriteHeader(p.Status)
	_ = json.NewEncoder(w).Encode(p) // fails only if the client has gone
}
