// Package routing finds the route of a request that another server is going to
// route again.
//
// Servers disagree about what a path means. One ignores letter case, another a
// final slash or ".json", and a third decodes twice. So a path gets a route only if
// none of those readings would lead to a more specific one.
package routing

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// ErrNoRoute is the error of Find for a request that no pattern covers.
var ErrNoRoute = errors.New("no route covers this method and path")

var errResembles = errors.New("the path is another spelling of a route's path")

// Table holds patterns in the syntax of [http.ServeMux], each with a value. The zero
// Table is empty. Find is safe for concurrent use once all are added.
type Table[V any] struct {
	mux    http.ServeMux // only checks the patterns
	routes []route[V]    // the most specific first
}

type route[V any] struct {
	pattern
	value V
}

type pattern struct {
	method   string // empty for any
	segments []segment
	literals int  // how many of the segments are not wildcards
	slash    bool // a slash follows the segments
	subtree  bool // and anything may follow that
}

type segment struct {
	wildcard bool
	escaped  string // as a client writes it
	folded   string
}

// Add adds a pattern, unless it is malformed or conflicts with an earlier one.
func (t *Table[V]) Add(text string, value V) error {
	if err := t.register(text); err != nil {
		return err
	}
	p, err := parse(text)
	if err != nil {
		return err
	}
	t.routes = append(t.routes, route[V]{p, value})
	slices.SortStableFunc(t.routes, func(a, b route[V]) int {
		return cmp.Or(b.comparePath(&a.pattern), b.methodRank()-a.methodRank())
	})
	return nil
}

var sourceLocation = regexp.MustCompile(` \(registered at [^\n]*?:\d+\)`)

// register turns the mux's panic into an error.
func (t *Table[V]) register(text string) (err error) {
	defer func() {
		if fault := recover(); fault != nil {
			message := sourceLocation.ReplaceAllString(fmt.Sprint(fault), "")
			err = errors.New(strings.Join(strings.Fields(message), " "))
		}
	}()
	t.mux.Handle(text, http.NotFoundHandler())
	return nil
}

// parse reads a pattern that the mux has accepted.
func parse(text string) (p pattern, err error) {
	path := text
	if space := strings.IndexAny(text, " \t"); space >= 0 {
		p.method = text[:space]
		path = strings.TrimLeft(text[space:], " \t")
	}
	if err := checkMethod(p.method); err != nil {
		return p, err
	}
	if _, err := foldPath(path); err != nil {
		return p, err
	}
	for part := range strings.SplitSeq(path[1:], "/") {
		switch {
		case part == "" || strings.HasSuffix(part, "...}"):
			p.slash = true
			p.subtree = true
		case part == "{$}":
			p.slash = true
		case strings.HasPrefix(part, "{"):
			p.segments = append(p.segments, segment{wildcard: true})
		default:
			literal, _ := url.PathUnescape(part) // foldPath has tried it
			p.addLiteral(literal)
		}
	}
	return p, nil
}

func (p *pattern) addLiteral(literal string) {
	escaped := (&url.URL{Path: "/" + literal}).EscapedPath()[1:]
	p.segments = append(p.segments, segment{escaped: escaped, folded: fold(literal)})
	p.literals++
}

// comparePath is positive if p's path is more specific than other's. It has a meaning
// only for patterns that can match the same path.
func (p *pattern) comparePath(other *pattern) int {
	switch {
	case p.subtree && !other.subtree:
		return -1
	case other.subtree && !p.subtree:
		return 1
	}
	return cmp.Or(len(p.segments)-len(other.segments), p.literals-other.literals)
}

func (p *pattern) methodRank() int {
	switch p.method {
	case "":
		return 0
	case http.MethodGet: // which covers HEAD
		return 1
	default:
		return 2
	}
}

func (p *pattern) takes(method string) bool {
	return p.method == "" || p.method == method || (p.method == http.MethodGet && method == http.MethodHead)
}

// matches reports whether the pattern covers a path exactly as it was written.
func (p *pattern) matches(escaped string) bool {
	rest := escaped
	for _, s := range p.segments {
		if rest == "" {
			return false
		}
		var part string
		part, rest = nextSegment(rest)
		if (s.wildcard && part == "") || (!s.wildcard && part != s.escaped) {
			return false
		}
	}
	if !p.slash {
		return rest == ""
	}
	return rest == "/" || (p.subtree && rest != "")
}

// resembles reports whether a lenient server could take a path for the pattern's.
func (p *pattern) resembles(folded string) bool {
	rest := strings.TrimSuffix(folded, "/")
	for _, s := range p.segments {
		if rest == "" {
			return false
		}
		var part string
		part, rest = nextSegment(rest)
		if !s.wildcard && !passesFor(part, s.folded, rest == "") {
			return false
		}
	}
	return p.subtree || rest == ""
}

// nextSegment splits a path that begins with a slash before its second one.
func nextSegment(path string) (part, rest string) {
	if end := strings.IndexByte(path[1:], '/'); end >= 0 {
		return path[1 : end+1], path[end+1:]
	}
	return path[1:], ""
}

// Find returns the value of the most specific pattern that covers a request. Any
// error but [ErrNoRoute] says why servers could disagree about it.
func (t *Table[V]) Find(method string, target *url.URL) (value V, err error) {
	if err := checkMethod(method); err != nil {
		return value, err
	}
	// EscapedPath alone would tidy up a path that has a character out of place.
	escaped := cmp.Or(target.RawPath, target.EscapedPath())
	folded, err := foldPath(escaped)
	if err != nil {
		return value, err
	}
	at := slices.IndexFunc(t.routes, func(r route[V]) bool { return r.takes(method) && r.matches(escaped) })
	if at < 0 {
		return value, ErrNoRoute
	}
	found := &t.routes[at]
	for i := range t.routes[:at] {
		rival := &t.routes[i]
		if rival.takes(method) && rival.comparePath(&found.pattern) > 0 && rival.resembles(folded) {
			return value, errResembles
		}
	}
	return found.value, nil
}
