// Package keyfile reads the keys of another system from CSV or JSON Lines, as
// people, spreadsheets and databases save them.
//
// Whatever could mean two things is refused, and so is a column that it does
// not know, since dropping one could make a key last longer or reach further.
package keyfile

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/dates"
)

// The bounds on a file, which is held in memory.
const (
	MaxBytes = 100 << 20
	MaxRows  = 500_000
)

// Options holds what a file cannot say of itself.
type Options struct {
	// Encoding is a name such as "windows-1252". A byte-order mark overrides it.
	Encoding string

	Dates dates.Reader

	// Rename maps the file's names of columns to the names of fields.
	Rename map[string]string

	// Ignore names columns to leave out.
	Ignore []string
}

// Row is one key of a file.
type Row struct {
	Line int // on which it starts, from 1
	Key  apikey.ImportRow

	// Inactive says that the old system had revoked or disabled the key.
	Inactive bool

	// Err says why the row cannot be read. Key is then incomplete.
	Err error
}

// Read returns the rows of a file, in order. A bad row has an Err, and does not
// stop the others; an error means that the file as a whole cannot be read.
func Read(r io.Reader, opts Options) ([]Row, error) {
	names, err := newNames(opts)
	if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(io.LimitReader(r, MaxBytes+1))
	if err != nil {
		return nil, err
	}
	if len(data) > MaxBytes {
		return nil, fmt.Errorf("the file is larger than %d MiB; split it", MaxBytes>>20)
	}
	text, err := decode(data, opts.Encoding)
	if err != nil {
		return nil, err
	}

	p := &parser{names: names, dates: opts.Dates}
	switch head, found := p.findHeader(text); {
	case trim(text) == "":
		err = errors.New("the file is empty")
	case startsJSON.MatchString(text), !found && holdsJSON.MatchString(text):
		err = p.readJSON(text)
	case found:
		err = p.readCSV(text, head)
	default:
		err = fmt.Errorf(`none of the first %d lines is a header with a column "secret" or "sha256"; add one, or use --column NAME=secret`, maxHeaderLine)
	}
	if err != nil {
		return nil, err
	}
	return p.rows, nil
}

var (
	startsJSON = regexp.MustCompile(`^\s*(\{\s*"|\[\s*[{\]])`)
	holdsJSON  = regexp.MustCompile(`(?m)^\s*\{`)

	// remark is a comment, or the fence around text that was pasted from Markdown.
	remark = regexp.MustCompile("^(#|//|```).*")
)

type parser struct {
	names names
	dates dates.Reader
	rows  []Row
}

func (p *parser) add(row Row) error {
	if len(p.rows) == MaxRows {
		return fmt.Errorf("the file has more than %d rows; split it", MaxRows)
	}
	p.rows = append(p.rows, row)
	return nil
}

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
