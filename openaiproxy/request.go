package openaiproxy

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
)

const embeddings = "/embeddings"

// endpoints are those that report their usage and keep no state. All customers
// share one account upstream, so its files and stored responses must stay closed.
var endpoints = []string{"/chat/completions", "/completions", embeddings}

// promptFields hold what a model reads.
var promptFields = []string{"messages", "prompt", "suffix", "input", "tools", "functions", "response_format"}

// These bound an estimate, far above what any model allows.
const (
	maxOutput  = 1_000_000_000
	maxChoices = 10_000
)

// request is what a client asks of the upstream.
type request struct {
	endpoint string

	// The body is kept as maps, and not structs, which would match names in any
	// letter case and so see another request than the upstream does.
	fields        map[string]json.RawMessage
	streamOptions map[string]json.RawMessage

	stream     bool
	wantsUsage bool  // the client itself asked for a stream's usage
	choices    int64 // how many the answer will have

	promptTokens int64 // estimated
	outputTokens int64 // at most, if the request sets a maximum
}

// readRequest parses r, and leaves its body to be read again.
func (p *Proxy) readRequest(r *http.Request) (*request, *apiError) {
	i := slices.IndexFunc(endpoints, func(endpoint string) bool { return strings.HasSuffix(r.URL.Path, endpoint) })
	if i < 0 || r.Method != http.MethodPost {
		return nil, unknownEndpoint
	}
	req := &request{endpoint: endpoints[i]}

	body, err := peekBody(r, p.cfg.MaxRequestBytes+1)
	if int64(len(body)) > p.cfg.MaxRequestBytes {
		message := fmt.Sprintf("The request is larger than %d bytes.", p.cfg.MaxRequestBytes)
		return nil, &apiError{status: http.StatusRequestEntityTooLarge, code: "request_too_large", message: message}
	}
	if err != nil || json.Unmarshal(body, &req.fields) != nil || req.fields == nil {
		return nil, notAnObject
	}

	var model string
	var maxTokens, maxCompletionTokens int64
	rejection := cmp.Or(
		readField(req.fields, "model", &model, "a string"),
		readField(req.fields, "max_tokens", &maxTokens, "an integer"),
		readField(req.fields, "max_completion_tokens", &maxCompletionTokens, "an integer"),
		readField(req.fields, "n", &req.choices, "an integer"),
		readField(req.fields, "stream", &req.stream, "true or false"),
		readField(req.fields, "stream_options", &req.streamOptions, "an object"),
	)
	if rejection == nil {
		rejection = readField(req.streamOptions, "include_usage", &req.wantsUsage, "true or false")
	}
	if rejection != nil {
		return nil, rejection
	}
	if len(p.cfg.Models) > 0 && !slices.Contains(p.cfg.Models, model) {
		message := "The model must be one of: " + strings.Join(p.cfg.Models, ", ") + "."
		return nil, &apiError{status: http.StatusNotFound, code: "model_not_found", param: "model", message: message}
	}

	req.choices = min(max(req.choices, 1), maxChoices)
	req.promptTokens = estimatePrompt(req.fields)
	if req.endpoint != embeddings {
		asked := max(maxTokens, maxCompletionTokens, 0) // some upstreams take -1 for no maximum
		req.outputTokens = req.choices * min(cmp.Or(asked, p.cfg.DefaultOutput), maxOutput)
	}
	return req, nil
}

// peekBody reads up to limit bytes of the body, and puts them back.
func peekBody(r *http.Request, limit int64) ([]byte, error) {
	if r.Body == nil {
		return nil, nil
	}
	read, err := io.ReadAll(io.LimitReader(r.Body, limit))
	r.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(read), r.Body), r.Body}
	return read, err
}

// readField leaves into as it is if the field is absent or null.
func readField[T any](fields map[string]json.RawMessage, name string, into *T, want string) *apiError {
	raw, ok := fields[name]
	if !ok || json.Unmarshal(raw, into) == nil {
		return nil
	}
	message := fmt.Sprintf("The field %q must be %s.", name, want)
	return &apiError{status: http.StatusBadRequest, code: "invalid_type", param: name, message: message}
}

// upstreamBody is the client's body, except that a stream is asked to report its
// usage. It is always encoded anew, so that a field given twice reaches the
// upstream once, with the value that was estimated.
func (req *request) upstreamBody() ([]byte, error) {
	if req.stream {
		if req.streamOptions == nil {
			req.streamOptions = map[string]json.RawMessage{}
		}
		req.streamOptions["include_usage"] = json.RawMessage("true")
		options, err := json.Marshal(req.streamOptions)
		if err != nil {
			return nil, err
		}
		req.fields["stream_options"] = options
	}
	return json.Marshal(req.fields)
}

// bytesPerToken is the usual rule of thumb for English text.
const bytesPerToken = 4

func estimatePrompt(fields map[string]json.RawMessage) int64 {
	var size int64
	for _, name := range promptFields {
		var value any
		if json.Unmarshal(fields[name], &value) == nil {
			size += textSize(value)
		}
	}
	return (size + bytesPerToken - 1) / bytesPerToken
}

// textSize returns the bytes of text in a JSON value. It leaves out images, sound
// and files, whose encoded size says nothing of their tokens.
func textSize(value any) (size int64) {
	switch value := value.(type) {
	case string:
		return int64(len(value))
	case float64: // a prompt may be a list of token IDs
		return bytesPerToken
	case []any:
		for _, item := range value {
			size += textSize(item)
		}
	case map[string]any:
		for name, item := range value {
			if !slices.Contains(mediaFields, name) {
				size += textSize(item)
			}
		}
	}
	return size
}

var mediaFields = []string{"image_url", "video_url", "audio_url", "input_audio", "file"}
