package middleware

import (
	"net/http"
	"net/netip"
	"strings"
)

// Proxies says whose forwarding headers to believe. The zero value believes
// none.
type Proxies struct {
	// Trusted lists the addresses of the proxies.
	Trusted []netip.Prefix

	// TrustLocal also trusts a peer that has no IP address, such as one on a
	// Unix socket.
	TrustLocal bool

	// Header is the header in which the proxies name the client, in canonical
	// form. If it is empty, the first of X-Forwarded-For, Forwarded and
	// X-Real-Ip that is present is read. That is safe only if the proxies
	// write X-Forwarded-For or remove it, as a client can send any of them.
	Header string
}

var forwardingHeaders = []string{"X-Forwarded-For", "Forwarded", "X-Real-Ip"}

// Client is where a request comes from.
type Client struct {
	// Addr is the zero Addr if the address is unknown. It has no zone and is
	// never an IPv4-mapped IPv6 address.
	Addr netip.Addr

	// Proxied says that the peer is a trusted proxy.
	Proxied bool
}

// Client returns the first address that is not a trusted proxy's, going back
// from the peer. What lies beyond it was written by the client, and is ignored.
func (p *Proxies) Client(r *http.Request) Client {
	peer := ParseAddr(r.RemoteAddr)
	trustedLocal := p.TrustLocal && !peer.IsValid()
	if !trustedLocal && !p.trusts(peer) {
		return Client{Addr: peer}
	}
	name := p.header(r)
	client := Client{Addr: peer, Proxied: true}
	values := r.Header[name]
	for i := len(values) - 1; i >= 0; i-- {
		for list := values[i]; list != ""; {
			var hop string
			if list, hop = cutLast(list); hop == "" {
				continue
			}
			if name == "Forwarded" {
				hop = parameter(hop, "for")
			}
			client.Addr = ParseAddr(hop)
			if !p.trusts(client.Addr) {
				return client
			}
		}
	}
	return client
}

func (p *Proxies) header(r *http.Request) string {
	if p.Header != "" {
		return p.Header
	}
	for _, name := range forwardingHeaders {
		if len(r.Header[name]) > 0 {
			return name
		}
	}
	return ""
}

func (p *Proxies) trusts(addr netip.Addr) bool {
	for _, prefix := range p.Trusted {
		if prefix.Contains(addr) {
			return true
		}
	}
	return false
}

// Secure reports whether the client used TLS, on its connection to this server
// or, if there is a trusted proxy, on the one that the proxy reports. Where
// several proxies report, all must say so.
func (p *Proxies) Secure(r *http.Request) bool {
	if !p.Client(r).Proxied {
		return r.TLS != nil
	}
	name := "X-Forwarded-Proto"
	if p.header(r) == "Forwarded" && (p.Header != "" || len(r.Header[name]) == 0) {
		name = "Forwarded"
	}
	secure := r.TLS != nil
	for _, list := range r.Header[name] {
		for proto := range strings.SplitSeq(list, ",") {
			if name == "Forwarded" {
				proto = parameter(proto, "proto")
			}
			switch strings.ToLower(trimSpace(proto)) {
			case "":
			case "https", "wss":
				secure = true
			default:
				return false
			}
		}
	}
	return secure
}

// cutLast splits off the last item of a comma-separated list.
func cutLast(list string) (rest, last string) {
	comma := strings.LastIndexByte(list, ',')
	return list[:max(comma, 0)], trimSpace(list[comma+1:])
}

// parameter returns a parameter of one element of a Forwarded header (RFC 7239).
func parameter(element, name string) string {
	for pair := range strings.SplitSeq(element, ";") {
		if key, value, _ := strings.Cut(pair, "="); strings.EqualFold(trimSpace(key), name) {
			return strings.Trim(value, "\" \t")
		}
	}
	return ""
}

// ParseAddr reads one IP address as proxies write it: with or without a port,
// brackets, quotes or a zone. It returns the zero Addr for anything else, such as
// a list of addresses, which is for [Proxies.Client] to read.
func ParseAddr(s string) netip.Addr {
	if addr, ok := parseIPv4Port(s); ok {
		return addr
	}
	s = trimSpace(s)
	if n := len(s); n >= 2 && s[0] == '"' && s[n-1] == '"' {
		s = s[1 : n-1]
	}
	// A zone may be any text, so the rest of a list could pass for part of one.
	if s == "" || strings.ContainsAny(s, ",;") {
		return netip.Addr{}
	}
	if s[0] == '[' {
		host, rest, closed := strings.Cut(s[1:], "]")
		port, hasPort := strings.CutPrefix(rest, ":")
		if !closed || (rest != "" && !hasPort) || !isPort(port) {
			return netip.Addr{}
		}
		return parseHost(host) // On Windows, its zone may hold spaces.
	}
	if strings.ContainsAny(s, " \t") {
		return netip.Addr{}
	}
	colon := strings.LastIndexByte(s, ':')
	if mayBeBare := strings.Count(s, ":") != 1; mayBeBare {
		if addr := parseHost(s); addr.IsValid() {
			return addr
		}
	}
	// Some gateways add a port even to an IPv6 address without brackets.
	if colon < 0 || !isPort(s[colon+1:]) {
		return netip.Addr{}
	}
	return parseHost(s[:colon])
}

func parseHost(s string) netip.Addr {
	addr, _ := netip.ParseAddr(s) // An error gives the zero Addr.
	return addr.Unmap().WithZone("")
}

// isPort reports whether s is digits, or an obfuscated port of RFC 7239, such as "_a1".
func isPort(s string) bool {
	if name, obfuscated := strings.CutPrefix(s, "_"); obfuscated {
		return strings.Trim(strings.ToLower(name), "abcdefghijklmnopqrstuvwxyz0123456789._-") == ""
	}
	for i := range len(s) {
		if s[i]-'0' > 9 {
			return false
		}
	}
	return true
}

// parseIPv4Port reads the form that nearly every peer's address has, in a third
// of the time.
func parseIPv4Port(s string) (netip.Addr, bool) {
	var octets [4]byte
	at := 0
	for i, end := range []byte("...:") {
		n, start := 0, at
		for ; at < len(s) && at < start+3 && s[at]-'0' <= 9; at++ {
			n = n*10 + int(s[at]-'0')
		}
		if at == start || at == len(s) || s[at] != end {
			return netip.Addr{}, false
		}
		leadingZero := s[start] == '0' && at > start+1
		if n > 255 || leadingZero {
			return netip.Addr{}, false
		}
		octets[i] = byte(n)
		at++
	}
	return netip.AddrFrom4(octets), isPort(s[at:])
}

// ParsePrefix reads an IP address or a CIDR range, with any surrounding
// spaces, and returns it as a range in the form that matches a Client's Addr.
func ParsePrefix(s string) (netip.Prefix, error) {
	s = strings.TrimSpace(s)
	if !strings.Contains(s, "/") {
		addr, err := netip.ParseAddr(s)
		return netip.PrefixFrom(addr.Unmap(), addr.Unmap().BitLen()), err
	}
	prefix, err := netip.ParsePrefix(s)
	if mappedBits := 96; prefix.Addr().Is4In6() && prefix.Bits() >= mappedBits {
		prefix = netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-mappedBits)
	}
	return prefix.Masked(), err
}
