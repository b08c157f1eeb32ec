package openaiproxy

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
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
	case allowance != nil && result.Reason == apikey.ReasonAllowanceSpent && allowance.Money:
		message = fmt.Sprintf("The account has %s left, which is too little for this request. Add credit, or ask for fewer tokens.",
			money(allowance.Remaining, allowance.Meter))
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
	status     int
	code       string
	param      string // the request's field that is at fault, if one is
	message    string
	retryAfter string
}

func (e *apiError) Error() string { return e.message }

//nolint:errname // These are answers, and are not compared with errors.Is.
var (
	notAnObject     = &apiError{status: http.StatusBadRequest, code: "invalid_json", message: "The request's body must be a JSON object."}
	unreadable      = &apiError{status: http.StatusBadRequest, code: "incomplete_request", message: "The request's body did not arrive whole."}
	unknownEndpoint = &apiError{status: http.StatusNotFound, code: "unknown_url", message: "This API serves POST on chat/completions, responses, completions and embeddings, and GET on models."}
	notMetered      = &apiError{status: http.StatusInternalServerError, code: "not_metered", message: "The request could not be metered."}
	upstreamFailed  = &apiError{status: http.StatusBadGateway, code: "upstream_failed", message: "The model's server failed."}
	overloaded      = &apiError{status: http.StatusServiceUnavailable, code: "overloaded", message: "The server has no room for the request's body. Try again shortly.", retryAfter: "1"}
	shuttingDown    = &apiError{status: http.StatusServiceUnavailable, code: "shutting_down", message: "The server is shutting down. Try again."}
)

// invalid rejects a request for one of its names, of which it quotes only the start.
func invalid(code string, name []byte, problem string) *apiError {
	param := string(name[:min(len(name), 64)])
	return &apiError{status: http.StatusBadRequest, code: code, param: param, message: fmt.Sprintf("%q %s.", param, problem)}
}

func (e *apiError) write(w http.ResponseWriter) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	if e.retryAfter != "" {
		w.Header().Set("Retry-After", e.retryAfter)
	}
	w.WriteHeader(e.status)
	_ = json.NewEncoder(w).Encode(errorBody{e.details()}) // fails only if the client has gone
}

// event ends a stream. Clients raise an event that has "error" as an error.
func (e *apiError) event(of *endpoint) []byte {
	if of != responses {
		data, _ := json.Marshal(errorBody{e.details()}) // strings always encode
		return fmt.Appendf(nil, "data: %s\n\n", data)
	}
	// The Responses API also has the details at the top, under the type "error".
	top := e.details()
	top.Type = "error"
	data, _ := json.Marshal(struct {
		errorDetails
		errorBody
	}{top, errorBody{e.details()}})
	return fmt.Appendf(nil, "event: error\ndata: %s\n\n", data)
}

type errorBody struct {
	Error errorDetails `json:"error"`
}

type errorDetails struct {
	Message string  `json:"message"`
	Type    string  `json:"type"`
	Param   *string `json:"param"`
	Code    string  `json:"code"`
}

func (e *apiError) details() errorDetails {
	details := errorDetails{Message: e.message, Type: errorType(e.status), Code: e.code}
	if e.param != "" {
		details.Param = &e.param
	}
	return details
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

// upstreamError is an error as the upstream gave it. Its text may name the seller's
// key, organization or balance under any status, so no client is sent any of it.
type upstreamError struct {
	cause  error
	status int // 0 if it came under 200
	header http.Header
	body   []byte
}

func (e *upstreamError) Error() string { return e.cause.Error() }

// blamesRequest reports whether the status says that the client can mend the error.
func (e *upstreamError) blamesRequest() bool {
	switch e.status {
	case http.StatusBadRequest, http.StatusNotFound, http.StatusRequestEntityTooLarge, http.StatusUnprocessableEntity:
		return true
	default:
		return false
	}
}

// clientFaults are the upstream's codes that concern only the request.
var clientFaults = map[string]string{
	"context_length_exceeded":    "The prompt and the maximum do not fit the model's context length.",
	"model_not_found":            "The model is not available.",
	"content_filter":             "The request was refused by a content filter.",
	"content_policy_violation":   "The request was refused by a content filter.",
	"missing_required_parameter": "A required field is missing.",
	"unsupported_parameter":      "The model does not support a field of the request.",
	"unsupported_value":          "The model does not support the value of a field.",
	"invalid_type":               "A field has the wrong type.",
	"invalid_value":              "A field has an invalid value.",
}

// forClient keeps the code and the field's name only if they are on the proxy's lists.
func (e *upstreamError) forClient(of *endpoint) *apiError {
	if e.status == http.StatusTooManyRequests || e.status == http.StatusServiceUnavailable {
		const message = "The model's server is busy. Try again shortly."
		return &apiError{status: http.StatusServiceUnavailable, code: "upstream_busy", message: message, retryAfter: e.header.Get("Retry-After")}
	}
	var theirs errorBody
	_ = json.Unmarshal(e.body, &theirs) // what cannot be read stays empty
	message, known := clientFaults[theirs.Error.Code]

	told := &apiError{status: e.status, code: theirs.Error.Code, message: message}
	switch {
	case known && e.status == 0:
		told.status = http.StatusBadRequest
	case !e.blamesRequest():
		return upstreamFailed
	case !known:
		told.code = "upstream_refused"
		told.message = "The model's server refused the request."
	}
	if path := theirs.Error.Param; path != nil {
		name, _, _ := strings.Cut(strings.ReplaceAll(*path, "[", "."), ".")
		if of.fields[name] != unknown {
			told.param = name
		}
	}
	return told
}
