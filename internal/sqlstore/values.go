package sqlstore

import (
	"math"
	"time"
)

// A time is stored as Unix microseconds. The two ends of int64 are not times:
// they sort before and after every time, so that a range needs no test for NULL.
const (
	atOnce int64 = math.MinInt64
	never  int64 = math.MaxInt64

	// neverSQL is never as a literal. A partial index serves only queries that
	// repeat its condition, which a parameter would hide.
	neverSQL = "9223372036854775807"
)

var earliest, latest = time.UnixMicro(atOnce + 1), time.UnixMicro(never - 1)

// micros encodes t. Times too far off for int64 become the nearest that fits.
func micros(t time.Time) int64 {
	switch {
	case t.Before(earliest):
		return atOnce + 1
	case t.After(latest):
		return never - 1
	}
	return t.UnixMicro()
}

// deadline encodes a time whose zero value means never.
func deadline(t time.Time) int64 {
	if t.IsZero() {
		return never
	}
	return micros(t)
}

// timeOf undoes micros and deadline.
func timeOf(us int64) time.Time {
	if us == never {
		return time.Time{}
	}
	return time.UnixMicro(us).UTC()
}

// blob keeps a nil slice from being sent as NULL.
func blob(b []byte) []byte {
	if b == nil {
		return []byte{}
	}
	return b
}

// flag encodes a bool as an integer, which both databases read alike.
func flag(b bool) int64 {
	if b {
		return 1
	}
	return 0
}
