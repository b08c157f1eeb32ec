// Package middleware holds the HTTP parts of which apikey.Middleware is made.
// They know nothing of keys or services, and serve as well for an adapter to a
// framework that does not use net/http handlers.
package middleware

import (
	"net/http"
	"strings"
)

// MaxCredentials is the most distinct credentials that an Extractor returns.
const MaxCredentials = 8

// Extractor finds the credentials in a request. The zero value finds none.
type Extractor struct {
	// Bearer reads the Authorization header, with the scheme Bearer or Token or
	// with none.
	Bearer bool

	// Basic reads both the user name and the password of Basic authentication.
	Basic bool

	// Headers lists headers that hold a credential, in the form that
	// http.CanonicalHeaderKey gives.
	Headers []string

	// Query lists query parameters that hold a credential.
	Query []string
}

// Append appends to found the distinct, non-empty credentials in r. Some may be
// meant for another system; telling which is left to the caller.
//
// It copes with what clients and proxies do: a scheme in any letter case, extra
// spaces, quotes around the value, and repeated headers joined by commas.
func (e *Extractor) Append(found []string, r *http.Request) []string {
	if e.Bearer {
		for _, value := range r.Header["Authorization"] {
			found = appendList(found, value)
		}
	}
	for _, name := range e.Headers {
		for _, value := range r.Header[name] {
			found = appendList(found, value)
		}
	}
	if e.Basic {
		if user, password, ok := r.BasicAuth(); ok {
			found = appendDistinct(appendDistinct(found, user), password)
		}
	}
	if len(e.Query) > 0 && r.URL.RawQuery != "" {
		query := r.URL.Query()
		for _, name := range e.Query {
			for _, value := range query[name] {
				found = appendDistinct(found, value)
			}
		}
	}
	return found
}

// appendList appends the credentials in one value of a header.
func appendList(found []string, list string) []string {
	for more := true; more; {
		var item string
		item, list, more = strings.Cut(list, ",")
		if credential, ok := withoutScheme(trimSpace(item)); ok {
			found = appendDistinct(found, credential)
		}
	}
	return found
}

// withoutScheme returns the credential in an item of a header. It reports false
// if the item belongs to another scheme.
func withoutScheme(item string) (credential string, ok bool) {
	for _, scheme := range [...]string{"Bearer", "Token"} {
		n := len(scheme)
		isWord := len(item) == n || (len(item) > n && isSpace(item[n]))
		if isWord && (item[:n] == scheme || strings.EqualFold(item[:n], scheme)) {
			return item[n:], true
		}
	}
	otherScheme := strings.IndexByte(item, ' ') >= 0
	parameter := strings.Contains(item, `="`)
	return item, !otherScheme && !parameter
}

func appendDistinct(found []string, credential string) []string {
	credential = trimSpace(credential)
	if n := len(credential); n >= 2 && credential[0] == '"' && credential[n-1] == '"' {
		credential = credential[1 : n-1]
	}
	if credential == "" || len(found) >= MaxCredentials {
		return found
	}
	for _, other := range found {
		if other == credential {
			return found
		}
	}
	return append(found, credential)
}

func isSpace(c byte) bool { return c == ' ' || c == '\t' }

func trimSpace(s string) string {
	for s != "" && isSpace(s[0]) {
		s = s[1:]
	}
	for s != "" && isSpace(s[len(s)-1]) {
		s = s[:len(s)-1]
	}
	return s
}
