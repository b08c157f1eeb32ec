package config

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
)

// The limits on a configuration. docs/command-line.md states them.
const (
	maxFileBytes = 1 << 20

	// A file's size alone bounds too little: the three bytes "{}," become a whole
	// tier, with its own errors, and each tier is compared with all before it.
	maxEntries = 1000    // of one array
	maxTokens  = 100_000 // names and values; a rate has about eight

	// maxSecretBytes is for all peppers and keys together, as each may name a file.
	maxSecretBytes = 1 << 20
)

func readFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	data, err := io.ReadAll(io.LimitReader(file, maxFileBytes+1))
	if len(data) > maxFileBytes {
		return nil, fmt.Errorf("%s is larger than 1 MiB", path)
	}
	return data, err
}

// checkSize counts what data holds before any of it is decoded. It leaves faults
// of syntax to the decoder, which finds them before it builds anything.
func checkSize(data []byte) error {
	type container struct {
		isArray bool
		entries int
	}
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber() // Otherwise a number such as 1e999 would end the count.
	var open []container
	for seen := 0; seen <= maxTokens; {
		token, err := decoder.Token()
		if err != nil {
			return nil //nolint:nilerr // It is the end, or a fault that decoding will report with its line.
		}
		if token == json.Delim(']') || token == json.Delim('}') {
			open = open[:len(open)-1]
			continue
		}
		seen++
		if len(open) > 0 {
			parent := &open[len(open)-1]
			parent.entries++
			if parent.isArray && parent.entries > maxEntries {
				return fmt.Errorf("line %d: an array may have at most %d entries", lineAt(data, decoder.InputOffset()), maxEntries)
			}
		}
		if delim, opens := token.(json.Delim); opens {
			open = append(open, container{isArray: delim == '['})
		}
	}
	return fmt.Errorf("the file may hold at most %d names and values", maxTokens)
}

func lineAt(data []byte, offset int64) int {
	return 1 + bytes.Count(data[:min(offset, int64(len(data)))], []byte("\n"))
}

// bytesWithin reads a pepper or a key, and takes its size from room.
func (f *File) bytesWithin(room *int, s Source) ([]byte, error) {
	secret, err := f.bytes(s)
	*room -= len(secret)
	if *room < 0 {
		return nil, errors.New("the peppers and keys together are larger than 1 MiB")
	}
	return secret, err
}
