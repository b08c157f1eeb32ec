package keyfile

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"unicode"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
	utf "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/unicode/norm"
)

// charsetOf picks the encoding by a file's first four bytes, and failing that by name.
func charsetOf(data []byte, name string) (encoding.Encoding, error) {
	starts := func(mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }
	switch {
	case starts("PK\x03\x04"), starts("\xd0\xcf\x11\xe0"):
		return nil, errors.New("this is a workbook or an archive; save the sheet as CSV")
	case starts("\x1f\x8b"):
		return nil, errors.New("the file is compressed; unpack it first")
	case starts("\xef\xbb\xbf"):
		return utf.UTF8, nil
	case starts("\xff\xfe\x00\x00"), starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.UseBOM), nil
	case starts("\xff\xfe"), starts("\xfe\xff"):
		return utf.UTF16(utf.BigEndian, utf.UseBOM), nil
	case name != "":
		return charsetNamed(name)

	// Text has no NUL, but ASCII in UTF-16 has one in every other byte.
	case len(data) >= 4 && data[1] == 0 && data[3] == 0:
		return utf.UTF16(utf.LittleEndian, utf.IgnoreBOM), nil
	case len(data) >= 4 && data[0] == 0 && data[2] == 0:
		return utf.UTF16(utf.BigEndian, utf.IgnoreBOM), nil
	}
	return utf.UTF8, nil
}

func charsetNamed(name string) (encoding.Encoding, error) {
	if charset, err := htmlindex.Get(name); err == nil {
		return charset, nil
	}
	if charset, err := ianaindex.IANA.Encoding(name); err == nil && charset != nil {
		return charset, nil
	}
	return nil, fmt.Errorf("%q is not an encoding; try one such as windows-1252, macintosh or shift_jis", name)
}

// trim also removes the invisible characters that come with pasted text.
func trim(s string) string {
	return strings.TrimFunc(s, func(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) })
}

// Keyword returns one spelling for the ways in which people type a word: in any
// letter case, in full-width letters, or with a full stop after it.
func Keyword(s string) string {
	return strings.TrimSuffix(strings.ToLower(norm.NFKC.String(s)), ".")
}
