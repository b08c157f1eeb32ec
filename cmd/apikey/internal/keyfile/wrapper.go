package keyfile

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
)

// A wrapper is an object around a list of keys, as an API answers:
//
//	{"data": [{"key": "…"}, {"key": "…"}], "next": null}
//
// The list is read row by row, so it may have any length. The wrapper's other
// members are read once it has ended.

// maxWrappers is how many objects may be around the list.
const maxWrappers = 3

const jsonSpace = " \t\n"

// listNames are the usual names of the list. Under any other name, it is known
// by its first row.
var listNames = []string{"data", "keys", "apikeys", "tokens", "items", "results", "rows", "records"}

// findList returns the start of a wrapper, up to and including the bracket that
// opens its list, if text starts with one.
func (j *jsonReader) findList(text string) (opening string, found bool) {
	decoder := json.NewDecoder(strings.NewReader(text))
	if first, _ := decoder.Token(); first != json.Delim('{') {
		return "", false
	}
	for depth := 1; depth > 0; {
		token, err := decoder.Token()
		if err != nil {
			return "", false
		}
		member, isName := token.(string)
		if !isName { // a closing brace
			depth--
			continue
		}
		value := strings.TrimLeft(text[decoder.InputOffset():], jsonSpace+":")
		switch f := j.file.names.field(member); {
		case depth == 1 && (f == secret || f == sha256):
			return "", false // It is a key itself.
		case f == unknown && j.isList(member, value):
			return text[:len(text)-len(value)+1], true
		case f == unknown && strings.HasPrefix(value, "{") && depth < maxWrappers:
			depth++
			_, err = decoder.Token()
		default:
			err = decoder.Decode(new(json.RawMessage))
		}
		if err != nil {
			return "", false
		}
	}
	return "", false
}

// isList reports whether the member's value, which text starts with, is a list of keys.
func (j *jsonReader) isList(member, text string) bool {
	rows, isArray := strings.CutPrefix(text, "[")
	if !isArray {
		return false
	}
	rows = strings.TrimLeft(rows, jsonSpace)
	if slices.Contains(listNames, fold(member)) {
		return strings.HasPrefix(rows, "{") || strings.HasPrefix(rows, "]")
	}
	return j.startsWithKey(rows)
}

func (j *jsonReader) startsWithKey(text string) bool {
	first, err := readObject(text)
	return err == nil && j.layoutOf(first).holdsKeys()
}

// readWrapped reads the wrapper that the window starts with. Any fault of syntax
// rules out the file, because a wrapper is often one line, with no next to go on from.
func (j *jsonReader) readWrapped(opening string) error {
	j.survey.syntax = "JSON list in an object"
	line := j.in.line
	if err := j.in.advance(len(opening)); err != nil {
		return err
	}
	for {
		if err := j.skip(jsonSpace + ","); err != nil {
			return err
		}
		if j.in.text == "" {
			return fmt.Errorf("the list on line %d is not closed; the file seems to be cut short", line)
		}
		if j.in.text[0] == ']' {
			break
		}
		o, err := readObject(j.in.head())
		if err != nil {
			return fmt.Errorf("in the list of keys, line %d %w", j.in.line, err)
		}
		if err := j.emitObject(o); err != nil {
			return err
		}
	}

	// The opening and what follows the rows make the wrapper with an empty list.
	wrapper, err := readObject(opening + j.in.head())
	if err == nil {
		j.survey.morePages = false // Pages may be joined, and only the last one counts.
		err = j.checkWrapper(wrapper, 1)
	}
	if err != nil {
		return fmt.Errorf("the object around the list on line %d %w", line, err)
	}
	return j.in.advance(wrapper.size - len(opening))
}

// nextPageNames are the members by which an API says that there are more keys.
var nextPageNames = []string{"next", "nextpage", "nextpageurl", "nextpagetoken", "nextcursor", "cursor", "hasmore"}

// checkWrapper notes whether a page follows, and refuses a wrapper that says
// something about keys, since that would be lost.
func (j *jsonReader) checkWrapper(wrapper object, depth int) error {
	isLast := wrapper.get("hasmore").text == "false" // even if there is a cursor
	for i, member := range wrapper.names {
		value := wrapper.cells[i]
		if value.text == "" {
			continue
		}
		rows, isArray := strings.CutPrefix(value.text, "[")
		switch f := j.file.names.field(member); {
		case f == ignored:
		case bearsOnKeys(f, value):
			return fmt.Errorf("has %s, which is read only in a row; move it there, or use --ignore-column", quote(member))
		case isArray && j.startsWithKey(strings.TrimLeft(rows, jsonSpace)):
			return fmt.Errorf("has a second list of keys, %s; leave one out with --ignore-column", quote(member))
		case slices.Contains(nextPageNames, fold(member)):
			if !isLast && value.text != "false" {
				j.survey.morePages = true
			}
		case f == unknown && value.nested && depth < maxWrappers:
			if err := j.checkWrapper(objectIn(value), depth+1); err != nil {
				return err
			}
		}
	}
	return nil
}

// bearsOnKeys reports whether a wrapper's member could be meant for the keys in it.
func bearsOnKeys(f field, value cell) bool {
	if f == status { // most often that of the API's answer, such as "ok"
		active, err := isActive(value.text)
		return err == nil && !active
	}
	return f != unknown && f != metadata && !f.cosmetic()
}
