package keyfile

import (
	"fmt"
	"regexp"
	"strings"
)

var (
	quoted = regexp.MustCompile(`"(?:[^"\\]|\\.)*"`)
	token  = regexp.MustCompile(`[A-Za-z0-9_+=-]{16,}`)
)

// Redact hides what might be a secret among the quoted values of a message. A
// cell in the wrong column can be one, in a form that nothing here knows.
func Redact(message string) string {
	return quoted.ReplaceAllStringFunc(message, func(value string) string {
		return token.ReplaceAllStringFunc(value, func(word string) string {
			if !strings.ContainsAny(word, "0123456789") {
				return word
			}
			return word[:4] + "…"
		})
	})
}

// quote makes a value of the file fit for a message.
func quote(s string) string { return Redact(fmt.Sprintf("%.60q", s)) }
