package openaiproxy

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"
)

// These bound the memory that the decoder needs to know its place.
const (
	maxDepth     = 128
	maxNameBytes = 1024
)

var (
	errTooDeep  = fmt.Errorf("it is nested more than %d levels deep", maxDepth)
	errLongName = fmt.Errorf("it has a name of more than %d bytes", maxNameBytes)
	errTrailing = errors.New("more follows its first value")
)

// scanner walks JSON without building values. After its first error, every method
// returns a zero value, so a caller checks err once, at the end.
//
//	for s.enter(); s.more(); {
//		name := s.name()
//		// Read exactly one value.
//	}
type scanner struct {
	decoder jsontext.Decoder
	err     error
}

// reset scans a *bytes.Buffer in place, and what it returns then stays valid. From
// any other source, that lasts only until the next call.
//
// The decoder's own check for repeated names is off, because it can take ten times
// an object's size in memory.
func (s *scanner) reset(source io.Reader, strictUTF8 bool) {
	s.decoder.Reset(source, jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(!strictUTF8))
	s.err = nil
}

func (s *scanner) fail(err error) {
	if s.err == nil {
		s.err = err
	}
}

// peek returns the kind of the next token.
func (s *scanner) peek() jsontext.Kind {
	if s.err != nil {
		return jsontext.KindInvalid
	}
	kind := s.decoder.PeekKind()
	if kind == jsontext.KindInvalid {
		_, s.err = s.decoder.ReadToken()
	}
	return kind
}

// enter reads the start of an object or an array.
func (s *scanner) enter() {
	if s.decoder.StackDepth() == maxDepth {
		s.fail(errTooDeep)
	}
	if s.err == nil {
		_, s.err = s.decoder.ReadToken()
	}
}

// more reports whether the object or array goes on. If not, it reads its end.
func (s *scanner) more() bool {
	if kind := s.peek(); kind == jsontext.KindEndObject || kind == jsontext.KindEndArray {
		_, s.err = s.decoder.ReadToken()
		return false
	}
	return s.err == nil
}

// end checks that nothing but space is left.
func (s *scanner) end() {
	if s.err != nil {
		return
	}
	switch _, err := s.decoder.ReadToken(); {
	case err == nil:
		s.err = errTrailing
	case !errors.Is(err, io.EOF):
		s.err = err
	}
}

// literal reads a string, number, boolean or null, as it is spelled.
func (s *scanner) literal() (value []byte) {
	if s.err == nil {
		value, s.err = s.decoder.ReadValue()
	}
	return value
}

// spelling reads a member's name, without resolving its escapes.
func (s *scanner) spelling() []byte {
	name := s.word()
	if len(name) > maxNameBytes {
		s.fail(errLongName)
		return nil
	}
	return name
}

// name reads a member's name.
func (s *scanner) name() []byte {
	name := s.spelling()
	if bytes.IndexByte(name, '\\') >= 0 {
		name, _ = jsontext.AppendUnquote(nil, `"`+string(name)+`"`) // it replaces invalid UTF-8
	}
	return name
}

// word reads a string without resolving its escapes. It skips any other value, and
// returns nil.
func (s *scanner) word() []byte {
	if s.peek() != jsontext.KindString {
		s.skip()
		return nil
	}
	quoted := s.literal()
	if s.err != nil {
		return nil
	}
	return quoted[1 : len(quoted)-1]
}

// skip reads any value, and returns about how many bytes it has when it is written
// out for a model: names and punctuation count, and spaces and escapes do not.
func (s *scanner) skip() (size int64) {
	switch kind := s.peek(); kind {
	case jsontext.KindString:
		return unescapedSize(s.word())
	case jsontext.KindBeginObject, jsontext.KindBeginArray:
		for s.enter(); s.more(); {
			if kind == jsontext.KindBeginObject {
				size += unescapedSize(s.spelling()) + 1
			}
			size += s.skip() + 1
		}
		return size
	default:
		return int64(len(s.literal()))
	}
}

// unescapedSize returns the bytes of UTF-8 in the inside of a valid JSON string.
func unescapedSize(text []byte) (size int64) {
	for {
		plain, escape, found := bytes.Cut(text, []byte(`\`))
		size += int64(len(plain))
		switch {
		case !found:
			return size
		case escape[0] != 'u':
			size++
			text = escape[1:]
		default:
			code, _ := strconv.ParseUint(string(escape[1:5]), 16, 16) // the decoder has checked it
			if utf16.IsSurrogate(rune(code)) {
				size += utf8.UTFMax / 2
			} else {
				size += int64(utf8.RuneLen(rune(code)))
			}
			text = escape[5:]
		}
	}
}
