package reputation_test

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/unicode"

	"github.com/apikey/apikey/reputation"
)

const blockList = "; A list\n\n192.0.2.9/24 ; SBL1\n  198.51.100.7\t# café\n2001:DB8::/32\n::ffff:203.0.113.1\n"

func utf16(t *testing.T, order unicode.Endianness, bom unicode.BOMPolicy) string {
	t.Helper()
	encoded, err := unicode.UTF16(order, bom).NewEncoder().String(blockList)
	if err != nil {
		t.Fatal(err)
	}
	return encoded
}

func TestReadTakesAListHoweverItWasSaved(t *testing.T) {
	const want = "[192.0.2.0/24 198.51.100.7/32 2001:db8::/32 203.0.113.1/32]"
	for name, text := range map[string]string{
		"plain":        blockList,
		"no last LF":   strings.TrimSpace(blockList),
		"CRLF":         strings.ReplaceAll(blockList, "\n", "\r\n"),
		"CR":           strings.ReplaceAll(blockList, "\n", "\r"),
		"BOM":          "\ufeff" + blockList,
		"joined files": strings.ReplaceAll(blockList, "2001", "\ufeff2001"),
		"Latin-1":      strings.ReplaceAll(blockList, "é", "\xe9"),
		"UTF-16 LE":    utf16(t, unicode.LittleEndian, unicode.UseBOM),
		"UTF-16 BE":    utf16(t, unicode.BigEndian, unicode.UseBOM),
	} {
		for _, r := range []io.Reader{strings.NewReader(text), iotest.OneByteReader(strings.NewReader(text))} {
			if got, err := reputation.Read(r); err != nil || fmt.Sprint(got) != want {
				t.Errorf("%s: got %v, %v", name, got, err)
			}
		}
	}
}

func TestReadNamesTheBadLine(t *testing.T) {
	for text, want := range map[string]string{
		"# list\r\n\r\n192.0.2.1\r\n192.0.2.256\r\n": `line 4: "192.0.2.256"`,
		"192.0.2.0/33":                                    `line 1: "192.0.2.0/33"`,
		"192.0.2.1 - 192.0.2.9":                           "line 1: ",
		"192.0.2.0 255.255.255.0":                         "line 1: ",
		"192.000.002.010":                                 "line 1: ",
		"<html>" + strings.Repeat("x", 5000):              `line 1: "<html>`,
		"\n" + strings.Repeat("1", 70_000):                "line 2 is longer than 64 KiB",
		utf16(t, unicode.LittleEndian, unicode.IgnoreBOM): "line 1 is not text",
	} {
		got, err := reputation.Read(strings.NewReader(text))
		if got != nil || err == nil || !strings.Contains(err.Error(), want) || len(err.Error()) > 200 {
			t.Errorf("%.30q: got %v, %v; want %q", text, got, err, want)
		}
	}
}

func TestABrokenDownloadGivesNoList(t *testing.T) {
	got, err := reputation.Read(io.MultiReader(strings.NewReader("192.0.2.1\n198.51."), iotest.ErrReader(io.ErrUnexpectedEOF)))
	if got != nil || !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestReadFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "drop.txt")
	if _, err := reputation.ReadFile(path); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("an absent file gave %v", err)
	}
	for text, want := range map[string]string{"192.0.2.1": "[192.0.2.1/32]", "# none": "[] <nil>", "": "is empty", "\nnope": path + ": line 2"} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if got := fmt.Sprint(reputation.ReadFile(path)); !strings.Contains(got, want) {
			t.Errorf("%q gave %s, want %s", text, got, want)
		}
	}
}
