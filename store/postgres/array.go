package postgres

import (
	"database/sql/driver"
	"encoding/binary"

	"github.com/lib/pq"
	"github.com/lib/pq/oid"
)

// These are array parameters. lib/pq calls BinaryValue on a connection with
// binary_parameters, which spares both ends the quoting, and otherwise Value.
type (
	textArray []string
	blobArray [][]byte
	intArray  []int64
)

func (a textArray) Value() (driver.Value, error) { return pq.StringArray(a).Value() }
func (a blobArray) Value() (driver.Value, error) { return pq.ByteaArray(a).Value() }
func (a intArray) Value() (driver.Value, error)  { return pq.Int64Array(a).Value() }

func (a textArray) BinaryValue() ([]byte, error) { return encodeArray(oid.T_text, a), nil }
func (a blobArray) BinaryValue() ([]byte, error) { return encodeArray(oid.T_bytea, a), nil }

func (a intArray) BinaryValue() ([]byte, error) {
	b := arrayHeader(oid.T_int8, len(a), 8*len(a))
	for _, n := range a {
		b = binary.BigEndian.AppendUint32(b, 8)
		b = binary.BigEndian.AppendUint64(b, uint64(n))
	}
	return b, nil
}

func encodeArray[T string | []byte](element oid.Oid, values []T) []byte {
	size := 0
	for _, value := range values {
		size += len(value)
	}
	b := arrayHeader(element, len(values), size)
	for _, value := range values {
		b = binary.BigEndian.AppendUint32(b, uint32(len(value)))
		b = append(b, value...)
	}
	return b
}

// arrayHeader begins what PostgreSQL's array_recv reads, with room for n
// elements of size bytes in all, each after its length.
func arrayHeader(element oid.Oid, n, size int) []byte {
	const dimensions, hasNulls, lowerBound = 1, 0, 1
	fields := [...]uint32{dimensions, hasNulls, uint32(element), uint32(n), lowerBound}
	b := make([]byte, 0, 4*len(fields)+4*n+size)
	for _, field := range fields {
		b = binary.BigEndian.AppendUint32(b, field)
	}
	return b
}
