package openaiproxy

import (
	"bytes"
	"errors"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
)

// mediaBytesPerToken is a rough figure for sound and images in base64.
const mediaBytesPerToken = 1000

var (
	errReported = errors.New("the answer is an error")
	errNoAnswer = errors.New("the answer has an unknown shape")
)

// chunk is what the proxy reads of a plain answer, or of one event of a stream.
type chunk struct {
	eventType string // in the Responses API
	labelled  bool   // it has a type, an object or choices, as every event should
	results   int64  // choices, embeddings or items of output
	ended     int64  // choices that have a finish_reason
	usage     usage

	// These are bytes of output. Upstreams that show a model's reasoning send it
	// under up to three names at once.
	text      int64
	media     int64
	reasoning [3]int64

	pieces  int64 // results that have output
	inMedia bool  // the scanner is inside a value that counts as media
}

func (c *chunk) isDelta() bool {
	return c.eventType == "" || strings.HasSuffix(c.eventType, ".delta")
}

func (c *chunk) outputBytes() int64 {
	return c.text + c.media + c.reasoning[0] + c.reasoning[1] + c.reasoning[2]
}

// outputTokens rounds down, but counts any output as at least one token. That is
// close to exact for a stream that has one token in each event.
func (c *chunk) outputTokens() int64 {
	if c.outputBytes() == 0 {
		return 0
	}
	text := c.text + max(c.reasoning[0], c.reasoning[1], c.reasoning[2])
	return max(text/bytesPerToken+c.media/mediaBytesPerToken, c.pieces, 1)
}

// read stops the scanner with errReported at the first sign of an error.
func (c *chunk) read(s *scanner) {
	if s.peek() != jsontext.KindBeginObject {
		s.fail(errNoAnswer)
	}
	for s.enter(); s.more(); {
		switch string(s.name()) {
		case "choices", "output":
			c.labelled = true
			c.readResults(s, true)
		case "data":
			c.readResults(s, false)
		case "delta", "item", "part":
			c.readOutput(s, &c.text)
		case "text", "refusal", "arguments", "input": // of an event that repeats its deltas
			c.text += unescapedSize(s.word())
		case "partial_image_b64":
			c.media += s.skip()
		case "usage":
			c.readUsage(s)
		case "response", "x_groq":
			if s.peek() == jsontext.KindBeginObject {
				c.read(s)
			} else {
				s.skip()
			}
		case "type":
			c.labelled = true
			c.eventType = string(readLabel(s))
		case "object":
			c.labelled = true
			readLabel(s)
		case "status":
			readLabel(s)
		case "error":
			readError(s)
		default:
			s.skip()
		}
	}
}

func (c *chunk) readUsage(s *scanner) {
	if u := readUsage(s); u.total() > c.usage.total() {
		c.usage = u
	}
}

func (c *chunk) readResults(s *scanner, areOutput bool) {
	if s.peek() != jsontext.KindBeginArray {
		s.skip()
		return
	}
	for s.enter(); s.more(); {
		c.results++
		before := c.outputBytes()
		if areOutput {
			c.readResult(s)
		} else {
			s.skip()
		}
		if c.outputBytes() > before {
			c.pieces++
		}
	}
}

// readResult reads a choice, or an item of a response's output.
func (c *chunk) readResult(s *scanner) {
	if s.peek() != jsontext.KindBeginObject {
		c.readOutput(s, &c.text)
		return
	}
	for s.enter(); s.more(); {
		switch name := s.name(); string(name) {
		case "finish_reason":
			if len(readLabel(s)) > 0 {
				c.ended++
			}
		case "error":
			readError(s)
		case "usage":
			c.readUsage(s)
		default:
			c.readMember(s, name, &c.text)
		}
	}
}

// readOutput adds the strings in a value to a sum.
func (c *chunk) readOutput(s *scanner, sum *int64) {
	switch s.peek() {
	case jsontext.KindBeginObject:
		for s.enter(); s.more(); {
			c.readMember(s, s.name(), sum)
		}
	case jsontext.KindBeginArray:
		for s.enter(); s.more(); {
			c.readOutput(s, sum)
		}
	default:
		*sum += unescapedSize(s.word())
	}
}

// readMember lists what is not output, so that a new kind of output is not free.
func (c *chunk) readMember(s *scanner, name []byte, sum *int64) {
	switch string(name) {
	case "role", "type", "id", "call_id", "status", "phase", "format", "channel", "logprobs", "obfuscation",
		"stop_reason", "native_finish_reason", "content_filter_results", "content_filter_result":
		s.skip()
	case "data", "url", "result", "encrypted_content", "signature", "thought_signature":
		c.inMedia = true
		c.readOutput(s, &c.media)
		c.inMedia = false
	case "reasoning":
		c.readOutput(s, &c.reasoning[0])
	case "reasoning_content":
		c.readOutput(s, &c.reasoning[1])
	case "reasoning_details":
		c.readOutput(s, &c.reasoning[2])
	default:
		c.readOutput(s, sum)
	}
}

// readLabel reads a word that says what a chunk is, or how it ended.
func readLabel(s *scanner) []byte {
	label := s.word()
	if bytes.HasSuffix(label, []byte("error")) || string(label) == "failed" || string(label) == "response.failed" {
		s.fail(errReported)
	}
	return label
}

// readError reads a member named "error", which a good answer may have empty.
func readError(s *scanner) {
	kind := s.peek()
	if kind == jsontext.KindNull || kind == jsontext.KindFalse {
		s.skip()
	} else if kind != jsontext.KindString || len(s.word()) > 0 {
		s.fail(errReported)
	}
}
