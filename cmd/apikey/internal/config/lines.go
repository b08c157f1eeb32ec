package config

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sort"
	"strings"

	"github.com/apikey/apikey"
)

// place is where a value begins in the file.
type place struct {
	path    string     // such as "tiers.0.name"
	token   json.Token // its first
	end     int64      // of that token
	closers string     // what makes a whole document of the file up to there
}

// maxDepth is far more than any setting has. Deeper values get no place.
const maxDepth = 16

// places lists the values of a file, up to any fault of syntax.
func places(data []byte) iter.Seq[place] {
	return func(yield func(place) bool) {
		decoder := json.NewDecoder(bytes.NewReader(data))
		decoder.UseNumber()
		walk(decoder, place{}, yield)
	}
}

// walk reads one value, and reports whether to go on.
func walk(decoder *json.Decoder, at place, yield func(place) bool) bool {
	token, err := decoder.Token()
	if err != nil || len(at.closers) > maxDepth {
		return false
	}
	at.token = token
	at.end = decoder.InputOffset()
	switch token {
	case json.Delim('{'):
		at.closers = "}" + at.closers
	case json.Delim('['):
		at.closers = "]" + at.closers
	default:
		return yield(at)
	}
	if !yield(at) {
		return false
	}
	for i := 0; decoder.More(); i++ {
		name := json.Token(i)
		if token == json.Delim('{') {
			if name, err = decoder.Token(); err != nil {
				return false
			}
		}
		inner := place{path: strings.TrimPrefix(fmt.Sprintf("%s.%.128s", at.path, fmt.Sprint(name)), "."), closers: at.closers}
		if !walk(decoder, inner, yield) {
			return false
		}
	}
	_, err = decoder.Token()
	return err == nil
}

// lineOfFault finds the line at which decoding failed. Most of the decoder's errors
// have no position, so it looks for the shortest start of the file that fails alike.
func lineOfFault(data []byte, fault error) int {
	if syntax, ok := errors.AsType[*json.SyntaxError](fault); ok {
		return lineAt(data, syntax.Offset)
	}
	all := slices.Collect(places(data))
	first := sort.Search(len(all), func(i int) bool {
		start := slices.Concat(data[:all[i].end], []byte(all[i].closers))
		err := strictDecoder(start).Decode(new(File))
		return err != nil && err.Error() == fault.Error()
	})
	if first == len(all) {
		return lineAt(data, int64(len(bytes.TrimSpace(data))))
	}
	return lineAt(data, all[first].end)
}

// checkRepeats refuses a setting of the proxy that is given twice. The decoder would
// let the second win, and a route would silently ask for less.
func (f *File) checkRepeats() error {
	seen := map[string]bool{}
	for at := range places(f.data) {
		if seen[at.path] && strings.HasPrefix(at.path, "proxy") {
			name := at.path[strings.LastIndexByte(at.path, '.')+1:]
			return Errorf("%s: line %d: %q is given twice", f.path, lineAt(f.data, at.end), name)
		}
		seen[at.path] = true
	}
	return nil
}

var plainPath = strings.NewReplacer("[", ".", "]", "", `"`, "")

// lines maps the path of each value, in lower case, to where it is.
func (f *File) lines() map[string]int64 {
	ends := map[string]int64{}
	for at := range places(f.data) {
		ends[strings.ToLower(at.path)] = at.end
	}
	return ends
}

// describe words a mistake in a setting such as "tiers[0].name". If the file lacks
// the setting, the line is that of the nearest one around it.
func (f *File) describe(ends map[string]int64, setting, message string) string {
	for path := strings.ToLower(plainPath.Replace(setting)); path != ""; {
		if end, ok := ends[path]; ok {
			return fmt.Sprintf("line %d: %s: %s", lineAt(f.data, end), setting, message)
		}
		path = path[:max(0, strings.LastIndexByte(path, '.'))]
	}
	return setting + ": " + message
}

// Mistake returns an [*Error] that names a setting and its line.
func (f *File) Mistake(setting, message string) error {
	return Errorf("%s: %s", f.path, f.describe(f.lines(), setting, message))
}

// maxFaultsListed keeps the error of a generated file short enough to read.
const maxFaultsListed = 20

// Locate turns the library's complaints about a Config into an [*Error] with the
// file's names and lines. The settings are those under prefix. It returns any other
// error as it is.
func (f *File) Locate(prefix string, err error) error {
	invalid, ok := errors.AsType[*apikey.ValidationError](err)
	if !ok {
		return err
	}
	ends := f.lines()
	report := []string{"the configuration is not valid:"}
	for _, field := range invalid.Fields[:min(len(invalid.Fields), maxFaultsListed)] {
		path := strings.Split(strings.TrimPrefix(field.Field, "Security."), ".")
		for i, name := range path {
			if name != "" {
				path[i] = strings.ToLower(name[:1]) + name[1:]
			}
		}
		report = append(report, f.describe(ends, prefix+strings.Join(path, "."), field.Message))
	}
	if more := len(invalid.Fields) - maxFaultsListed; more > 0 {
		report = append(report, fmt.Sprintf("and %d more", more))
	}
	return Errorf("%s", strings.Join(report, "\n"))
}
