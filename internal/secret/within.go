package secret

import (
	"cmp"
	"slices"
	"strings"
	"unicode"
)

// maxWithin bounds the look-ups that one pasted text can cause.
const maxWithin = 20

// Within returns the parts of a pasted text that could be a secret, the longest first.
// The text may be a header, a line of a configuration file or a whole command.
func Within(text string) []string {
	var parts []string
	// An imported secret may itself hold the signs that surround others, so the text
	// is split at more and more of them.
	for _, signs := range []string{"", "\"'`“”‘’,;", "\"'`“”‘’,;=:&?@/\\()<>[]{}."} {
		words := strings.FieldsFunc(text, func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(signs, r) })
		for _, word := range words {
			parts = append(parts, word)
			if _, value, _ := strings.Cut(word, "="); value != "" {
				parts = append(parts, value)
			}
		}
	}
	slices.SortFunc(parts, func(a, b string) int { return cmp.Or(cmp.Compare(len(b), len(a)), strings.Compare(a, b)) })
	parts = slices.Compact(parts)
	return parts[:min(len(parts), maxWithin)]
}
