package keyfile_test

import (
	"fmt"
	"io"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/apikey/apikey/cmd/apikey/internal/keyfile"
)

// repeating is a pipe that gives a text over and over, and counts what was taken.
type repeating struct {
	text  string
	taken int
}

func (r *repeating) Read(p []byte) (int, error) {
	for i := range p {
		p[i] = r.text[(r.taken+i)%len(r.text)]
	}
	r.taken += len(p)
	return len(p), nil
}

func TestInputPastALimitIsRefusedUnread(t *testing.T) {
	for _, tc := range []struct{ start, repeated, want string }{
		{"secret,user\n", ",", "line 2 is longer than 1 MiB"},
		{"", ",", "line 1 is longer than 1 MiB"},
		{"secret,user\na,\"", "b,u\n", "line 2 has a quote that is not closed"},
		{`{"secret":"`, "s", "longer than 1 MiB"},
		{`{"secret":"s","metadata":`, "[", "longer than 1 MiB"},
		{`{"keys":[{"secret":"`, "s", "longer than 1 MiB"},
		{`{"keys":[{"secret":"s"}],"more":"`, "s", "longer than 1 MiB"},
	} {
		rest := &repeating{text: tc.repeated}
		_, err := keyfile.Open(io.MultiReader(strings.NewReader(tc.start), io.LimitReader(rest, 90<<20)), keyfile.Options{})
		if err == nil || !strings.Contains(err.Error(), tc.want) || rest.taken > 4<<20 {
			t.Errorf("%q: got %v after %d bytes, want an error with %q within 4 MiB", tc.start, err, rest.taken, tc.want)
		}
	}
}

// The files span several reads. Each shift puts another byte of a character or a
// line end at the edge of one.
func TestRowsSurviveTheEdgesOfReads(t *testing.T) {
	const rows, edge = 40, 1 << 20
	for shift := range 8 {
		var csv, list strings.Builder
		csv.WriteString("secret,note\r\n")
		list.WriteString(`{"data":[`)
		var notes []string
		for i := range rows {
			note := strings.Repeat("€", 20_000)
			if i == 0 {
				note = strings.Repeat("x", edge-len("secret,note\r\ns0,")-shift) + "€"
			}
			notes = append(notes, note)
			fmt.Fprintf(&csv, "s%d,%s\r\r\n", i, note)
			fmt.Fprintf(&list, `{"secret":"s%d","note":"%.20000s"},`, i, note)
		}
		list.WriteString("]}")

		check := func(name string, in io.Reader, line func(int) int) {
			_, got, err := readAll(in, keyfile.Options{})
			if err != nil || len(got) != rows {
				t.Fatalf("%s, shift %d: got %d rows and %v", name, shift, len(got), err)
			}
			for i, row := range got {
				whole := i == 0 || row.Key.Description == notes[i]
				if row.Err != nil || !whole || row.Key.Secret != fmt.Sprint("s", i) || row.Line != line(i) {
					t.Fatalf("%s, shift %d: row %d is %q on line %d, with error %v", name, shift, i, row.Key.Secret, row.Line, row.Err)
				}
			}
		}
		afterHeader := func(i int) int { return i + 2 }
		check("CSV", strings.NewReader(csv.String()), afterHeader)
		if shift == 0 {
			utf16 := encode(t, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), csv.String())
			check("UTF-16 from a pipe", io.MultiReader(strings.NewReader(utf16)), afterHeader)
			check("a list on one line", strings.NewReader(list.String()), func(int) int { return 1 })
		}
	}
}

func TestALateFaultOfEncodingIsFoundBeforeAnyRow(t *testing.T) {
	text := "secret,note\n" + strings.Repeat("s,"+strings.Repeat("x", 1000)+"\n", 3000) + "s,Caf\xe9\n"
	if _, err := keyfile.Open(strings.NewReader(text), keyfile.Options{}); err == nil || !strings.Contains(err.Error(), "line 3002 is not valid UTF-8") {
		t.Errorf("got %v", err)
	}
}
