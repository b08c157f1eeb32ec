package maxmind_test

import (
	"fmt"
	"net/netip"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/geo/maxmind"
)

func Example() {
	path, remove := sampleFile() // in place of "GeoLite2-City.mmdb"
	defer remove()

	db, err := maxmind.Open(path)
	if err != nil {
		panic(err)
	}
	var cfg apikey.Config
	cfg.Usage.Geolocator = db

	fmt.Println(cfg.Usage.Geolocator.Locate(netip.MustParseAddr("192.0.2.7")))
	// Output: NZ Otago
}
