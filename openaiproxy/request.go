package openaiproxy

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strconv"

	"github.com/go-json-experiment/json/jsontext"
)

// These are far above what any model allows, and keep an estimate from overflowing.
const (
	maxOutput  = 1_000_000_000
	maxChoices = 10_000
)

const (
	// maxControlBytes limits a value that is decoded.
	maxControlBytes = 1024

	// maxSettingBytes is the size above which a setting counts as text. Some servers
	// write settings into the prompt.
	maxSettingBytes = 256
)

// request is what a client asks of the upstream.
type request struct {
	endpoint *endpoint
	fields   []field // those that go upstream as they came

	model        string
	stream       bool
	wantsUsage   bool     // the client itself asked for a stream's usage
	maximum      int64    // tokens for each choice, or 0 for no limit
	maximumNames []string // the fields in which the client gave it

	prompts int64
	n       int64 // choices that the answer has for each prompt
	bestOf  int64
	written int64 // choices that the model writes in all

	input         int64 // the prompt's likely tokens
	heldInput     int64
	heldPredicted int64 // for each choice

	meters meters // set by Proxy.quote
}

// field has slices of the client's body.
type field struct{ name, value []byte }

// sizes has the bytes of text in a request.
type sizes struct{ prompt, suffix, prediction int64 }

func parseRequest(cfg *Config, e *endpoint, data []byte) (*request, *apiError) {
	p := &parser{cfg: cfg}
	p.reset(bytes.NewBuffer(data), true)
	if p.peek() != jsontext.KindBeginObject {
		return nil, notAnObject
	}
	req := &request{endpoint: e, prompts: 1, n: 1}
	var size sizes
	for p.enter(); p.more(); {
		name := p.member(0)
		start := p.decoder.InputOffset()
		req.measure(p, e.fields[string(name)], &size)
		value := bytes.TrimLeft(data[start:p.decoder.InputOffset()], ": \t\r\n")
		if p.err == nil && string(value) != "null" {
			req.accept(p, field{name, value})
		}
	}
	p.end()
	if p.err != nil {
		return nil, rejectionFor(p.err)
	}

	if e.maximumName != "" {
		req.written = req.prompts * max(req.n, req.bestOf)
	}
	if req.written > maxChoices {
		return nil, invalid("invalid_value", []byte("prompt"), fmt.Sprintf("asks for more than %d choices in all", maxChoices))
	}
	req.estimate(p, size)
	return req, nil
}

func rejectionFor(err error) *apiError {
	if rejection, ok := errors.AsType[*apiError](err); ok {
		return rejection
	}
	cause := err.Error()
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		cause = fmt.Sprintf("%v at byte %d", syntax.Err, syntax.ByteOffset)
	}
	return &apiError{status: http.StatusBadRequest, code: "invalid_json", message: "The request's body cannot be read as JSON: " + cause + "."}
}

// measure reads one field's value.
func (req *request) measure(p *parser, r rule, size *sizes) {
	if p.peek() == jsontext.KindNull {
		p.skip()
		return
	}
	switch r {
	case items:
		size.prompt += p.list(itemShape)
	case tools:
		size.prompt += p.list(toolShape)
	case batch:
		size.prompt += req.measureBatch(p)
	case suffix:
		size.suffix = p.skip()
	case prediction:
		size.prediction = p.skip()
	case control, stored:
		p.skip()
	case setting:
		if n := p.skip(); n > maxSettingBytes {
			size.prompt += n
		}
	default:
		size.prompt += p.skip()
	}
}

// measureBatch reads one prompt or a list of them. A list of numbers is one prompt.
func (req *request) measureBatch(p *parser) (size int64) {
	if p.peek() != jsontext.KindBeginArray {
		return p.list(itemShape)
	}
	var prompts int64
	for p.enter(); p.more(); {
		if p.peek() != jsontext.KindNumber {
			prompts++
		}
		size += max(p.list(itemShape), bytesPerToken)
	}
	req.prompts = max(prompts, 1)
	return size
}

// accept decides whether a field goes upstream.
func (req *request) accept(p *parser, f field) {
	switch req.endpoint.fields[string(f.name)] {
	case control:
		if rejection := req.setControl(f); rejection != nil {
			p.fail(rejection)
		}
		return // upstreamBody writes it anew
	case stored:
		if string(f.value) != "false" {
			p.fail(invalid("unsupported_parameter", f.name, "needs stored state, and this API stores nothing; send the whole conversation as input"))
		}
		return
	case unknown:
		if !isHarmless(f) {
			p.needAllowed(f.name)
		}
	}
	req.fields = append(req.fields, f)
}

func isHarmless(f field) bool {
	var compact bytes.Buffer
	if len(f.value) > maxControlBytes || json.Compact(&compact, f.value) != nil {
		return false
	}
	return slices.Contains(harmlessValues[string(f.name)], compact.String())
}

func (req *request) setControl(f field) *apiError {
	switch name := string(f.name); name {
	case "model":
		return decode(f, &req.model, "a short string")
	case "stream":
		return decode(f, &req.stream, "true or false")
	case "stream_options":
		var options struct {
			IncludeUsage bool `json:"include_usage"`
		}
		rejection := decode(f, &options, "an object whose include_usage is true or false")
		req.wantsUsage = options.IncludeUsage
		return rejection
	case "n":
		return decodeCount(f, &req.n, maxChoices)
	case "best_of":
		return decodeCount(f, &req.bestOf, maxChoices)
	default:
		if string(f.value) == "-1" {
			return nil // some upstreams take this for no maximum
		}
		var maximum int64
		rejection := decodeCount(f, &maximum, maxOutput)
		if req.maximum == 0 || maximum < req.maximum {
			req.maximum = maximum
		}
		req.maximumNames = append(req.maximumNames, name)
		return rejection
	}
}

func decode[T any](f field, into *T, want string) *apiError {
	if len(f.value) > maxControlBytes || json.Unmarshal(f.value, into) != nil {
		return invalid("invalid_type", f.name, "must be "+want)
	}
	return nil
}

func decodeCount(f field, into *int64, most int64) *apiError {
	if rejection := decode(f, into, "an integer"); rejection != nil {
		return rejection
	}
	if *into < 1 || *into > most {
		return invalid("invalid_value", f.name, fmt.Sprintf("must be from 1 to %d", most))
	}
	return nil
}

func (req *request) estimate(p *parser, size sizes) {
	prompt := size.prompt + req.prompts*size.suffix
	attached := p.attachments * p.cfg.AttachmentTokens
	req.input = tokensIn(prompt) + attached
	req.heldInput = req.input
	req.heldPredicted = tokensIn(size.prediction)
	if p.cfg.HardLimit {
		req.heldInput = prompt + (p.objects+req.prompts)*framingTokens + attached
		req.heldPredicted = size.prediction
	}
}

func tokensIn(size int64) int64 { return (size + bytesPerToken - 1) / bytesPerToken }

// hold returns what the request can cost if each choice has the given maximum.
func (req *request) hold(maximum int64) usage {
	return usage{input: req.heldInput, output: req.written * (maximum + req.heldPredicted)}
}

// unbounded reports whether nothing limits what the model writes.
func (req *request) unbounded() bool { return req.written > 0 && req.maximum == 0 }

// upstreamBody builds the upstream's request from what was parsed. It refers to the
// client's body, and does not copy it.
func (req *request) upstreamBody(cfg *Config, askForUsage bool) net.Buffers {
	body := net.Buffers{[]byte("{")}
	add := func(name string, value []byte) {
		key, _ := jsontext.AppendQuote([]byte(","), name) // it is ASCII
		if len(body) == 1 {
			key = key[1:]
		}
		body = append(body, append(key, ':'), value)
	}
	if req.model != "" {
		model, _ := jsontext.AppendQuote(nil, req.model) // it is valid UTF-8
		add("model", model)
	}
	for _, f := range req.fields {
		add(string(f.name), f.value)
	}
	if req.n > 1 {
		add("n", strconv.AppendInt(nil, req.n, 10))
	}
	if req.bestOf > 0 {
		add("best_of", strconv.AppendInt(nil, req.bestOf, 10))
	}
	for _, name := range req.upstreamMaximumNames(cfg) {
		add(name, strconv.AppendInt(nil, req.maximum, 10))
	}
	if req.stream {
		add("stream", []byte("true"))
	}
	if askForUsage {
		add("stream_options", []byte(`{"include_usage":true}`))
	}
	if req.endpoint == responses {
		add("store", []byte("false")) // the default is true
	}
	return append(body, []byte("}"))
}

func (req *request) upstreamMaximumNames(cfg *Config) []string {
	switch {
	case req.maximum == 0:
		return nil
	case req.endpoint == chat && cfg.LegacyMaxTokens:
		return []string{"max_tokens"}
	case len(req.maximumNames) == 0:
		return []string{req.endpoint.maximumName}
	default:
		return req.maximumNames
	}
}
