package routing

import (
	"errors"
	"net/url"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

// checkMethod refuses "post", which some servers take for POST.
func checkMethod(method string) error {
	if strings.ContainsFunc(method, unicode.IsLower) {
		return errors.New("the method must be in capital letters")
	}
	return nil
}

// foldPath returns an escaped path as the most lenient server would read it. It
// fails if servers could even disagree about where its segments are.
func foldPath(escaped string) (string, error) {
	if !strings.HasPrefix(escaped, "/") {
		return "", errors.New("the path must begin with a slash")
	}
	decoded, err := url.PathUnescape(escaped)
	if err != nil || !utf8.ValidString(decoded) {
		return "", errors.New("the path has a malformed escape, or is not UTF-8")
	}
	folded := fold(decoded)
	switch {
	case strings.Count(folded, "/") != strings.Count(escaped, "/"):
		return "", errors.New("the path has an escaped slash")
	case strings.Contains(folded, "//"):
		return "", errors.New("the path has two slashes in a row")
	case strings.ContainsAny(folded, `\;`) || strings.Contains(escaped, "#"):
		return "", errors.New(`the path has a backslash, a semicolon or a "#"`)
	case strings.ContainsFunc(folded, unicode.IsControl):
		return "", errors.New("the path has a control character")
	case hasEscape(folded):
		return "", errors.New("the path is escaped twice")
	}
	for part := range strings.SplitSeq(folded, "/") {
		if part != "" && strings.TrimFunc(part, isPadding) == "" {
			return "", errors.New("the path has a segment of only dots or spaces")
		}
	}
	return folded, nil
}

// fold removes the differences of letter case and of Unicode form. Going through
// capitals also catches letters such as the dotless i.
func fold(s string) string {
	if strings.ContainsFunc(s, func(r rune) bool { return r >= utf8.RuneSelf }) {
		s = strings.ToUpper(norm.NFKC.String(s))
	}
	return strings.ToLower(s)
}

func hasEscape(folded string) bool {
	const digits = "0123456789abcdef"
	for i := range len(folded) - 2 {
		if folded[i] == '%' && strings.Trim(folded[i+1:i+3], digits) == "" {
			return true
		}
	}
	return false
}

// isPadding reports whether some servers trim r from a segment.
func isPadding(r rune) bool { return r == '.' || unicode.IsSpace(r) }

// passesFor reports whether a server could take a segment for a literal one. The
// last may also have a format such as ".json", or what becomes a query once decoded.
func passesFor(part, literal string, last bool) bool {
	extra, ok := strings.CutPrefix(strings.TrimLeftFunc(part, unicode.IsSpace), literal)
	if !ok {
		return false
	}
	if strings.TrimFunc(extra, isPadding) == "" {
		return true
	}
	return last && strings.ContainsAny(extra[:1], ".?#")
}
