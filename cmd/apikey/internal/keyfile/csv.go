package keyfile

import (
	"bufio"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

const (
	maxHeaderLine  = 50
	maxHeaderBytes = 16 << 10
)

// header is the line that names the columns.
type header struct {
	line      int
	end       int // the offset of the next line
	delimiter rune
	cells     []string
}

// findHeader picks the line and the delimiter that name the most fields, a
// secret or a hash among them. A title that happens to be such a name loses.
func (p *parser) findHeader(text string) (best header, found bool) {
	var most, number, end int
	for line := range strings.Lines(text) {
		number++
		end += len(line)
		if number > maxHeaderLine {
			break
		}
		if len(line) > maxHeaderBytes {
			continue
		}
		for _, delimiter := range ",;\t|" {
			cells := readLoosely(line, delimiter)
			named := p.file.names.layoutOf(cells)
			if n := named.countFields(); n > most && named.holdsKeys() {
				best = header{number, end, delimiter, cells}
				most = n
			}
		}
	}
	return best, most > 0
}

func newCSVReader(in io.Reader, delimiter rune) *csv.Reader {
	r := csv.NewReader(in)
	r.Comma = delimiter
	r.FieldsPerRecord = -1
	r.TrimLeadingSpace = delimiter != '\t' // which would swallow empty cells
	return r
}

// readLoosely allows stray quotes. It is only for one line at a time, since an
// open quote would take in the rows that follow.
func readLoosely(line string, delimiter rune) []string {
	r := newCSVReader(strings.NewReader(line), delimiter)
	r.LazyQuotes = true
	cells, _ := r.Read() // With these settings it fails only on an empty line.
	return cells
}

func (p *parser) readCSV(head header) error {
	p.survey.syntax = "CSV"
	columns := p.file.names.layoutOf(head.cells)
	if columns.err != nil {
		return fmt.Errorf("line %d: %w", head.line, columns.err)
	}
	buffer := bufio.NewReader(nil) // shared by the readers of all rows
	for size := head.end; ; {
		if err := p.in.advance(size); err != nil || p.in.text == "" {
			return err
		}
		line, err := p.in.firstLine()
		if err != nil {
			return err
		}
		size = len(line)
		if strings.Trim(line, " \n"+string(head.delimiter)) == "" {
			continue // without making a cell for each delimiter
		}

		// Each row has its own reader, which cannot see much past the limit.
		buffer.Reset(strings.NewReader(p.in.head()))
		r := newCSVReader(buffer, head.delimiter)
		cells, err := r.Read()
		size = int(r.InputOffset())
		if size > maxRowBytes {
			return fmt.Errorf("line %d has a quote that is not closed within %d MiB", p.in.line, maxRowBytes>>20)
		}
		raw := p.in.text[:size]
		if bad, ok := errors.AsType[*csv.ParseError](err); ok {
			cells, err = salvage(raw, p.in.line, bad, head)
		}

		row := Row{Err: err}
		if err == nil {
			if head.isFiller(cells) {
				continue
			}
			row.Err = head.checkWidth(cells, raw)
		}
		if row.Err == nil {
			row = p.rowOf(record{columns, cellsOf(cells)})
		}
		row.Line = p.in.line
		row.Size = size
		if err := p.emit(row); err != nil {
			return err
		}
	}
}

// isFiller reports whether a row holds no key: it is blank, a remark, or the
// header again where files were joined.
func (h header) isFiller(cells []string) bool {
	if isBlank(cells) || slices.Equal(cells, h.cells) {
		return true
	}
	return len(h.cells) > 1 && isBlank(cells[1:]) && remark.MatchString(cells[0])
}

// checkWidth allows a row to leave out empty cells at its end, or to add some.
func (h header) checkWidth(cells []string, raw string) error {
	switch width := len(h.cells); {
	case len(cells) > width && !isBlank(cells[width:]):
		return fmt.Errorf("has %d cells under a header of %d; put quotes around a value that holds %q", len(cells), width, h.delimiter)
	case len(cells) < width && !strings.HasSuffix(raw, "\n"):
		return fmt.Errorf("has %d cells under a header of %d, and no line end; the file seems to be cut short", len(cells), width)
	}
	return nil
}

// salvage reads a row whose only fault is a quote inside a cell without quotes.
func salvage(raw string, line int, bad *csv.ParseError, head header) ([]string, error) {
	if bad.Line > bad.StartLine {
		return nil, fmt.Errorf("has a quote that is not closed, so nothing up to line %d could be read", line+bad.Line-1)
	}
	if errors.Is(bad.Err, csv.ErrBareQuote) {
		if cells := readLoosely(raw, head.delimiter); len(cells) == len(head.cells) {
			return cells, nil
		}
	}
	return nil, fmt.Errorf(`has a stray quote near character %d; inside quotes, write a quote as ""`, bad.Column)
}

func isBlank(cells []string) bool {
	return !slices.ContainsFunc(cells, func(s string) bool { return trim(s) != "" })
}

// cellsOf undoes how databases write a null, and how a formula keeps a
// spreadsheet from taking text for a number.
func cellsOf(texts []string) []cell {
	cells := make([]cell, len(texts))
	for i, text := range texts {
		switch text = trim(text); {
		case text == "NULL", text == "null", text == `\N`:
			text = ""
		case len(text) > 2 && strings.HasPrefix(text, `="`) && strings.HasSuffix(text, `"`):
			text = text[2 : len(text)-1]
		}
		cells[i].text = text
	}
	return cells
}
