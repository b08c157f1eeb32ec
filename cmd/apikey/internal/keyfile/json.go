package keyfile

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
)

const (
	maxObjectBytes = 64 << 10

	// maxUnreadable bounds the work on a file in which every object runs on
	// into the next.
	maxUnreadable = 1000
)

// readJSON reads one object after another, so it also takes objects that are
// spread over lines or gathered in an array.
func (p *parser) readJSON(text string) error {
	line, unreadable := 1, 0
	advance := func(n int) { line, text = line+strings.Count(text[:n], "\n"), text[n:] }
	for {
		if advance(len(text) - len(strings.TrimLeft(text, " \t\n\u00a0\x1e,[]"))); text == "" {
			return nil
		}
		if r := remark.FindString(text); r != "" {
			advance(len(r))
			continue
		}
		var row Row
		names, cells, size, err := readObject(text)
		if err != nil {
			if unreadable++; unreadable > maxUnreadable {
				return fmt.Errorf("more than %d lines are not JSON; line %d %w", maxUnreadable, line, err)
			}
			row.Err, size = err, nextObject(text)
		} else if fields, err := p.names.fields(names); err != nil {
			row.Err = err
		} else {
			row = p.rowOf(names, fields, cells)
		}
		row.Line = line
		if err := p.add(row); err != nil {
			return err
		}
		advance(size)
	}
}

// nextObject returns the offset of the next line that starts an object.
func nextObject(text string) (offset int) {
	for line := range strings.Lines(text) {
		if offset > 0 && strings.HasPrefix(trim(line), "{") {
			break
		}
		offset += len(line)
	}
	return offset
}

// readObject reads the object that text starts with. It keeps a name that is
// given twice, which a map would hide.
func readObject(text string) (names []string, cells []cell, size int, err error) {
	if text[0] != '{' {
		return nil, nil, 0, errors.New("is not a JSON object")
	}
	decoder := json.NewDecoder(strings.NewReader(text[:min(len(text), maxObjectBytes)]))
	_, err = decoder.Token()
	for err == nil && decoder.More() {
		var name json.Token
		var value json.RawMessage
		if name, err = decoder.Token(); err == nil {
			err = decoder.Decode(&value)
		}
		if err == nil {
			var c cell
			c, err = cellOf(value)
			names, cells = append(names, fmt.Sprint(name)), append(cells, c)
		}
	}
	if err == nil {
		_, err = decoder.Token()
	}
	switch ended := errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF); {
	case ended && len(text) > maxObjectBytes:
		return nil, nil, 0, fmt.Errorf("is longer than %d KiB", maxObjectBytes>>10)
	case ended:
		return nil, nil, 0, errors.New("ends before its closing brace")
	case err != nil:
		return nil, nil, 0, fmt.Errorf("is not valid JSON: %w", err)
	}
	return names, cells, int(decoder.InputOffset()), nil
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
