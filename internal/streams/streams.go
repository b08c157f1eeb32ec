// Package streams ends long requests whose secret has stopped working.
//
// It looks at every open stream five times a second. Looking, rather than being
// told of changes, also catches what no change announces: an expiry, the end of
// a grace period, or a user who is no longer active.
package streams

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"
)

// With the change feed's 200 ms, these leave half of the promised second spare.
const (
	checkEvery = 200 * time.Millisecond

	// farewell is the time that a cancelled handler has for a last message.
	farewell = 100 * time.Millisecond
)

// Secret is what a stream was opened with. Calls on one Secret never overlap.
type Secret interface {
	// Works reports whether what is in memory shows that the secret works. It
	// does not block.
	Works() bool

	// Recheck is called if it does not, and may ask the store. It returns why
	// the stream must end, or nil.
	Recheck(ctx context.Context) (cause error)
}

// Stream is one open stream. Its exported fields are set before Watch.
type Stream struct {
	Secret Secret

	// Cancel cancels the handler's context. CutOff, which may be nil, follows a
	// moment later and stops a handler that pays that no heed.
	Cancel func(cause error)
	CutOff func()

	conn       atomic.Pointer[connection]
	returned   atomic.Bool // the handler has
	rechecking atomic.Bool
	ended      atomic.Bool
}

// Hijacked makes conn a part of the stream, and returns what the handler should
// use in its place.
func (s *Stream) Hijacked(conn net.Conn) net.Conn {
	watched, forHandler := watchConn(conn)
	s.conn.Store(watched)
	if s.ended.Load() { // its end may have come too early to find the connection
		time.AfterFunc(farewell, s.cutOff)
	}
	return forHandler
}

func (s *Stream) end(cause error) {
	if !s.ended.Swap(true) {
		s.Cancel(cause)
		time.AfterFunc(farewell, s.cutOff)
	}
}

func (s *Stream) cutOff() {
	if conn := s.conn.Load(); conn != nil {
		// Closing a TLS connection first waits to send an alert, unless this fails it.
		_ = conn.SetDeadline(time.Now())
		_ = conn.Close() // the handler may have been quicker
	}
	if s.CutOff != nil {
		s.CutOff()
	}
}

// over reports whether nothing is left to watch.
func (s *Stream) over() bool {
	if s.ended.Load() {
		return true
	}
	conn := s.conn.Load()
	return s.returned.Load() && (conn == nil || conn.isClosed())
}

// Watcher holds the open streams of a node. It is safe for concurrent use.
type Watcher struct {
	open   *xsync.Map[*Stream, struct{}]
	closed atomic.Pointer[error] // the cause that EndAll was given
}

// NewWatcher returns a Watcher, which does nothing until it is Run.
func NewWatcher() *Watcher { return &Watcher{open: xsync.NewMap[*Stream, struct{}]()} }

// Watch adds a stream.
func (w *Watcher) Watch(s *Stream) {
	w.open.Store(s, struct{}{})
	if cause := w.closed.Load(); cause != nil { // EndAll may have missed it
		w.open.Delete(s)
		s.end(*cause)
	}
}

// Returned says that the stream's handler has returned.
func (w *Watcher) Returned(s *Stream) {
	s.returned.Store(true)
	if s.over() {
		w.open.Delete(s)
	}
}

// EndAll ends every stream, and any that opens later. It returns how many were open.
func (w *Watcher) EndAll(cause error) (ended int) {
	w.closed.Store(&cause)
	for s := range w.open.All() {
		w.open.Delete(s)
		if !s.over() {
			s.end(cause)
			ended++
		}
	}
	return ended
}

// Run checks the streams until ctx ends.
func (w *Watcher) Run(ctx context.Context) {
	var rechecks sync.WaitGroup
	defer rechecks.Wait()
	tick := time.NewTicker(checkEvery)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
			w.checkAll(ctx, &rechecks)
		}
	}
}

func (w *Watcher) checkAll(ctx context.Context, rechecks *sync.WaitGroup) {
	for s := range w.open.AllRelaxed() {
		switch {
		case s.over():
			w.open.Delete(s)
		case s.rechecking.Load() || s.Secret.Works():
		default:
			// A recheck may wait for the store, and must not hold up other streams.
			s.rechecking.Store(true)
			rechecks.Go(func() {
				defer s.rechecking.Store(false)
				if cause := s.Secret.Recheck(ctx); cause != nil {
					s.end(cause)
				}
			})
		}
	}
}
