package reputation_test

import (
	"fmt"
	"net/netip"
	"strings"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/reputation"
)

func Example() {
	ranges, err := reputation.Read(strings.NewReader(`
		# Networks seen in credential stuffing
		203.0.113.0/24 ; since May
		2001:db8:bad::/48
	`))
	if err != nil {
		panic(err)
	}
	list, err := reputation.New(ranges, reputation.WithRisk(0.8))
	if err != nil {
		panic(err)
	}
	var cfg apikey.Config
	cfg.Security.Reputation = list

	fmt.Println(list.Risk(netip.MustParseAddr("203.0.113.9")), list.Risk(netip.MustParseAddr("192.0.2.1")))
	// Output: 0.8 0
}
