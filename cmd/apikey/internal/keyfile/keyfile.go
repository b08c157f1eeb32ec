// Package keyfile reads the keys of another system from CSV or JSON, as people,
// spreadsheets and databases save them.
//
// Whatever could mean two things is refused, and so is a column that it does
// not know, since dropping one could make a key last longer or reach further.
// Where a key may still gain something, its row has a warning: see widening.go.
//
// A file is read twice, and never held whole unless it is a pipe. The first pass
// finds the faults that rule out the file before any key is imported, and settles
// what only all the rows together can tell. The second yields the rows.
package keyfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"regexp"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/dates"
)

// The limits on a file. docs/import.md states them.
const (
	maxRowBytes   = 1 << 20   // a row of CSV, or a JSON object
	maxFieldBytes = 64 << 10  // a value that is kept whole
	maxDepth      = 100       // of arrays and objects in a value
	maxPipeBytes  = 100 << 20 // input that cannot be read twice, and so is held in memory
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

	// Prefixes are the service's imported prefixes. Where an export shows how
	// its hashed secrets begin, they are checked against it.
	Prefixes []string

	// Now is when a key's remaining time to live is counted from.
	Now time.Time
}

// Row is one key of a file.
type Row struct {
	Line int // on which it starts, from 1
	Size int // in bytes
	Key  apikey.ImportRow

	// Inactive says that the old system had revoked or disabled the key.
	Inactive bool

	// Repairs names the cosmetic fields that could not be read and were left out.
	Repairs []string

	// Warnings say how the key may do more here than it could in the old system.
	Warnings []string

	// Err says why the row cannot be read. Key is then incomplete.
	Err error
}

// File is a file that has been checked as a whole.
type File struct {
	// Format names the system that exported it, or else its syntax.
	Format string

	// Len is the number of rows, good and bad.
	Len int

	// Warnings are for the person who imports it.
	Warnings []string

	rewind  func() (io.Reader, error)
	opts    Options
	names   names
	settled settled
	stopped stoppedKeys
}

// Open makes the first pass over r. An error means that the file as a whole
// cannot be read. The File goes on using r.
func Open(r io.Reader, opts Options) (*File, error) {
	names, err := newNames(opts)
	if err != nil {
		return nil, err
	}
	f := &File{opts: opts, names: names, stopped: stoppedKeys{}}
	r, f.rewind = rewindable(r)

	p := &parser{file: f, dates: opts.Dates}
	p.emit = func(row Row) error {
		f.Len++
		f.stopped.note(&row)
		return nil
	}
	if err := p.read(r); err != nil {
		return nil, err
	}
	if model := p.survey.otherModel; f.Len == 0 && model != "" {
		return nil, fmt.Errorf("the dump has none of Django REST framework's tokens, only other models such as %s, which are not read; "+
			"export such a table as CSV, and name its columns with --column", quote(model))
	}
	f.Format = p.survey.formatName()
	f.settled = p.survey.settle()
	f.Warnings = p.survey.warnings
	return f, nil
}

// errStopped ends a pass whose caller wants no more rows.
var errStopped = errors.New("stopped")

// Rows yields the rows in order. A bad row has an Err, and does not stop the
// others. An error comes last, and means that reading failed or the file changed.
func (f *File) Rows() iter.Seq2[Row, error] {
	return func(yield func(Row, error) bool) {
		p := &parser{file: f, dates: f.opts.Dates}
		if p.dates.Order == "" {
			p.dates.Order = f.settled.dateOrder
		}
		p.emit = func(row Row) error {
			f.stopped.check(&row)
			if !yield(row, nil) {
				return errStopped
			}
			return nil
		}
		r, err := f.rewind()
		if err == nil {
			err = p.read(r)
		}
		if err != nil && !errors.Is(err, errStopped) {
			yield(Row{}, err)
		}
	}
}

// rewindable returns r for the first pass, and a way to read it again.
func rewindable(r io.Reader) (first io.Reader, rewind func() (io.Reader, error)) {
	if seeker, ok := r.(io.Seeker); ok {
		if start, err := seeker.Seek(0, io.SeekCurrent); err == nil {
			return r, func() (io.Reader, error) {
				_, err := seeker.Seek(start, io.SeekStart)
				return r, err
			}
		}
	}
	kept := new(pipeCopy)
	return io.TeeReader(r, kept), kept.reader
}

// pipeCopy keeps what came through a pipe. It is in memory, because a temporary
// file would put secrets on disk, and in pieces, so that growing copies nothing.
type pipeCopy struct {
	pieces [][]byte
	size   int
}

func (c *pipeCopy) Write(data []byte) (int, error) {
	c.size += len(data)
	if c.size > maxPipeBytes {
		return 0, fmt.Errorf("a pipe may carry at most %d MiB; save it as a file, which may have any size", maxPipeBytes>>20)
	}
	c.pieces = append(c.pieces, bytes.Clone(data))
	return len(data), nil
}

func (c *pipeCopy) reader() (io.Reader, error) {
	readers := make([]io.Reader, len(c.pieces))
	for i, piece := range c.pieces {
		readers[i] = bytes.NewReader(piece)
	}
	return io.MultiReader(readers...), nil
}

// parser is one pass over a file.
type parser struct {
	file   *File
	dates  dates.Reader
	in     *window
	emit   func(Row) error
	survey survey
}

var (
	startsJSON = regexp.MustCompile(`^\s*(\{\s*"|\[\s*[{\]])`)
	holdsJSON  = regexp.MustCompile(`(?m)^\s*\{`)

	// remark is a comment, or the fence around text that was pasted from Markdown.
	remark = regexp.MustCompile("^(#|//|```).*")
)

func (p *parser) read(r io.Reader) error {
	var err error
	p.in, err = newWindow(r, p.file.opts.Encoding)
	if err != nil {
		return err
	}
	start := p.in.text
	if startsJSON.MatchString(start) {
		return p.readJSON()
	}
	if head, found := p.findHeader(start); found {
		return p.readCSV(head)
	}
	if holdsJSON.MatchString(start) {
		return p.readJSON()
	}
	if _, err := p.in.firstLine(); err != nil {
		return err
	}
	if p.in.ended && trim(start) == "" {
		return errors.New("the file is empty")
	}
	return fmt.Errorf(`none of the first %d lines is a header with a column "secret" or "sha256"; add one, or use --column NAME=secret`, maxHeaderLine)
}
