package openaiproxy

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"runtime"
	"sync/atomic"
)

// body is a request's body, read and parsed. It stands in for the original, so
// middleware between the guard and the proxy can still read it.
type body struct {
	proxy     *Proxy
	request   *request // nil if it cannot be parsed
	rejection *apiError
	claim     *claim

	replay   bytes.Reader
	readErr  error // why there is nothing to replay
	replayed bool  // somebody has read it, and may have put another in its place
}

// bodyOf returns the body that an estimator left in r, or else reads and parses it.
func (p *Proxy) bodyOf(r *http.Request) *body {
	var estimated *request
	if r.GetBody != nil {
		earlier, _ := r.GetBody() // one that fails is not the proxy's
		if b, ok := earlier.(*body); ok && b.proxy == p {
			if !b.replayed {
				return b
			}
			estimated = b.request
		}
	}

	b := &body{proxy: p, claim: &claim{buffered: &p.buffered}}
	endpoint := endpointOf(r)
	if endpoint == nil {
		b.rejection = unknownEndpoint
		return b
	}
	data, rejection := p.read(r, b.claim)
	if rejection != nil {
		b.claim.release()
		b.rejection = rejection
		b.readErr = rejection
		return b
	}
	b.replay.Reset(data)
	b.request, b.rejection = parseRequest(&p.cfg, endpoint, data)
	if b.rejection == nil {
		b.rejection = p.quote(r.Context(), b.request, estimated)
	}
	return b
}

// putBack leaves b in r. The guard wraps r.Body, so it is found through r.GetBody,
// which a server does not use.
func (b *body) putBack(r *http.Request) {
	if b.rejection == unknownEndpoint {
		return // it was not read
	}
	r.Body = b
	r.GetBody = func() (io.ReadCloser, error) { return b, nil }

	// The proxy never sees a request that the guard refuses.
	if ctx := r.Context(); ctx.Done() != nil {
		context.AfterFunc(ctx, b.claim.release)
	} else {
		runtime.AddCleanup(b, (*claim).release, b.claim)
	}
}

func (b *body) Read(p []byte) (int, error) {
	if b.readErr != nil {
		return 0, b.readErr
	}
	b.replayed = true
	n, err := b.replay.Read(p)
	if b.replay.Len() == 0 {
		b.drop()
	}
	return n, err
}

// Close does nothing. The server closes the original.
func (b *body) Close() error { return nil }

// drop lets go of the bytes, so that a long answer does not keep its prompt in memory.
func (b *body) drop() {
	b.replay.Reset(nil)
	if b.request != nil {
		b.request.fields = nil
	}
	b.claim.release()
}

// claim is one body's part of MaxBufferedBytes.
type claim struct {
	buffered *atomic.Int64
	size     atomic.Int64
}

// release may be called more than once, from any goroutine.
func (c *claim) release() { c.buffered.Add(-c.size.Swap(0)) }

func (p *Proxy) read(r *http.Request, c *claim) ([]byte, *apiError) {
	switch {
	case r.Body == nil:
		return nil, notAnObject
	case r.ContentLength > p.cfg.MaxRequestBytes:
		return nil, tooLarge(p.cfg.MaxRequestBytes)
	case p.buffered.Load()+r.ContentLength > p.cfg.MaxBufferedBytes:
		return nil, overloaded
	}
	data, err := io.ReadAll(&claimingReader{source: r.Body, cfg: &p.cfg, claim: c})
	if err == nil {
		return data, nil
	}
	if rejection, ok := errors.AsType[*apiError](err); ok {
		return nil, rejection
	}
	if exceeded, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return nil, tooLarge(exceeded.Limit)
	}
	return nil, unreadable
}

// claimingReader claims bytes as they arrive, so a client that only announces a
// large body takes no room from others.
type claimingReader struct {
	source io.Reader
	cfg    *Config
	claim  *claim
}

func (r *claimingReader) Read(p []byte) (int, error) {
	n, err := r.source.Read(p)
	size := r.claim.size.Add(int64(n))
	buffered := r.claim.buffered.Add(int64(n))
	switch {
	case size > r.cfg.MaxRequestBytes:
		err = tooLarge(r.cfg.MaxRequestBytes)
	case n > 0 && buffered > r.cfg.MaxBufferedBytes:
		err = overloaded
	default:
		return n, err
	}
	r.claim.release() // at once, so that the bodies that it raced with can go on
	return 0, err
}

func tooLarge(limit int64) *apiError {
	message := fmt.Sprintf("The request is larger than %d bytes.", limit)
	return &apiError{status: http.StatusRequestEntityTooLarge, code: "request_too_large", message: message}
}
