package openaiproxy

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"sync/atomic"
)

// answer relays one answer of the upstream, and counts its tokens. It belongs to
// the handler's goroutine, except for finished.
type answer struct {
	cfg     *Config
	request *request
	client  http.ResponseWriter
	spend   func(tokens int64) error

	// finished says that the model has written all, and only the usage is to come.
	finished     atomic.Bool
	endedChoices int64 // of a stream

	delivered  bool  // the client was sent some of the model's work
	reported   int64 // the upstream's latest total, or 0 if it has given none
	unreported int64 // an estimate of the tokens sent since then
	spent      int64
}

// report notes the upstream's usage. Some upstreams give a running total with
// every event of a stream, so totals are not added up.
func (a *answer) report(u usage) {
	if total := u.total(); total > 0 {
		a.reported = total
		a.unreported = 0
	}
}

// settle spends what is due and has not been spent yet.
func (a *answer) settle() {
	due := a.reported + a.unreported
	if a.reported == 0 && a.delivered {
		due += a.request.promptTokens
	}
	if due <= a.spent {
		return
	}
	if err := a.spend(due - a.spent); err != nil {
		a.cfg.Logger.Error("openaiproxy: tokens could not be charged", "tokens", due-a.spent, "error", err)
	}
	a.spent = due
}

// maxEventBytes limits one event of a stream, which is all that is kept in memory.
const maxEventBytes = 16 << 20

// relayEvents sends each server-sent event on as soon as it is whole.
func (a *answer) relayEvents(body io.Reader) error {
	defer a.settle()
	if err := a.send(nil); err != nil { // the header, as the first event may be long in coming
		return err
	}
	lines := bufio.NewScanner(body)
	lines.Buffer(nil, maxEventBytes)
	var event []byte
	for lines.Scan() {
		event = append(event, lines.Bytes()...)
		event = append(event, '\n')
		if len(event) > maxEventBytes {
			return bufio.ErrTooLong
		}
		if len(lines.Bytes()) > 0 {
			continue
		}
		if err := a.relayEvent(event); err != nil {
			return err
		}
		event = event[:0]
	}
	if err := lines.Err(); err != nil || len(event) == 0 {
		return err
	}
	return a.relayEvent(append(event, '\n')) // the last one lacked its empty line
}

func (a *answer) relayEvent(event []byte) error {
	data := eventData(event)
	var c chunk
	_ = json.Unmarshal(data, &c) // what cannot be read is passed on, and counts for nothing

	for _, choice := range c.Choices {
		if choice.FinishReason != "" {
			a.endedChoices++
		}
	}
	done := bytes.HasPrefix(data, []byte("[DONE]"))
	if done || a.endedChoices >= a.request.choices {
		a.finished.Store(true)
	}
	if done {
		a.settle() // first, so that a client that has seen the end finds it in its balance
	}

	// The event with the usage has no choices, which breaks clients that did not
	// ask for it.
	unwanted := c.Usage.total() > 0 && len(c.Choices) == 0 && c.Error == nil && !a.request.wantsUsage
	if !unwanted {
		err := a.send(event)
		if err != nil && !a.finished.Load() {
			return err
		}
		if tokens := estimateOutput(c.Choices); err == nil && tokens > 0 {
			a.delivered = true
			a.unreported += tokens
		}
	}
	a.report(c.Usage)
	return nil
}

func (a *answer) send(event []byte) error {
	if _, err := a.client.Write(event); err != nil {
		return err
	}
	err := http.NewResponseController(a.client).Flush()
	if errors.Is(err, http.ErrNotSupported) {
		return nil // some middleware buffers, and the client gets the events later
	}
	return err
}

// eventData joins the data lines of an event.
func eventData(event []byte) (data []byte) {
	for line := range bytes.Lines(event) {
		if value, ok := bytes.CutPrefix(line, []byte("data:")); ok {
			data = append(data, bytes.TrimPrefix(value, []byte(" "))...)
		}
	}
	return data
}

// relayJSON sends a plain answer on while it reads it. If the upstream breaks off,
// the client has nothing that it can use, and is not charged.
func (a *answer) relayJSON(ctx context.Context, body io.Reader) error {
	body = io.TeeReader(body, ignoreErrors{a.client})
	u, err := a.readJSON(json.NewDecoder(body))
	if err == nil {
		_, err = io.Copy(io.Discard, body) // what follows the closing brace
	}
	if err == nil || ctx.Err() != nil {
		a.report(u)
		a.settle()
	}
	return err
}

// ignoreErrors lets an answer be read up to its usage after the client has left.
type ignoreErrors struct{ io.Writer }

func (w ignoreErrors) Write(b []byte) (int, error) {
	_, _ = w.Writer.Write(b)
	return len(b), nil
}

// readJSON keeps one field in memory at a time, and one embedding of a batch.
func (a *answer) readJSON(decoder *json.Decoder) (u usage, err error) {
	if first, err := decoder.Token(); err != nil || first != json.Delim('{') {
		return u, errors.Join(errors.New("the answer is not a JSON object"), err)
	}
	a.finished.Store(true) // no sooner, as some upstreams send spaces while the model works

	for decoder.More() {
		name, err := decoder.Token()
		if err != nil {
			return u, err
		}
		switch name {
		case "usage":
			err = decoder.Decode(&u)
		case "choices":
			var choices []choice
			err = decoder.Decode(&choices)
			a.delivered = a.delivered || len(choices) > 0
			a.unreported += estimateOutput(choices)
		case "data":
			a.delivered = true
			err = skipItems(decoder)
		default:
			err = decoder.Decode(new(json.RawMessage))
		}
		// A value of an unforeseen type has been read all the same.
		if _, unforeseen := errors.AsType[*json.UnmarshalTypeError](err); err != nil && !unforeseen {
			return u, err
		}
	}
	_, err = decoder.Token()
	return u, err
}

// skipItems reads past one value, item by item if it is a list or an object.
func skipItems(decoder *json.Decoder) error {
	first, err := decoder.Token()
	if _, nested := first.(json.Delim); !nested {
		return err
	}
	var item json.RawMessage
	for decoder.More() {
		if first == json.Delim('{') {
			if _, err := decoder.Token(); err != nil { // the name
				return err
			}
		}
		if err := decoder.Decode(&item); err != nil {
			return err
		}
	}
	_, err = decoder.Token()
	return err
}
