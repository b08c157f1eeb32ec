package maxmind_test

import (
	"errors"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/geo/maxmind"
)

var inside = netip.MustParseAddr("192.0.2.7")

func open(t *testing.T, path string) *maxmind.DB {
	t.Helper()
	db, err := maxmind.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = db.Close() })
	return db
}

// published opens one of MaxMind's own test databases.
func published(t *testing.T, kind string) *maxmind.DB {
	t.Helper()
	path := "../../../shared/testdata/geo/GeoLite2-" + kind + "-Test.mmdb"
	if _, err := os.Stat(path); err != nil {
		t.Skip("MaxMind's test databases are absent")
	}
	return open(t, path)
}

func expect(t *testing.T, db *maxmind.DB, addr netip.Addr, want string) {
	t.Helper()
	if country, region := db.Locate(addr); country+"/"+region != want {
		t.Errorf("Locate(%v) = %s/%s, want %s", addr, country, region, want)
	}
}

func TestLocate(t *testing.T) {
	db := open(t, tempFile(t, database("City", city("NZ", "Otago", "Dunedin"))))
	for addr, want := range map[string]string{
		"192.0.2.0": "NZ/Otago", "192.0.2.255": "NZ/Otago", "::ffff:192.0.2.7": "NZ/Otago",
		"192.0.3.0": "/", "2001:db8::1": "/", "fe80::1%eth0": "/",
	} {
		expect(t, db, netip.MustParseAddr(addr), want)
	}
	expect(t, db, netip.Addr{}, "/")
}

func TestMaxMindsOwnFiles(t *testing.T) {
	cities, countries := published(t, "City"), published(t, "Country")
	for addr, want := range map[string]string{
		"81.2.69.142": "GB/England", "89.160.20.112": "SE/Östergötland County", "216.160.83.56": "US/Washington",
		"2001:218::": "JP/", "10.0.0.1": "/",
	} {
		expect(t, cities, netip.MustParseAddr(addr), want)
		expect(t, countries, netip.MustParseAddr(addr), want[:strings.Index(want, "/")+1])
	}
}

func TestOpenNamesWhatIsWrongWithAFile(t *testing.T) {
	good := database("City", city("NZ", "Otago"))
	for name, c := range map[string]struct {
		data []byte
		want string
	}{
		"empty":        {nil, "not a MaxMind DB file"},
		"text":         {[]byte("network,geoname_id\n"), "not a MaxMind DB file"},
		"gzip":         {[]byte("\x1f\x8b\x08\x00"), "unpack it"},
		"zip":          {[]byte("PK\x03\x04"), "unpack it"},
		"ASN":          {database("GeoLite2-ASN", object(str("autonomous_system_number"), number(7))), `"GeoLite2-ASN", which has no country`},
		"other layout": {database("Flat", object(str("country"), str("NZ"))), `"Flat", which has no country`},
		"bad record":   {database("City", []byte{7<<5 | 5}), "is damaged"},
	} {
		t.Run(name, func(t *testing.T) {
			path := tempFile(t, c.data)
			if _, err := maxmind.Open(path); err == nil || !strings.Contains(err.Error(), c.want) || !strings.Contains(err.Error(), path) {
				t.Errorf("got %v, want the path and %q", err, c.want)
			}
		})
	}
	t.Run("cut anywhere", func(t *testing.T) {
		path := tempFile(t, nil)
		for n := range len(good) {
			if _, err := maxmind.Open(write(t, path, good[:n])); err == nil || !strings.Contains(err.Error(), "cut short") {
				t.Fatalf("with %d of %d bytes: %v", n, len(good), err)
			}
		}
	})
	if _, err := maxmind.Open(filepath.Join(t.TempDir(), "absent")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("an absent file gave %v", err)
	}
}

func TestReloadTakesAGoodFileAndSurvivesABadOne(t *testing.T) {
	path := tempFile(t, database("City", city("NZ", "Otago")))
	db := open(t, path)

	write(t, path, nil)
	if err := db.Reload(); err == nil {
		t.Error("an empty file was loaded")
	}
	expect(t, db, inside, "NZ/Otago")

	write(t, path, database("Country", city("PT")))
	if err := db.Reload(); err != nil {
		t.Fatal(err)
	}
	expect(t, db, inside, "PT/")
}

func TestCloseIsSafeDuringUse(t *testing.T) {
	db := open(t, tempFile(t, database("City", city("NZ", "Otago"))))
	var started, ended sync.WaitGroup
	for range 4 {
		started.Add(1)
		ended.Go(func() {
			started.Done()
			for country := "NZ"; country != ""; {
				_ = db.Reload() // fails once closed
				country, _ = db.Locate(inside)
			}
		})
	}
	started.Wait()
	if err := errors.Join(db.Close(), db.Close()); err != nil {
		t.Error(err)
	}
	ended.Wait()
	if err := db.Reload(); !errors.Is(err, fs.ErrClosed) {
		t.Errorf("Reload after Close = %v", err)
	}
	expect(t, db, inside, "/")
}

func TestPlacesReachAnalytics(t *testing.T) {
	check := func(t *testing.T, db *maxmind.DB, peers []string, countries, regions []apikey.NameCount) {
		svc := apikeytest.New(t, func(cfg *apikey.Config) { cfg.Usage.Geolocator = db })
		key := svc.Key()
		handler := apikey.Middleware(svc.Service)(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
		for _, peer := range peers {
			r := httptest.NewRequest(http.MethodGet, "/", nil)
			r.RemoteAddr = peer + ":1234"
			r.Header.Set("X-API-Key", key.Secret)
			handler.ServeHTTP(httptest.NewRecorder(), r)
		}
		if err := svc.Flush(t.Context()); err != nil {
			t.Fatal(err)
		}
		got, err := svc.KeyAnalytics(t.Context(), key.ID, apikey.UsageQuery{})
		if err != nil {
			t.Fatal(err)
		}
		if !slices.Equal(got.Countries, countries) || !slices.Equal(got.Regions, regions) {
			t.Errorf("got %v and %v, want %v and %v", got.Countries, got.Regions, countries, regions)
		}
	}
	t.Run("own file", func(t *testing.T) {
		check(t, open(t, tempFile(t, database("City", city("NZ", "Otago")))), []string{"192.0.2.1", "192.0.2.2", "10.0.0.1"},
			[]apikey.NameCount{{Name: "NZ", Requests: 2}}, []apikey.NameCount{{Name: "NZ/Otago", Requests: 2}})
	})
	t.Run("MaxMind's file", func(t *testing.T) {
		check(t, published(t, "City"), []string{"81.2.69.142", "81.2.69.142", "[2001:218::]"},
			[]apikey.NameCount{{Name: "GB", Requests: 2}, {Name: "JP", Requests: 1}}, []apikey.NameCount{{Name: "GB/England", Requests: 2}})
	})
}
