package keyfile

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
)

// maxUnreadable bounds the work on a file in which every object runs on into
// the next.
const maxUnreadable = 1000

var errLongObject = fmt.Errorf("has an object that is longer than %d MiB", maxRowBytes>>20)

// jsonReader reads one object after another, so it takes JSON Lines, objects
// that are spread over lines, and an array of them.
type jsonReader struct {
	*parser
	last       *layout // of the last object, which the next is likely to share
	unreadable int
}

func (p *parser) readJSON() error {
	p.survey.syntax = "JSON"
	j := &jsonReader{parser: p}
	for {
		if err := j.skip(" \t\n\u00a0\x1e,[]"); err != nil || p.in.text == "" {
			return err
		}
		if err := j.readNext(); err != nil {
			return err
		}
	}
}

// skip passes over a run of the characters, however long.
func (j *jsonReader) skip(characters string) error {
	for {
		n := len(j.in.text) - len(strings.TrimLeft(j.in.text, characters))
		if err := j.in.advance(n); err != nil || n == 0 {
			return err
		}
	}
}

// readNext reads a remark, a row, or a wrapper with all of its rows.
func (j *jsonReader) readNext() error {
	if remark.MatchString(j.in.text[:min(len(j.in.text), len("```"))]) {
		return j.skipLine()
	}
	o, err := readObject(j.in.head())
	if isRow := err == nil && j.layoutOf(o).err == nil; !isRow {
		if list, found := j.findList(j.in.head()); found {
			return j.readWrapped(list)
		}
	}
	switch {
	case err == nil:
		return j.emitObject(o)
	case errors.Is(err, errLongObject):
		return fmt.Errorf("line %d %w", j.in.line, err)
	}

	j.unreadable++
	if j.unreadable > maxUnreadable {
		return fmt.Errorf("more than %d lines are not JSON; line %d %w", maxUnreadable, j.in.line, err)
	}
	if err := j.emit(Row{Line: j.in.line, Err: err}); err != nil {
		return err
	}
	for { // to the next line that starts an object
		if err := j.skipLine(); err != nil || j.in.text == "" {
			return err
		}
		if line, _, _ := strings.Cut(j.in.text, "\n"); strings.HasPrefix(trim(line), "{") {
			return nil
		}
	}
}

func (j *jsonReader) skipLine() error {
	line, err := j.in.firstLine()
	if err != nil {
		return err
	}
	return j.in.advance(len(line))
}

func (j *jsonReader) layoutOf(o object) *layout {
	if j.last == nil || !slices.Equal(j.last.columns, o.names) {
		j.last = j.file.names.layoutOf(o.names)
	}
	return j.last
}

// emitObject emits the row of the object that the window starts with, and moves past it.
func (j *jsonReader) emitObject(o object) error {
	size := o.size
	if model, isDjango := djangoModel(o); isDjango {
		var isKey bool
		if o, isKey = j.djangoRow(model, o); !isKey {
			return j.in.advance(size)
		}
	}
	members := j.layoutOf(o)
	row := Row{Err: members.err}
	if row.Err == nil {
		row = j.rowOf(record{members, o.cells})
	}
	row.Line = j.in.line
	row.Size = size
	if err := j.emit(row); err != nil {
		return err
	}
	return j.in.advance(size)
}

// object is the members of a JSON object, in order. It keeps a name that is
// given twice, which a map would hide.
type object struct {
	names []string
	cells []cell
	size  int // in bytes
}

// get returns the member with a folded name, or an empty cell.
func (o object) get(folded string) cell {
	for i, name := range o.names {
		if fold(name) == folded {
			return o.cells[i]
		}
	}
	return cell{}
}

// objectIn returns the object that c holds, or an empty one.
func objectIn(c cell) object {
	o, _ := readObject(c.text) // An error gives the empty object.
	return o
}

// lastComma is a comma before the closing brace, as people leave one.
var lastComma = regexp.MustCompile(`^\s*,\s*\}`)

// readObject reads the object that text starts with.
func readObject(text string) (object, error) {
	if !strings.HasPrefix(text, "{") {
		return object{}, errors.New("is not a JSON object")
	}
	o, err := readMembers(text)
	cutShort := errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
	switch {
	case cutShort && len(text) > maxRowBytes:
		return object{}, errLongObject
	case cutShort:
		return object{}, errors.New("ends before its closing brace")
	case err != nil && strings.Contains(err.Error(), "exceeded max depth"): // The decoder has no type for it.
		return object{}, fmt.Errorf("is nested more than %d levels deep", maxDepth)
	case err != nil:
		return object{}, fmt.Errorf("is not valid JSON: %w", err)
	}
	return o, nil
}

func readMembers(text string) (o object, err error) {
	decoder := json.NewDecoder(strings.NewReader(text))
	if _, err := decoder.Token(); err != nil {
		return o, err
	}
	for decoder.More() {
		read := int(decoder.InputOffset())
		name, err := decoder.Token()
		if err != nil {
			if end := lastComma.FindString(text[read:]); end != "" {
				o.size = read + len(end)
				return o, nil
			}
			return o, err
		}
		var value json.RawMessage
		if err := decoder.Decode(&value); err != nil {
			return o, err
		}
		c, err := cellOf(value)
		if err != nil {
			return o, err
		}
		o.names = append(o.names, fmt.Sprint(name))
		o.cells = append(o.cells, c)
	}
	_, err = decoder.Token()
	o.size = int(decoder.InputOffset())
	return o, err
}

func cellOf(value json.RawMessage) (cell, error) {
	switch value[0] {
	case '"', 'n':
		var text string
		err := json.Unmarshal(value, &text)
		return cell{text: trim(text)}, err
	case '{', '[':
		return cell{text: string(value), nested: true}, nil
	}
	return cell{text: string(value)}, nil
}
