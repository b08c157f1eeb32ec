// Package wire reads and writes the compact binary form of stored figures.
package wire

import (
	"encoding/binary"
	"errors"
	"net/netip"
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

// AppendBytes appends data as AppendString would.
func AppendBytes(b, data []byte) []byte {
	return append(binary.AppendVarint(b, int64(len(data))), data...)
}

// AppendBool appends v as a number.
func AppendBool(b []byte, v bool) []byte {
	if v {
		return AppendInts(b, 1)
	}
	return AppendInts(b, 0)
}

// AppendAddr appends an address, without its zone. The zero Addr takes one byte.
func AppendAddr(b []byte, addr netip.Addr) []byte {
	full := addr.As16()
	return AppendBytes(b, full[len(full)-addr.BitLen()/8:])
}

// Reader reads what the Append functions wrote. After a failure every read
// returns zero, so a caller checks Err once, at the end.
type Reader struct {
	data []byte
	at   int // moving a slice would cost a write barrier for each number
	err  error
}

// NewReader returns a Reader of b.
func NewReader(b []byte) *Reader { return &Reader{data: b} }

// Int reads a number.
func (r *Reader) Int() int64 {
	var n uint64
	for shift := uint(0); shift < 64 && r.at < len(r.data); shift += 7 {
		b := r.data[r.at]
		r.at++
		n |= uint64(b&0x7f) << shift
		if b < 0x80 {
			return int64(n>>1) ^ -int64(n&1) // the lowest bit is the sign
		}
	}
	r.Fail(ErrCorrupt)
	return 0
}

// Len reads a count of things that follow, each at least one byte long.
func (r *Reader) Len() int {
	n := r.Int()
	if n < 0 || n > int64(len(r.data)-r.at) {
		r.Fail(ErrCorrupt)
		return 0
	}
	return int(n)
}

// Bytes reads a string without copying it.
func (r *Reader) Bytes() []byte {
	n := r.Len()
	r.at += n
	return r.data[r.at-n : r.at : r.at]
}

// Text reads a string.
func (r *Reader) Text() string { return string(r.Bytes()) }

// Bool reads what AppendBool wrote.
func (r *Reader) Bool() bool { return r.Int() != 0 }

// Addr reads an address.
func (r *Reader) Addr() netip.Addr {
	addr, _ := netip.AddrFromSlice(r.Bytes()) // no bytes give the zero Addr
	return addr
}

// More reports whether anything is left to read.
func (r *Reader) More() bool { return r.at < len(r.data) }

// Version reads a format version, and fails unless it is want.
func (r *Reader) Version(want int64) {
	if r.Int() != want {
		r.Fail(errors.New("stored data has a format that this version does not know; upgrade the program"))
	}
}

// Rest returns the bytes not yet read.
func (r *Reader) Rest() []byte { return r.data[r.at:] }

// Fail ends the reading with err, unless it has failed already.
func (r *Reader) Fail(err error) {
	if r.err == nil {
		r.err = err
		r.at = len(r.data)
	}
}

// Err returns the first failure.
func (r *Reader) Err() error { return r.err }
