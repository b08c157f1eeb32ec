package display_test

import (
	"encoding/json"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey/cmd/apikey/internal/display"
)

const (
	controls = "\x1b\a\r\u009b\x7f\u202e\u2028"
	hostile  = "a\x1b[2J\a\r\u009b31m\x7f\u202e\u2028z"
)

func TestNoWriterPassesControlCharacters(t *testing.T) {
	var table, document, stream strings.Builder
	rows := display.NewTable("NAME")
	rows.Row(hostile + "\n")
	filter := display.Filter(&stream)
	_, err := io.WriteString(filter, hostile)
	for _, err := range []error{err, filter.Close(), display.Tables(&table, rows), display.JSON(&document, hostile)} {
		if err != nil {
			t.Fatal(err)
		}
	}
	for _, out := range []string{table.String(), document.String(), stream.String()} {
		if strings.ContainsAny(out, controls) || !strings.Contains(out, "z") {
			t.Errorf("wrote %q", out)
		}
	}
	if lines := strings.Count(table.String(), "\n"); lines != 2 {
		t.Errorf("one row and a header took %d lines", lines)
	}
	var back string
	if err := json.Unmarshal([]byte(document.String()), &back); err != nil || back != hostile {
		t.Errorf("the JSON reads back as %q, %v", back, err)
	}
}

func TestColumnsLineUpInAnyScript(t *testing.T) {
	table := display.NewTable("NAME", "TIER")
	table.Row("日本語", "pro")
	table.Row("cafe\u0301", "")
	var out strings.Builder
	if err := display.Tables(&out, table, display.NewTable("EMPTY")); err != nil {
		t.Fatal(err)
	}
	if want := "NAME    TIER\n日本語  pro\ncafe\u0301    -\n"; out.String() != want {
		t.Errorf("got\n%swant\n%s", out.String(), want)
	}
}

func TestProgressIsSilentAtFirstAndSparseInALog(t *testing.T) {
	var out strings.Builder
	var elapsed time.Duration
	progress := display.NewProgress(&out, func() time.Time { return time.Time{}.Add(elapsed) })
	for ; elapsed < 12*time.Second; elapsed += time.Second {
		progress.Report(elapsed.String())
	}
	progress.Done()
	if want := "1s\n6s\n11s\n"; out.String() != want {
		t.Errorf("got %q, want %q", out.String(), want)
	}
}
