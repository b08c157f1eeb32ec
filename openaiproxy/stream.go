package openaiproxy

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net/http"
	"strings"
)

// maxEventBytes limits one event of a stream, which is all that is kept in memory.
const maxEventBytes = 16 << 20

var (
	errUnfinished = errors.New("the stream ended before the answer did")
	errBareCR     = errors.New("a line of the stream ends in CR alone")
)

// eventReader splits a stream into server-sent events. Its slices last until the
// next call of next.
type eventReader struct {
	lines *bufio.Scanner
	event []byte // as it is sent on, with the empty line that ends it
	data  []byte // its data lines, joined
}

func newEventReader(upstream io.Reader) *eventReader {
	lines := bufio.NewScanner(upstream)
	lines.Buffer(nil, maxEventBytes)
	return &eventReader{lines: lines}
}

// next returns io.EOF after the last event, which may lack its empty line.
func (r *eventReader) next() error {
	r.event = r.event[:0]
	r.data = r.data[:0]
	isError := false
	ended := false
	for r.lines.Scan() {
		line := r.lines.Bytes()
		if len(line) == 0 && len(r.event) == 0 {
			continue
		}
		if len(line) == 0 {
			ended = true
			break
		}
		if bytes.IndexByte(line, '\r') >= 0 {
			return errBareCR // a client would see other lines than the proxy does
		}
		if len(r.event)+len(line) > maxEventBytes {
			return bufio.ErrTooLong
		}
		r.event = append(r.event, line...)
		r.event = append(r.event, '\n')

		switch name, value, _ := bytes.Cut(line, []byte(":")); string(name) {
		case "data":
			r.data = append(r.data, value...)
			r.data = append(r.data, '\n')
		case "event":
			isError = isError || string(bytes.TrimSpace(value)) == "error"
		case "", "id", "retry":
		default: // some servers write an error as a line of its own
			return &upstreamError{cause: errNoAnswer, body: line}
		}
	}
	r.data = bytes.TrimSpace(r.data)
	switch {
	case isError:
		return &upstreamError{cause: errReported, body: r.data}
	case ended || len(r.data) > 0:
		r.event = append(r.event, '\n')
		return nil
	case r.lines.Err() != nil:
		return r.lines.Err()
	default:
		return io.EOF
	}
}

// streamRelay sends each event on as soon as it is whole.
type streamRelay struct {
	*answer
	data         bytes.Buffer // what the scanner reads
	endedChoices int64
	complete     bool // every choice has ended
}

func (a *answer) relayStream(upstream io.Reader) error {
	r := &streamRelay{answer: a}
	if err := a.sendEvent(nil); err != nil { // the header, as the first event may be long in coming
		return err
	}
	events := newEventReader(upstream)
	for !a.settled {
		err := events.next()
		switch {
		case errors.Is(err, io.EOF) && r.complete:
			r.settleWhole()
		case errors.Is(err, io.EOF):
			return errUnfinished
		case err != nil:
			return err
		default:
			if err := r.relay(events.event, events.data); err != nil {
				return err
			}
		}
	}
	return nil
}

// settleWhole charges an answer that came to its end, even if it had no output.
func (r *streamRelay) settleWhole() {
	r.tally.delivered = true
	r.settle()
}

func (r *streamRelay) relay(event, data []byte) error {
	var c chunk
	last := string(data) == "[DONE]"
	if len(data) > 0 && !last {
		if err := r.read(&c, data); err != nil {
			return err
		}
		last = c.eventType == "response.completed" || c.eventType == "response.incomplete"
	}
	onlyUsage := c.usage.total() > 0 && c.results == 0 && c.eventType == ""
	r.endedChoices += c.ended
	r.complete = r.complete || r.endedChoices >= r.request.prompts*r.request.n || (onlyUsage && c.usage.output > 0)

	// The Responses API does not say which item is the last, so any may be.
	mayBeLast := strings.HasSuffix(c.eventType, ".done")
	finished := last || r.complete || mayBeLast
	r.finished.Store(finished)
	if err := r.ctx.Err(); err != nil && !finished {
		return err
	}

	r.tally.add(&c)
	if last {
		r.settleWhole() // first, so that a client that has seen the end finds it in its balance
	}
	if onlyUsage && !r.request.wantsUsage {
		return nil // an event without choices breaks clients that did not ask for it
	}
	if err := r.sendEvent(event); err != nil && !finished {
		return err
	}
	return nil
}

// read fails on an event that the proxy does not understand, since it could
// neither count that nor know that it is no error.
func (r *streamRelay) read(c *chunk, data []byte) error {
	r.data = *bytes.NewBuffer(data)
	r.scanner.reset(&r.data, false)
	c.read(&r.scanner)
	r.scanner.end()
	if !c.labelled && c.usage.total() == 0 {
		r.scanner.fail(errNoAnswer)
	}
	if r.scanner.err != nil {
		return &upstreamError{cause: r.scanner.err, body: data}
	}
	return nil
}

func (a *answer) sendEvent(event []byte) error {
	if err := a.send(event); err != nil {
		return err
	}
	err := http.NewResponseController(a.client).Flush()
	if errors.Is(err, http.ErrNotSupported) {
		return nil // some middleware buffers, and the client gets the events later
	}
	return err
}
