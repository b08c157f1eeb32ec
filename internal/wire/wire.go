// Package wire reads and writes the compact binary form of stored figures.
package wire

import (
	"encoding/binary"
	"errors"
)

// ErrCorrupt reports data that ends early or holds an impossible length.
var ErrCorrupt = errors.New("stored data is corrupt")

// AppendInts appends each number as a varint.
func AppendInts(b []byte, numbers ...int64) []byte {
	for _, n := range numbers {
		b = binary.AppendVarint(b, n)
	}
	return b
}

// AppendString appends s after its length.
func AppendString(b []byte, s string) []byte {
	return append(binary.AppendVarint(b, int64(len(s))), s...)
}

// Reader reads what the Append functions wrote. After a failure every read
// returns zero, so a caller checks Err once, at the end.
type Reader struct {
	rest []byte
	err  error
}

// NewReader returns a Reader of b.
func NewReader(b []byte) *Reader { return &Reader{rest: b} }

// Int reads a number.
func (r *Reader) Int() int64 {
	n, size := binary.Varint(r.rest)
	if size <= 0 {
		r.Fail(ErrCorrupt)
		return 0
	}
	r.rest = r.rest[size:]
	return n
}

// Len reads a count of things that follow, each at least one byte long.
func (r *Reader) Len() int {
	n := r.Int()
	if n < 0 || n > int64(len(r.rest)) {
		r.Fail(ErrCorrupt)
		return 0
	}
	return int(n)
}

// Bytes reads a string without copying it.
func (r *Reader) Bytes() []byte {
	n := r.Len()
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

// Text reads a string.
func (r *Reader) Text() string { return string(r.Bytes()) }

// Version reads a format version, and fails unless it is want.
func (r *Reader) Version(want int64) {
	if r.Int() != want {
		r.Fail(errors.New("stored data has a format that this version does not know; upgrade the program"))
	}
}

// Rest returns the bytes not yet read.
func (r *Reader) Rest() []byte { return r.rest }

// Fail ends the reading with err, unless it has failed already.
func (r *Reader) Fail(err error) {
	if r.err == nil {
		r.rest, r.err = nil, err
	}
}

// Err returns the first failure.
func (r *Reader) Err() error { return r.err }
