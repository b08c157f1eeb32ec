package testserver

import (
	"bytes"
	"net"
	"sync"
	"sync/atomic"
)

// Proxy forwards TCP connections to a server, and breaks them on demand. It
// starts out passing everything, and is safe for concurrent use.
type Proxy struct {
	listener net.Listener
	target   string
	running  sync.WaitGroup

	mu      sync.Mutex
	changed sync.Cond // of mode, or a link closed
	mode    proxyMode
	links   map[*link]struct{}
	trap    *trap
}

type proxyMode int

const (
	passing proxyMode = iota
	stalled
	cut
)

// link is a client's connection and its counterpart.
type link struct {
	client, server net.Conn
	doomed         atomic.Pointer[trap]
}

// trap is a request whose reply is to be lost.
type trap struct {
	marker []byte
	sprung chan struct{}
}

// StartProxy starts a proxy on loopback for the server at target.
func StartProxy(target string) (*Proxy, error) {
	listener, err := net.Listen("tcp", net.JoinHostPort(host, "0"))
	if err != nil {
		return nil, err
	}
	p := &Proxy{listener: listener, target: target, links: make(map[*link]struct{})}
	p.changed.L = &p.mu
	p.running.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			p.running.Go(func() { p.serve(client) })
		}
	})
	return p, nil
}

// Addr returns the address for clients to use.
func (p *Proxy) Addr() string { return p.listener.Addr().String() }

// Pass ends a Stall or a Cut. What a Stall held back is delivered.
func (p *Proxy) Pass() { p.set(passing) }

// Stall accepts connections and keeps them open, but forwards nothing in either
// direction, not even that one side has hung up.
func (p *Proxy) Stall() { p.set(stalled) }

// Cut closes every connection, and each new one as it arrives.
func (p *Proxy) Cut() { p.set(cut) }

func (p *Proxy) set(mode proxyMode) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.mode = mode
	if mode == cut {
		for l := range p.links {
			p.closeLocked(l)
		}
	}
	p.changed.Broadcast()
}

// DropNextReply lets the next request that holds marker reach the server, and
// closes its connection in place of the reply. The channel is closed once that
// has happened. An empty marker matches any request, even a handshake; a marker
// that is split between two reads of 64 KiB is missed.
func (p *Proxy) DropNextReply(marker string) <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.trap = &trap{[]byte(marker), make(chan struct{})}
	return p.trap.sprung
}

// Stop closes the proxy and its connections, and waits for its goroutines.
func (p *Proxy) Stop() error {
	_ = p.listener.Close() // It fails only if it is closed already.
	p.Cut()
	p.running.Wait()
	return nil
}

func (p *Proxy) serve(client net.Conn) {
	server, err := net.DialTimeout("tcp", p.target, patience)
	if err != nil {
		_ = client.Close()
		return
	}
	l := &link{client: client, server: server}
	p.mu.Lock()
	p.links[l] = struct{}{}
	if p.mode == cut {
		p.closeLocked(l)
	}
	p.mu.Unlock()

	p.running.Go(func() {
		p.forward(l, client, server, func(request []byte) bool {
			p.mu.Lock()
			defer p.mu.Unlock()
			if p.trap != nil && bytes.Contains(request, p.trap.marker) && l.doomed.CompareAndSwap(nil, p.trap) {
				p.trap = nil
			}
			return true
		})
	})
	p.forward(l, server, client, func([]byte) bool { return l.doomed.Load() == nil })
	if t := l.doomed.Load(); t != nil {
		close(t.sprung)
	}
}

// forward copies until either side fails or allow refuses, and closes the link.
func (p *Proxy) forward(l *link, from, to net.Conn, allow func([]byte) bool) {
	defer func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.closeLocked(l)
	}()
	buf := make([]byte, 64<<10)
	for {
		n, err := from.Read(buf)
		p.awaitFlow(l)
		if err != nil || !allow(buf[:n]) {
			return
		}
		if _, err := to.Write(buf[:n]); err != nil {
			return
		}
	}
}

// awaitFlow waits out a stall, unless the link is closed first.
func (p *Proxy) awaitFlow(l *link) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, open := p.links[l]; open && p.mode == stalled; _, open = p.links[l] {
		p.changed.Wait()
	}
}

func (p *Proxy) closeLocked(l *link) {
	_, _ = l.client.Close(), l.server.Close()
	delete(p.links, l)
	p.changed.Broadcast()
}
