package tests

import (
	"net/netip"
	"testing"
	"time"

	"github.com/apikey/apikey"
)

func TestUsageIsFlushedAtEachFlushInterval(t *testing.T) {
	t.Parallel()
	slow := newNode(t)
	quick := slow.peer(func(c *apikey.Config) { c.Usage.FlushInterval = time.Millisecond })
	key := slow.key()
	slow.trackUsage(key.ID, apikey.Usage{Status: 500})
	for want := int64(1); want <= 20; want++ { // more than the default could manage
		quick.trackUsage(key.ID, apikey.Usage{})
		eventually(t, "a flush", func() bool { return must(slow.GetKey(t.Context(), key.ID)).SuccessfulRequests == want })
	}
	equal(t, "requests that wait for the longer interval", slow.Health().UnwrittenRequests, 1)
}

func TestRequestLogBufferBoundsWhatIsLogged(t *testing.T) {
	t.Parallel()
	for buffer, want := range map[int]int{0: 40, 10: 10} {
		n := newNode(t, func(c *apikey.Config) { c.Usage.RequestLogBuffer = buffer })
		logged, keys := 0, []*apikey.IssuedKey{n.key(), n.key()}
		for i := range 40 {
			n.trackUsage(keys[i/20].ID, apikey.Usage{})
		}
		for _, key := range keys {
			n.wantRecorded(key.ID, 20)
			own := len(n.wholeRequestLog(key.ID, apikey.RequestQuery{}))
			equal(t, "the key has a share of the log", own > 0, true)
			logged += own
		}
		equal(t, "logged requests", logged, want)
		equal(t, "shed records", n.Health().ShedLogRecords, int64(40-want))
	}
}

func TestDisabledRequestLogStoresNoRecord(t *testing.T) {
	t.Parallel()
	on := newNode(t)
	off := on.peer(func(c *apikey.Config) { c.Disable.RequestLog = true })
	key := on.key()
	off.get(key.Secret).want(t, "")
	off.wantRecorded(key.ID, 1)
	equal(t, "records", len(on.wholeRequestLog(key.ID, apikey.RequestQuery{})), 0)
	equal(t, "shed records", off.Health().ShedLogRecords, 0)
	err := errOf(off.RequestLog(t.Context(), key.ID, apikey.RequestQuery{}))
	equal(t, "the setting", wantError[*apikey.DisabledError](t, err).Setting, "Disable.RequestLog")
}

func TestOmitClientAddressesKeepsOnlyTheCountry(t *testing.T) {
	t.Parallel()
	for omit, want := range map[bool]netip.Addr{false: netip.MustParseAddr("192.0.2.1"), true: {}} {
		n := newNode(t, func(c *apikey.Config) {
			c.Usage.OmitClientAddresses, c.Usage.Geolocator = omit, lastBytePlaces{{"SE", ""}}
		})
		key := n.key()
		n.get(key.Secret).want(t, "")
		n.wantRecorded(key.ID, 1)
		logged := n.wholeRequestLog(key.ID, apikey.RequestQuery{})[0]
		equal(t, "the logged address", logged.ClientIP, want)
		equal(t, "the logged country", logged.Country, "SE")
		equal(t, "the last address", must(n.GetKey(t.Context(), key.ID)).LastUsedIP, want)
	}
}

func TestUsageCountryComesFromGeolocatorOrTrustedHeader(t *testing.T) {
	t.Parallel()
	header, trusted := apikey.CountryHeader("cf-ipcountry"), apikey.TrustProxies(netip.MustParsePrefix("192.0.2.0/24"))
	both, wales := []apikey.Option{header, trusted}, lastBytePlaces{{"GB", "Wales"}}
	for name, c := range map[string]struct {
		geolocator apikey.Geolocator
		off        bool
		options    []apikey.Option
		sent, want string
	}{
		"no source":             {options: []apikey.Option{trusted}, sent: "SE"},
		"geolocator":            {geolocator: wales, want: "GB GB/Wales "},
		"header":                {options: both, sent: "se", want: "SE "},
		"geolocator first":      {geolocator: wales, options: both, sent: "SE", want: "GB GB/Wales "},
		"geolocator is unsure":  {geolocator: lastBytePlaces{{}}, options: both, sent: "SE", want: "SE "},
		"untrusted peer":        {options: []apikey.Option{header}, sent: "SE"},
		"CDN is unsure":         {options: both, sent: "XX"},
		"Tor":                   {options: both, sent: "T1"},
		"a name":                {options: both, sent: "Sweden"},
		"two bytes, one letter": {options: both, sent: "ſ"},
		"switched off":          {geolocator: wales, off: true, options: both, sent: "SE"},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNode(t, func(cfg *apikey.Config) { cfg.Usage.Geolocator, cfg.Disable.Geolocation = c.geolocator, c.off })
			key := n.key()
			r := request(key.Secret)
			r.Header.Set("X-Forwarded-For", "198.51.100.7")
			r.Header.Set("CF-IPCountry", c.sent)
			serve(apikey.Middleware(n.Service, c.options...)(okHandler), r).want(t, "")
			n.wantRecorded(key.ID, 1)

			report, places := must(n.KeyAnalytics(t.Context(), key.ID, apikey.UsageQuery{})), ""
			for _, place := range append(report.Countries, report.Regions...) {
				places += place.Name + " "
			}
			equal(t, "places", places, c.want)
			equal(t, "the logged country", n.wholeRequestLog(key.ID, apikey.RequestQuery{})[0].Country, c.want[:min(2, len(c.want))])
		})
	}
}
