package middleware_test

import (
	"net/http"
	"net/netip"
	"strings"
	"testing"

	"github.com/apikey/apikey/middleware"
)

var proxies = middleware.Proxies{Trusted: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}}

func viaProxy(lines ...string) *http.Request {
	r := &http.Request{RemoteAddr: "10.0.0.1:4000", Header: http.Header{}}
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ": ")
		r.Header.Add(name, value)
	}
	return r
}

func TestTheSpellingsOfRealProxies(t *testing.T) {
	for want, requests := range map[string][][]string{
		"192.0.2.7": {
			{"X-Forwarded-For: 192.0.2.7:5123"}, {"X-Forwarded-For: ::ffff:192.0.2.7"}, {"X-Real-IP: 192.0.2.7"},
			{"X-Forwarded-For: 6.6.6.6,192.0.2.7 , 10.2.2.2,"}, {"X-Forwarded-For: 6.6.6.6", "X-Forwarded-For: 192.0.2.7"},
			{`Forwarded: for=6.6.6.6, proto=https;For="192.0.2.7:1";by=10.0.0.1`},
		},
		"2001:db8::7": {
			{"X-Forwarded-For: 2001:DB8::7"}, {"X-Forwarded-For: [2001:db8::7]:443"}, {"X-Forwarded-For: 2001:db8::7%eth0"},
			{"X-Forwarded-For: 2001:db8:0:0:0:0:0:7:443"}, {`Forwarded: for="[2001:db8::7]"`},
		},
		"10.0.0.1":   {{}},
		"invalid IP": {{"X-Forwarded-For: 6.6.6.6, unknown"}, {"Forwarded: for=6.6.6.6, for=_hidden"}, {"X-Forwarded-For: [::1"}},
	} {
		for _, headers := range requests {
			if got := proxies.Client(viaProxy(headers...)).Addr.String(); got != want {
				t.Errorf("%q gives %s, want %s", headers, got, want)
			}
		}
	}
}

func TestParseAddrTakesNoListForAnAddress(t *testing.T) {
	for _, first := range []string{
		"203.0.113.5", "203.0.113.5:80", "203.0.113.5:", "203.0.113.5:_a1", `"203.0.113.5:80"`, "::ffff:203.0.113.5%x",
		"2001:db8::7", "[2001:db8::7]", "[2001:db8::7]:80", "2001:db8:0:0:0:0:0:7:443", "fe80::1%eth0", "[fe80::1%Ethernet 2]:80",
	} {
		if !middleware.ParseAddr(first).IsValid() {
			t.Errorf("%q alone is refused", first)
		}
		for _, separator := range []string{",", ", ", " ", "\t", ";"} {
			for _, second := range []string{"198.51.100.9", "198.51.100.9:80", "[::1]", "unknown"} {
				if list := first + separator + second; middleware.ParseAddr(list).IsValid() {
					t.Errorf("%q gives %v", list, middleware.ParseAddr(list))
				}
			}
		}
	}
}

func TestEveryProxyMustReportTLS(t *testing.T) {
	for header, want := range map[string]bool{
		"X-Forwarded-Proto: HTTPS": true, "Forwarded: for=1.1.1.1;proto=https": true,
		"X-Forwarded-Proto: https, http": false, "X-Forwarded-For: 1.1.1.1": false,
	} {
		if got := proxies.Secure(viaProxy(header)); got != want {
			t.Errorf("%q is secure: %v", header, got)
		}
	}
}

func FuzzParseAddr(f *testing.F) {
	for _, s := range []string{"", "1.2.3.4", " 1.2.3.4:5 ", `"[::1]:80"`, "::ffff:1.2.3.4/104", "fe80::1%x", "01.2.3.4", "1.2.3.256"} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		got := middleware.ParseAddr(s)
		if got.Is4In6() || got.Zone() != "" || got.IsValid() && middleware.ParseAddr(netip.AddrPortFrom(got, 80).String()) != got {
			t.Errorf("ParseAddr(%q) = %v, which is not canonical", s, got)
		}
		if got.IsValid() && strings.Contains(s, ",") {
			t.Errorf("ParseAddr(%q) = %v, from a list", s, got)
		}
		if want, err := netip.ParseAddr(s); err == nil && want.Zone() == "" && got != want.Unmap() {
			t.Errorf("ParseAddr(%q) = %v, want %v", s, got, want)
		}
		if want, err := netip.ParseAddrPort(s); err == nil && want.Addr().Zone() == "" && got != want.Addr().Unmap() {
			t.Errorf("ParseAddr(%q) = %v, want %v", s, got, want.Addr())
		}
		if prefix, err := middleware.ParsePrefix(s); err == nil && !prefix.Contains(prefix.Addr()) {
			t.Errorf("ParsePrefix(%q) = %v, which holds nothing", s, prefix)
		}
	})
}

// FuzzClient lets a client write anything before what the proxy adds.
func FuzzClient(f *testing.F) {
	for _, s := range []string{"", "10.0.0.9", `for="`, `for=10.0.0.9;x=",`} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, forged string) {
		for _, header := range []string{"X-Forwarded-For: " + forged + ", 192.0.2.7", "Forwarded: " + forged + ", for=192.0.2.7"} {
			if got := proxies.Client(viaProxy(header)).Addr.String(); got != "192.0.2.7" {
				t.Errorf("%q gives %s", header, got)
			}
		}
	})
}
