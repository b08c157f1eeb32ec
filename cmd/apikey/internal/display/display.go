// Package display writes for a terminal. Nothing that passes through it can
// move the cursor, change colours or reorder the text around it.
package display

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/term"
	"golang.org/x/text/runes"
	"golang.org/x/text/transform"
	"golang.org/x/text/width"
)

// active reports whether a terminal would obey r rather than show it.
func active(r rune) bool {
	return unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}

// Text returns s on one line, with control characters spelt as Go spells them.
func Text(s string) string {
	var out strings.Builder
	for _, r := range s {
		if active(r) {
			out.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		} else {
			out.WriteRune(r)
		}
	}
	return out.String()
}

// Filter returns a writer that replaces control characters, other than line
// feeds, on their way to w. Close writes the last of it.
func Filter(w io.Writer) io.WriteCloser {
	return transform.NewWriter(w, runes.Map(func(r rune) rune {
		if active(r) && r != '\n' {
			return unicode.ReplacementChar
		}
		return r
	}))
}

// JSON writes v as an indented document.
func JSON[T any](w io.Writer, v T) error {
	var encoded, out bytes.Buffer
	encoder := json.NewEncoder(&encoded)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(v); err != nil {
		return err
	}
	// The encoder escapes only what JSON demands, which leaves out C1 controls.
	for _, r := range encoded.String() {
		if active(r) && r != '\n' {
			fmt.Fprintf(&out, `\u%04x`, r)
		} else {
			out.WriteRune(r)
		}
	}
	_, err := out.WriteTo(w)
	return err
}

// Table is rows of text, to be written in aligned columns.
type Table struct {
	rows   [][]string
	widths []int
}

// NewTable returns a table whose first row is header.
func NewTable(header ...string) *Table {
	t := new(Table)
	t.Row(header...)
	return t
}

// Row adds a row. An empty cell shows as a dash.
func (t *Table) Row(cells ...string) {
	row := make([]string, len(cells))
	for i, cell := range cells {
		if row[i] = Text(cell); cell == "" {
			row[i] = "-"
		}
		if i == len(t.widths) {
			t.widths = append(t.widths, 0)
		}
		t.widths[i] = max(t.widths[i], columns(row[i]))
	}
	t.rows = append(t.rows, row)
}

// Field adds a row of a name and its value, unless the value is empty.
func (t *Table) Field(name, value string) {
	if value != "" {
		t.Row(name, value)
	}
}

// Tables writes tables with a blank line between them. It leaves out those
// that have only one row, which is their header.
func Tables(w io.Writer, tables ...*Table) error {
	var out bytes.Buffer
	for _, t := range tables {
		if len(t.rows) < 2 {
			continue
		}
		if out.Len() > 0 {
			out.WriteByte('\n')
		}
		for _, row := range t.rows {
			last := len(row) - 1
			for i, cell := range row[:last] {
				out.WriteString(cell + strings.Repeat(" ", t.widths[i]-columns(cell)+2))
			}
			out.WriteString(row[last] + "\n")
		}
	}
	_, err := out.WriteTo(w)
	return err
}

// columns returns how wide s is on a terminal, which text/tabwriter gets wrong
// for East Asian scripts and combining accents.
func columns(s string) (n int) {
	for _, r := range s {
		switch kind := width.LookupRune(r).Kind(); {
		case unicode.In(r, unicode.Mn, unicode.Me, unicode.Cf):
		case kind == width.EastAsianWide, kind == width.EastAsianFullwidth:
			n += 2
		default:
			n++
		}
	}
	return n
}

// Terminal returns the descriptor of a stream, if that is a terminal.
func Terminal[Stream any](stream Stream) (fd int, ok bool) {
	file, ok := any(stream).(*os.File)
	if !ok {
		return 0, false
	}
	fd = int(file.Fd())
	return fd, term.IsTerminal(fd)
}
