package keyfile

import (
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

type header struct {
	line      int
	end       int // the offset of the next line
	delimiter rune
	cells     []string
}

// findHeader picks the line and the delimiter that name the most fields, a
// secret or a hash among them. A title that happens to be such a name loses.
func (p *parser) findHeader(text string) (best header, found bool) {
	most, number, end := 0, 0, 0
	for line := range strings.Lines(text) {
		if number, end = number+1, end+len(line); number > maxHeaderLine {
			break
		}
		if len(line) > maxHeaderBytes {
			continue
		}
		for _, delimiter := range ",;\t|" {
			cells := readLoosely(line, delimiter)
			fields := map[field]bool{}
			for _, name := range cells {
				if f := p.names.field(name); f != unknown {
					fields[f] = true
				}
			}
			if len(fields) > most && (fields[secret] || fields[sha256]) {
				best, most = header{number, end, delimiter, cells}, len(fields)
			}
		}
	}
	return best, most > 0
}

func newCSVReader(text string, delimiter rune) *csv.Reader {
	r := csv.NewReader(strings.NewReader(text))
	r.Comma, r.FieldsPerRecord = delimiter, -1
	r.TrimLeadingSpace = delimiter != '\t' // which would swallow empty cells
	return r
}

// readLoosely allows stray quotes. It is only for one line at a time, since an
// open quote would take in the rows that follow.
func readLoosely(line string, delimiter rune) []string {
	r := newCSVReader(line, delimiter)
	r.LazyQuotes = true
	cells, _ := r.Read() // With these settings it fails only on an empty line.
	return cells
}

func (p *parser) readCSV(text string, head header) error {
	fields, err := p.names.fields(head.cells)
	if err != nil {
		return fmt.Errorf("line %d: %w", head.line, err)
	}
	body := text[head.end:]
	r := newCSVReader(body, head.delimiter)
	for {
		start := r.InputOffset()
		cells, err := r.Read()
		if errors.Is(err, io.EOF) {
			return nil
		}
		raw := body[start:r.InputOffset()]
		var line int
		if bad, ok := errors.AsType[*csv.ParseError](err); ok {
			line = head.line + bad.StartLine
			cells, err = salvage(raw, bad, head)
		} else {
			line, _ = r.FieldPos(0)
			line += head.line
		}

		row := Row{Err: err}
		switch {
		case err != nil:
		case isBlank(cells), slices.Equal(cells, head.cells): // The header recurs where files were joined.
			continue
		case len(fields) > 1 && isBlank(cells[1:]) && remark.MatchString(cells[0]):
			continue
		case len(cells) > len(fields) && !isBlank(cells[len(fields):]):
			row.Err = fmt.Errorf("has %d cells under a header of %d; put quotes around a value that holds %q", len(cells), len(fields), head.delimiter)
		case len(cells) < len(fields) && !strings.HasSuffix(raw, "\n"):
			row.Err = fmt.Errorf("has %d cells under a header of %d, and no line end; the file seems to be cut short", len(cells), len(fields))
		default:
			row = p.rowOf(head.cells, fields, cellsOf(cells))
		}
		row.Line = line
		if err := p.add(row); err != nil {
			return err
		}
	}
}

// salvage reads a row whose only fault is a quote inside a cell without quotes.
func salvage(raw string, bad *csv.ParseError, head header) ([]string, error) {
	if bad.Line > bad.StartLine {
		return nil, fmt.Errorf("has a quote that is not closed, so nothing up to line %d could be read", head.line+bad.Line)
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
