package keyfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	utf "golang.org/x/text/encoding/unicode"
)

// window is the part of a file that is being read: valid UTF-8, with every line
// ending in a line feed. Until the file has ended it holds more than maxRowBytes,
// so a row within that limit is always in it whole.
type window struct {
	text  string
	line  int  // on which text starts, from 1
	ended bool // text is all that is left

	source  io.Reader // gives UTF-8
	charset encoding.Encoding
	buffer  []byte // starts with the bytes that the last read held back
}

func newWindow(r io.Reader, charsetName string) (*window, error) {
	source := bufio.NewReader(r)
	start, err := source.Peek(4)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	charset, err := charsetOf(start, charsetName)
	if err != nil {
		return nil, err
	}
	w := &window{line: 1, source: source, charset: charset, buffer: make([]byte, 0, maxRowBytes)}
	if charset != utf.UTF8 {
		w.source = charset.NewDecoder().Reader(source)
	}
	return w, w.advance(0)
}

// advance drops the first n bytes, and reads on if that leaves too few.
func (w *window) advance(n int) error {
	w.line += strings.Count(w.text[:n], "\n")
	w.text = w.text[n:]
	for !w.ended && len(w.text) <= maxRowBytes {
		if err := w.readMore(); err != nil {
			return err
		}
	}
	return nil
}

// head returns enough of the text to hold a row, or to show that it is too long.
func (w *window) head() string { return w.text[:min(len(w.text), maxRowBytes+1)] }

// firstLine returns the text up to and including the next line feed.
func (w *window) firstLine() (string, error) {
	line := w.head()
	if end := strings.IndexByte(line, '\n'); end >= 0 {
		line = line[:end+1]
	}
	if len(line) > maxRowBytes {
		return "", fmt.Errorf("line %d is longer than %d MiB", w.line, maxRowBytes>>20)
	}
	return line, nil
}

// tidy also drops byte-order marks, which files that were joined have in the middle.
var tidy = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\uFEFF", "")

func (w *window) readMore() error {
	held := len(w.buffer)
	n, err := io.ReadFull(w.source, w.buffer[held:cap(w.buffer)])
	w.ended = errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
	if err != nil && !w.ended {
		return err
	}
	data := w.buffer[:held+n]
	ready := data
	if !w.ended {
		ready = data[:safeEnd(data)]
	}
	if bad := w.firstInvalid(ready); bad >= 0 {
		line := w.line + strings.Count(w.text+tidy.Replace(string(ready[:bad])), "\n")
		return fmt.Errorf("line %d is not valid %v; save the file as UTF-8, or name its encoding, as in --encoding windows-1252", line, w.charset)
	}
	w.text += tidy.Replace(string(ready))
	w.buffer = append(w.buffer[:0], data[len(ready):]...)
	if w.ended {
		w.text = strings.TrimRight(w.text, "\x1a\x00") // DOS tools add a ^Z.
	}
	return nil
}

// safeEnd returns where data can be cut without parting a character or a line end.
func safeEnd(data []byte) int {
	for i := len(data) - 1; i > len(data)-utf8.UTFMax; i-- {
		if utf8.RuneStart(data[i]) && !utf8.FullRune(data[i:]) {
			return i
		}
	}
	cr := []byte("\r")
	return len(bytes.TrimSuffix(bytes.TrimSuffix(data, cr), cr))
}

// firstInvalid returns the offset of the first fault of encoding, or -1.
func (w *window) firstInvalid(data []byte) int {
	if w.charset != utf.UTF8 {
		return bytes.IndexRune(data, utf8.RuneError) // which a decoder puts for what it cannot read
	}
	for i := 0; i < len(data); {
		r, size := utf8.DecodeRune(data[i:])
		if r == utf8.RuneError && size == 1 {
			return i
		}
		i += size
	}
	return -1
}
