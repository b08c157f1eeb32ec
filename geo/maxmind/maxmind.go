// Package maxmind tells where clients are, from a City or Country database in
// the MaxMind DB format, such as GeoLite2. Give a [DB] to a service as
// Config.Usage.Geolocator.
package maxmind

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"

	"github.com/oschwald/maxminddb-golang/v2"

	"github.com/apikey/apikey"
)

// DB is an [apikey.Geolocator]. It is safe for concurrent use.
//
// It keeps a copy of its file in memory. Mapping the file would be cheaper, but
// would crash the process when an update overwrites it.
type DB struct {
	path   string
	mu     sync.Mutex                       // orders Reload and Close
	reader atomic.Pointer[maxminddb.Reader] // nil once closed
}

var _ apikey.Geolocator = (*DB)(nil)

// Open reads a .mmdb file. It refuses one that has no countries, such as an
// ASN database.
func Open(path string) (*DB, error) {
	reader, err := load(path)
	if err != nil {
		return nil, err
	}
	db := &DB{path: path}
	db.reader.Store(reader)
	return db, nil
}

// Reload reads the file again, to take up an update. After an error the DB
// goes on with what it had.
func (db *DB) Reload() error {
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.reader.Load() == nil {
		return fmt.Errorf("maxmind: reload %s: %w", db.path, fs.ErrClosed)
	}
	reader, err := load(db.path)
	if err == nil {
		db.reader.Store(reader)
	}
	return err
}

// Close lets go of the data, after which every address is unknown. It may be
// called at any time and more than once, and returns nil.
func (db *DB) Close() error {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.reader.Store(nil) // look-ups under way keep their reader until they end
	return nil
}

// Locate returns the ISO 3166-1 code of the country that addr is in and, from
// a City database, the English name of its region. Each is empty if unknown.
func (db *DB) Locate(addr netip.Addr) (country, region string) {
	reader := db.reader.Load()
	if reader == nil || !addr.IsValid() {
		return "", ""
	}
	var p place
	if err := reader.Lookup(addr.Unmap()).Decode(&p); err != nil || p.Country.Code == "" {
		return "", ""
	}
	if len(p.Subdivisions) > 0 {
		region = p.Subdivisions[0].Names.English // the largest comes first
	}
	return p.Country.Code, region
}

type place struct {
	Country struct {
		Code string `maxminddb:"iso_code"`
	} `maxminddb:"country"`
	Subdivisions []struct {
		Names struct {
			English string `maxminddb:"en"`
		} `maxminddb:"names"`
	} `maxminddb:"subdivisions"`
}

func load(path string) (*maxminddb.Reader, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("maxmind: %w", err)
	}
	if bytes.HasPrefix(data, []byte("\x1f\x8b\x08")) || bytes.HasPrefix(data, []byte("PK\x03\x04")) {
		return nil, fmt.Errorf("maxmind: %s is a compressed archive: unpack it, and open the .mmdb file inside", path)
	}
	reader, err := maxminddb.OpenBytes(data)
	if err != nil {
		return nil, fmt.Errorf("maxmind: %s is not a MaxMind DB file, or is cut short: %w", path, err)
	}
	if err := probe(reader); err != nil {
		return nil, fmt.Errorf("maxmind: %s %w", path, err)
	}
	return reader, nil
}

// probedNetworks is how many records Open reads. Reading all of a City
// database would take seconds.
const probedNetworks = 1000

// probe judges a database by its records, since each vendor has its own names
// for the types.
func probe(reader *maxminddb.Reader) error {
	var seen int
	var located bool
	for network := range reader.Networks() {
		var p place
		if err := network.Decode(&p); err != nil {
			if _, otherLayout := errors.AsType[maxminddb.UnmarshalTypeError](err); !otherLayout {
				return fmt.Errorf("is damaged: %w", err)
			}
		}
		located = located || p.Country.Code != ""
		seen++
		if seen == probedNetworks {
			break
		}
	}
	if !located {
		return fmt.Errorf("is of type %q, which has no country.iso_code: use a City or Country database", reader.Metadata.DatabaseType)
	}
	return nil
}
