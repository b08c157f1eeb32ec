package openaiproxy

import (
	"encoding/json"
	"fmt"
	"net/http"
	"time"

	"github.com/apikey/apikey"
)

// Refuse is the function for [apikey.OnRefusal]. It answers in the shape that
// OpenAI's clients parse, with the refusal's [apikey.Reason] as the code:
//
//	{"error":{"message":"…","type":"insufficient_quota","param":null,"code":"allowance_spent"}}
func Refuse(w http.ResponseWriter, _ *http.Request, result *apikey.Result) {
	waitingHelps := result.RateLimit.RetryAfter > 0
	if result.Reason == apikey.ReasonRateLimited && !waitingHelps {
		w.Header().Set("X-Should-Retry", "false") // or the official clients retry every 429
	}
	refusal(result).write(w)
}

// refusal puts the details in the message, which is all that most clients show.
func refusal(result *apikey.Result) *apiError {
	problem := result.Problem()
	message := problem.Detail
	switch allowance := result.Allowance; {
	case allowance != nil && result.Reason == apikey.ReasonAllowanceSpent:
		message = fmt.Sprintf("The account has %d %s left, which is too little for this request. The allowance renews at %s.",
			allowance.Remaining, allowance.Meter, allowance.RenewsAt.UTC().Format(time.RFC3339))
	case problem.Limit != "":
		message = fmt.Sprintf("The request exceeds the limit %q.", problem.Limit)
		if problem.RetryAfter > 0 {
			message += fmt.Sprintf(" Try again in %d s.", problem.RetryAfter)
		}
	}
	return &apiError{status: problem.Status, code: problem.Reason, message: message}
}

// apiError is an error as a client is told it.
type apiError struct {
	status  int
	code    string
	param   string // the request's field that is at fault, if one is
	message string
}

var (
	notAnObject     = &apiError{status: http.StatusBadRequest, code: "invalid_json", message: "The request's body must be a JSON object."}
	unknownEndpoint = &apiError{status: http.StatusNotFound, code: "unknown_url", message: "This API serves POST on chat/completions, completions and embeddings."}
	notMetered      = &apiError{status: http.StatusInternalServerError, code: "not_metered", message: "The request could not be metered."}
	upstreamFailed  = &apiError{status: http.StatusBadGateway, code: "upstream_failed", message: "The model's server failed."}
	upstreamBusy    = &apiError{status: http.StatusServiceUnavailable, code: "upstream_busy", message: "The model's server is busy. Try again shortly."}
	shuttingDown    = &apiError{status: http.StatusServiceUnavailable, code: "shutting_down", message: "The server is shutting down. Try again."}
)

func (e *apiError) write(w http.ResponseWriter) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(e.status)
	_, _ = fmt.Fprintf(w, "%s\n", e.encode()) // fails only if the client has gone
}

// writeEvent ends a stream. Clients raise an event that has "error" as an error.
func (e *apiError) writeEvent(w http.ResponseWriter) {
	_, _ = fmt.Fprintf(w, "data: %s\n\n", e.encode()) // these fail only if the client has gone
	_ = http.NewResponseController(w).Flush()
}

func (e *apiError) encode() []byte {
	var body struct {
		Error struct {
			Message string  `json:"message"`
			Type    string  `json:"type"`
			Param   *string `json:"param"`
			Code    string  `json:"code"`
		} `json:"error"`
	}
	body.Error.Message = e.message
	body.Error.Type = errorType(e.status)
	body.Error.Code = e.code
	if e.param != "" {
		body.Error.Param = &e.param
	}
	encoded, _ := json.Marshal(body) // strings always encode
	return encoded
}

func errorType(status int) string {
	switch {
	case status == http.StatusUnauthorized:
		return "authentication_error"
	case status == http.StatusPaymentRequired:
		return "insufficient_quota"
	case status == http.StatusForbidden:
		return "permission_error"
	case status == http.StatusTooManyRequests:
		return "rate_limit_error"
	case status >= http.StatusInternalServerError:
		return "server_error"
	default:
		return "invalid_request_error"
	}
}
