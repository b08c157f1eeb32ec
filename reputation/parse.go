package reputation

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/apikey/apikey/middleware"
)

const maxLine = 64 << 10

// ReadFile is [Read] on a file.
func ReadFile(path string) ([]netip.Prefix, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("reputation: %w", err)
	}
	defer f.Close() //nolint:errcheck // It was only read.
	ranges, err := parse(f)
	if err != nil {
		return nil, fmt.Errorf("reputation: %s: %w", path, err)
	}
	return ranges, nil
}

// Read reads a block list that has one IP address or CIDR range to a line.
// Blank lines are skipped, and so is all that follows a "#" or a ";". The text
// is UTF-8, or UTF-16 with a byte-order mark, with any kind of line ending.
//
// Any other line, or one over 64 KiB, is an error that gives its number. So
// that a failed download does not clear a list, no text at all is an error too.
func Read(r io.Reader) ([]netip.Prefix, error) {
	ranges, err := parse(r)
	if err != nil {
		return nil, fmt.Errorf("reputation: %w", err)
	}
	return ranges, nil
}

func parse(r io.Reader) ([]netip.Prefix, error) {
	lines := bufio.NewScanner(transform.NewReader(r, unicode.BOMOverride(transform.Nop)))
	lines.Buffer(nil, maxLine)
	lines.Split(scanLines)
	var ranges []netip.Prefix
	n := 1
	for ; lines.Scan() && lines.Err() == nil; n++ { // a failed read leaves half a line
		entry := strings.TrimPrefix(lines.Text(), "\ufeff") // where files were joined
		if strings.ContainsRune(entry, 0) {
			return nil, fmt.Errorf("line %d is not text: unpack the list, or save it as UTF-8", n)
		}
		if comment := strings.IndexAny(entry, "#;"); comment >= 0 {
			entry = entry[:comment]
		}
		if entry = strings.TrimSpace(entry); entry == "" {
			continue
		}
		p, err := middleware.ParsePrefix(entry)
		if err != nil {
			return nil, fmt.Errorf("line %d: %.60q is not one IP address or CIDR range", n, entry)
		}
		ranges = append(ranges, p)
	}
	switch err := lines.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		return nil, fmt.Errorf("line %d is longer than %d KiB", n, maxLine>>10)
	case err != nil:
		return nil, fmt.Errorf("read the list: %w", err)
	case n == 1:
		return nil, errors.New("the list is empty: one with no ranges must at least have a comment")
	}
	return ranges, nil
}

// scanLines also ends a line at a lone CR. With bufio.ScanLines, a file of such
// lines that starts with a comment would be one long comment.
func scanLines(data []byte, atEOF bool) (advance int, line []byte, err error) {
	i := bytes.IndexAny(data, "\r\n")
	loneCR := i >= 0 && data[i] == '\r' && i+1 < len(data) && data[i+1] != '\n'
	if loneCR {
		return i + 1, data[:i], nil
	}
	return bufio.ScanLines(data, atEOF)
}
