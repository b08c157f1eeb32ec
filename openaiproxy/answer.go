package openaiproxy

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/price"
)

// answer relays one answer of the upstream, and charges it. It belongs to the
// handler's goroutine, except for finished.
type answer struct {
	cfg     *Config
	request *request
	ctx     context.Context // the client's
	client  http.ResponseWriter

	// finished says that the model has written all, and only the usage is to come.
	finished atomic.Bool

	scanner scanner
	tally   tally
	begun   bool // the client has been sent the header
	settled bool
}

// send is the only way to the client for an upstream's bytes. Its caller has added
// them to the tally, since a write that fails may still have delivered most of them.
func (a *answer) send(data []byte) error {
	a.begun = true
	// Without a deadline, a client could put off its charge by not reading the end.
	_ = http.NewResponseController(a.client).SetWriteDeadline(time.Now().Add(a.cfg.IdleTimeout)) // not every writer has one
	_, err := a.client.Write(data)
	return err
}

// settle spends what is due, once, and tells the client.
func (a *answer) settle() {
	if a.settled {
		return
	}
	a.settled = true
	due := a.tally.due(a.request, a.cfg.HardLimit)
	tokens := due.total()
	if err := a.request.meters.spend(a.ctx, due); err != nil {
		a.cfg.Logger.Error("openaiproxy: tokens could not be charged", "tokens", tokens, "error", err)
	}
	a.tell(ChargedHeader, strconv.FormatInt(tokens, 10))
	if cost, currency := apikey.MoneySpent(a.ctx); currency != "" {
		a.tell(CostHeader, money(cost, currency))
	}
}

// tell sets a header, or a trailer if it is too late for that.
func (a *answer) tell(name, value string) {
	if a.begun {
		name = http.TrailerPrefix + name
	}
	a.client.Header().Set(name, value)
}

func money(amount int64, currency string) string { return price.Decimal(amount) + " " + currency }

// blockBytes is how much of a plain answer is held back. Most answers are smaller,
// so their charge is known, and an error is seen, before the header is sent.
const blockBytes = 64 << 10

// plainRelay sits between the upstream and the scanner of a plain answer. The
// scanner asks for more only when it has dealt with what it has, so that is when a
// block can be sent on.
type plainRelay struct {
	*answer
	upstream io.Reader
	chunk    chunk
	block    []byte
	received int64
}

func (r *plainRelay) Read(p []byte) (int, error) {
	if len(r.block) >= blockBytes {
		r.sendBlock()
	}
	n, err := r.upstream.Read(p)
	r.block = append(r.block, p[:n]...)
	r.received += int64(n)
	return n, err
}

func (r *plainRelay) sendBlock() {
	if r.chunk.results > 0 {
		soFar := r.chunk
		openString := r.received - r.scanner.decoder.InputOffset()
		if soFar.inMedia {
			soFar.media += openString
		} else {
			soFar.text += openString
		}
		r.tally = tally{delivered: true}
		r.tally.add(&soFar)
		r.finished.Store(true) // no sooner, as some upstreams send spaces while the model works
	}
	_ = r.send(r.block) // if the client has gone, the rest is still read for its usage
	r.block = r.block[:0]
}

// relayPlain keeps one block in memory, and the longest string of the answer.
func (a *answer) relayPlain(upstream io.Reader) error {
	r := &plainRelay{answer: a, upstream: upstream}
	a.scanner.reset(r, false)
	r.chunk.read(&a.scanner)
	a.scanner.end()
	if r.chunk.results == 0 && r.chunk.usage.total() == 0 {
		a.scanner.fail(errNoAnswer)
	}
	if errors.Is(a.scanner.err, errReported) {
		rest, _ := io.ReadAll(io.LimitReader(upstream, maxErrorBytes)) // for its code, and for the log
		r.block = append(r.block, rest...)
	}
	if a.scanner.err != nil {
		return &upstreamError{cause: a.scanner.err, body: r.block}
	}

	a.tally = tally{delivered: true}
	a.tally.add(&r.chunk)
	a.settle()          // first, so that a client that has the whole answer finds it in its balance
	_ = a.send(r.block) // fails only if the client has gone
	return nil
}
