package engine

import (
	"sync"

	"github.com/apikey/apikey/internal/counter"
)

// subject is what a node knows of one subject's counters. Its methods are called with
// mu held, unless they say that they take it.
type subject struct {
	mu   sync.Mutex
	node *node

	// With a server, view is what that last said, with what this node has done since.
	// The node's own reservation does not show in it.
	view counter.State

	charges    uint32 // since the counters were last compared with stored usage
	idleRounds uint16 // since the last charge
	dropped    bool   // from the node; whoever finds it so must look again
	forgotten  bool   // dropped on purpose, with all that it had to report

	*link // nil without a server
	name  string
}

func (n *node) newSubject(name string) *subject {
	if n.server == nil {
		return &subject{node: n, name: name}
	}
	both := new(struct { // in one block of memory, for speed
		subject subject
		link    link
	})
	both.link.pace.since = n.uptime()
	both.subject.node = n
	both.subject.name = name
	both.subject.link = &both.link
	return &both.subject
}

// lock returns the named subject, locked. hint may be nil.
func (n *node) lock(name string, hint *Hint) *subject {
	var s *subject
	if hint != nil {
		s = hint.subject.Load()
	}
	for {
		if s != nil {
			s.mu.Lock()
			if !s.dropped && s.node == n {
				return s
			}
			s.mu.Unlock()
		}
		s, _ = n.subjects.LoadOrCompute(name, func() (*subject, bool) { return n.newSubject(name), false })
		if hint != nil {
			hint.subject.Store(s)
		}
	}
}

func (s *subject) drop() {
	if !s.dropped {
		s.dropped = true
		s.node.subjects.Delete(s.name)
	}
}

func (n *node) forget(name string) {
	if s, ok := n.subjects.Load(name); ok {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.forget()
	}
}

// forget drops the subject with all that it had yet to report.
func (s *subject) forget() {
	s.forgotten = true
	s.drop()
	if s.link != nil {
		s.proceed()
	}
}

// Settle implements [counter.Ticket]. It takes the subject's lock.
func (s *subject) Settle(now int64, changes []counter.Change) {
	s.mu.Lock()
	if s.dropped {
		s.mu.Unlock()
		s.settleOnSuccessor(now, changes)
		return
	}
	s.settle(now, changes)
	s.mu.Unlock()
}

func (s *subject) settle(now int64, changes []counter.Change) {
	s.idleRounds = 0
	if s.link != nil {
		s.settleShares(now, changes)
		return
	}
	for i := range changes {
		s.view.Settle(now, &changes[i]) // a counter that is missing will start from stored usage
	}
}

// settleOnSuccessor counts the units of a request that has outlived its subject, as one
// that holds nothing can. It does not bring back a name that was erased.
func (s *subject) settleOnSuccessor(now int64, changes []counter.Change) {
	if _, exists := s.node.subjects.Load(s.name); s.forgotten && !exists {
		return
	}
	var spent []counter.Change
	for _, change := range changes {
		change.Released = 0
		spent = append(spent, change)
	}
	next := s.node.lock(s.name, nil)
	defer next.mu.Unlock()
	next.settle(now, spent)
}
