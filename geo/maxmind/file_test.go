package maxmind_test

import (
	"log"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

// These encode the few types of the MaxMind DB format that the tests need, each
// of fewer than 29 bytes or entries.
func str(s string) []byte  { return append([]byte{2<<5 | byte(len(s))}, s...) }
func number(n byte) []byte { return []byte{6<<5 | 1, n} }

func object(pairs ...[]byte) []byte {
	return append([]byte{7<<5 | byte(len(pairs)/2)}, slices.Concat(pairs...)...)
}

func array(items ...[]byte) []byte {
	return append([]byte{byte(len(items)), 4}, slices.Concat(items...)...)
}

func city(country string, regions ...string) []byte {
	var subdivisions [][]byte
	for _, name := range regions {
		subdivisions = append(subdivisions, object(str("names"), object(str("en"), str(name))))
	}
	return object(str("country"), object(str("iso_code"), str(country)), str("subdivisions"), array(subdivisions...))
}

// database returns an IPv4 database in which only 192.0.2.0/24 has a record.
func database(kind string, record []byte) []byte {
	const nodes, separator = 24, 16
	network := netip.MustParseAddr("192.0.2.0").As4()
	var tree []byte
	for i := range byte(nodes) {
		next := i + 1
		if next == nodes {
			next += separator // points to the first record
		}
		node := []byte{0, 0, nodes, 0, 0, nodes}
		node[2+3*(network[i/8]>>(7-i%8)&1)] = next
		tree = append(tree, node...)
	}
	return slices.Concat(tree, make([]byte, separator), record, []byte("\xab\xcd\xefMaxMind.com"), object(
		str("binary_format_major_version"), number(2), str("database_type"), str(kind),
		str("ip_version"), number(4), str("node_count"), number(nodes), str("record_size"), number(24),
	))
}

func write(t *testing.T, path string, data []byte) string {
	t.Helper()
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func tempFile(t *testing.T, data []byte) string {
	t.Helper()
	return write(t, filepath.Join(t.TempDir(), "geo.mmdb"), data)
}

// sampleFile stands in for a download of GeoLite2-City.mmdb.
func sampleFile() (path string, remove func()) {
	dir, err := os.MkdirTemp("", "maxmind")
	if err != nil {
		log.Fatal(err)
	}
	path = filepath.Join(dir, "City.mmdb")
	if err := os.WriteFile(path, database("City", city("NZ", "Otago")), 0o600); err != nil {
		log.Fatal(err)
	}
	return path, func() { _ = os.RemoveAll(dir) }
}
