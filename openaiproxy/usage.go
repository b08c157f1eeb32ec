package openaiproxy

import (
	"strconv"

	"github.com/go-json-experiment/json/jsontext"
)

// usage is a number of tokens, in the parts that have prices of their own. No token
// is in two parts.
type usage struct {
	input  int64 // without those that the upstream had cached
	cached int64
	output int64 // with reasoning
}

func (u usage) total() int64 { return u.input + u.cached + u.output }

// maxUsage is more than any one answer can have used.
const maxUsage = 1e12

// readUsage reads an upstream's usage in the names of either API. It returns zero if
// the value says nothing that can be true.
func readUsage(s *scanner) usage {
	if s.peek() != jsontext.KindBeginObject {
		s.skip()
		return usage{}
	}
	var input, cached, output, total int64
	for s.enter(); s.more(); {
		switch string(s.name()) {
		case "prompt_tokens", "input_tokens":
			input = max(input, readCount(s))
		case "prompt_tokens_details", "input_tokens_details":
			cached = max(cached, readCached(s))
		case "completion_tokens", "output_tokens":
			output = max(output, readCount(s))
		case "total_tokens":
			total = readCount(s)
		default:
			s.skip()
		}
	}
	cached = min(cached, input)
	// Some upstreams count reasoning only in the total.
	return usage{input: input - cached, cached: cached, output: max(output, total-input)}
}

func readCached(s *scanner) (cached int64) {
	if s.peek() != jsontext.KindBeginObject {
		s.skip()
		return 0
	}
	for s.enter(); s.more(); {
		if string(s.name()) == "cached_tokens" {
			cached = readCount(s)
		} else {
			s.skip()
		}
	}
	return cached
}

// readCount parses a float, because some upstreams write 12.0 for 12.
func readCount(s *scanner) int64 {
	if s.peek() != jsontext.KindNumber {
		s.skip()
		return 0
	}
	count, err := strconv.ParseFloat(string(s.literal()), 64)
	if err != nil || count < 0 || count > maxUsage {
		return 0
	}
	return int64(count)
}

// tally counts the tokens of one answer.
type tally struct {
	reported usage // the upstream's latest

	// These estimate the output that was sent since then. The Responses API sends
	// the same output as deltas, as whole parts and as whole items, and an upstream
	// may leave out any of those. So each type of event has a sum, and the largest
	// one counts.
	deltas int64
	wholes map[string]int64
	pieces int64 // deltas that had output, each of which is at least one token

	delivered bool // some of the model's work was sent
}

// add counts a chunk that is about to be sent.
func (t *tally) add(c *chunk) {
	tokens := c.outputTokens()
	switch {
	case tokens == 0:
	case c.isDelta():
		t.deltas += tokens
		t.pieces += max(c.pieces, 1)
	case t.wholes == nil:
		t.wholes = map[string]int64{c.eventType: tokens}
	default:
		t.wholes[c.eventType] += tokens
	}
	t.delivered = t.delivered || tokens > 0

	// Some upstreams give a running total with every event, so reports are not added
	// up. One whose output has not grown does not cover what was sent meanwhile.
	if c.usage.output > t.reported.output {
		t.deltas = 0
		t.wholes = nil
		t.pieces = 0
	}
	if c.usage.total() >= t.reported.total() {
		t.reported = c.usage
	}
}

// due returns what the answer costs so far.
func (t *tally) due(req *request, hardLimit bool) usage {
	due := t.reported
	if due.total() == 0 && t.delivered {
		due.input = req.input
	}
	if req.endpoint == embeddings {
		return usage{input: due.input + due.output, cached: due.cached}
	}

	due.output += t.deltas
	for _, whole := range t.wholes {
		due.output = max(due.output, whole)
	}
	if hardLimit {
		// An estimate can be too high, so it exceeds the hold only on proof.
		certain := t.reported.output + t.pieces
		due.output = min(due.output, max(certain, req.hold(req.maximum).output))
	}
	return due
}
