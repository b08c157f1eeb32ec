package proxy

import (
	"fmt"
	"net/http"
	"strings"

	"github.com/apikey/apikey"
)

const (
	ownPrefix    = "Apikey-" // of all the headers that pass between us and the service
	spendHeader  = "Apikey-Spend"
	labelHeader  = "Apikey-Label"
	forwardedFor = "X-Forwarded-For"
)

// identityHeaders are in the order of the values in setIdentity.
var identityHeaders = [...]string{"Apikey-User", "Apikey-Key", "Apikey-Tier", "Apikey-Environment", labelHeader}

// setIdentity sets every identity header, even to nothing.
func setIdentity(h http.Header, id apikey.Identity) {
	values := []string{id.UserID, id.KeyID, id.Tier, string(id.Environment), id.Label} // one allocation for all
	for i, name := range identityHeaders {
		values[i] = escapeValue(values[i])
		h[name] = values[i : i+1 : i+1]
	}
}

// escapeValue keeps different texts different in a header. Servers trim spaces, and
// disagree about bytes outside ASCII.
func escapeValue(s string) string {
	unfit := func(r rune) bool { return r <= ' ' || r > '~' || r == '%' }
	if !strings.ContainsFunc(s, unfit) {
		return s
	}
	var escaped []byte
	for _, c := range []byte(s) {
		if unfit(rune(c)) {
			escaped = fmt.Appendf(escaped, "%%%02X", c)
		} else {
			escaped = append(escaped, c)
		}
	}
	return string(escaped)
}

// startsAs reports whether a framework could take a header's name to begin with
// prefix. CGI and its heirs ignore case, and read "-", "_" and "." alike.
func startsAs(name, prefix string) bool {
	if len(name) < len(prefix) {
		return false
	}
	for i := range len(prefix) {
		if foldByte(name[i]) != foldByte(prefix[i]) {
			return false
		}
	}
	return true
}

func foldByte(c byte) byte {
	switch {
	case 'A' <= c && c <= 'Z':
		return c - 'A' + 'a'
	case 'a' <= c && c <= 'z', '0' <= c && c <= '9':
		return c
	default:
		return '-'
	}
}

// passesFor reports whether a framework could take a header for one of the others.
func passesFor(name string, others ...string) bool {
	for _, other := range others {
		if len(name) == len(other) && startsAs(name, other) {
			return true
		}
	}
	return false
}

// overridesPath reports whether some frameworks route by this header, and not by the path.
func overridesPath(name string) bool { return passesFor(name, "X-Original-Url", "X-Rewrite-Url") }
