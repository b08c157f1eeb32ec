package detect

import (
	"encoding/binary"
	"math"
	"net/netip"
	"time"
)

// Sample is the traffic that one node saw from one source. It must hold only
// requests that presented the key's current secret, or anyone could frame a key.
type Sample struct {
	Addr        netip.Addr // invalid if unknown
	Country     string     // ISO 3166-1 alpha-2; anything else means unknown
	Reputation  float64    // from 0 (good) to 1 (bad)
	First, Last time.Time  // the requests are taken to be spread evenly between

	// Requests counts every request, refused or not. Limited counts those that
	// our own limits refused. Failures counts those that were answered 4xx, or
	// refused for any other reason.
	Requests, Failures, Limited int64

	// AllowListed is what the function of that name says of Addr.
	AllowListed bool
}

// The widest ranges of an allow-list that still name a place.
const (
	widestIPv4Range = 8
	widestIPv6Range = 16
)

// AllowListed reports whether a key's allow-list names addr as a place where the
// key is expected. A range such as 0.0.0.0/0 lets addr in, but names no place.
func AllowListed(allowList []netip.Prefix, addr netip.Addr) bool {
	for _, allowed := range allowList {
		widest := widestIPv6Range
		if allowed.Addr().Is4() {
			widest = widestIPv4Range
		}
		if allowed.Bits() >= widest && allowed.Contains(addr.Unmap().WithZone("")) {
			return true
		}
	}
	return false
}

// Times in this package are Unix seconds from 1 to maxTime, and 0 means never.
const (
	minute  = 60
	hour    = 60 * minute
	day     = 24 * hour
	week    = 7 * day
	maxTime = 1 << 38
)

func (s *Sample) empty() bool { return s.Requests <= 0 || s.Last.Unix() <= 0 }

func (s *Sample) span() (first, last int64) {
	first, last = s.First.Unix(), min(s.Last.Unix(), maxTime)
	if first <= 0 || first > last {
		first = last
	}
	return first, last
}

// spanOf returns the first and the last request of all samples. Latest is 0 if
// there is none.
func spanOf(samples []Sample) (earliest, latest int64) {
	earliest = maxTime
	for i := range samples {
		if s := &samples[i]; !s.empty() {
			first, last := s.span()
			earliest = min(earliest, first)
			latest = max(latest, last)
		}
	}
	return earliest, latest
}

// traffic leaves out the requests that our own limits refused. They show that
// the source has the secret, but a client that retries them is no flood, and must
// not teach the profile a rate that was never served.
func (s *Sample) traffic() traffic {
	requests := float64(s.Requests)
	requests -= clamp(float64(s.Limited), requests)
	return traffic{requests: requests, failures: clamp(float64(s.Failures), requests)}
}

// The IDs below are stored, so the way they are derived is part of the format.
const (
	networkBits = 12
	networkIDs  = 1 << networkBits
	countryIDs  = 26 * 26
	worstGrade  = 10
)

// network hashes the source's IPv4 /16 or IPv6 /32, which is wide enough that a
// provider handing out another address is seldom news. The hash is so short that
// it cannot be turned back into one network: about sixteen /16s share each value.
func (s *Sample) network() (id uint16, ok bool) {
	if !s.Addr.IsValid() {
		return 0, false
	}
	bytes := s.Addr.As16()
	prefix := 1<<32 | uint64(binary.BigEndian.Uint32(bytes[:]))
	if s.Addr.Unmap().Is4() {
		prefix = uint64(binary.BigEndian.Uint16(bytes[12:]))
	}
	const golden = 0x9e3779b97f4a7c15 // 2⁶⁴/φ, which sends neighbours far apart
	return uint16(prefix * golden >> (64 - networkBits)), true
}

func (s *Sample) country() (id uint16, ok bool) {
	if len(s.Country) != 2 {
		return 0, false
	}
	const lower = 'a' - 'A'
	a, b := (s.Country[0]|lower)-'a', (s.Country[1]|lower)-'a'
	return uint16(a)*26 + uint16(b), a < 26 && b < 26
}

func countryCode(id uint16) string {
	return string([]rune{'A' + rune(id/26), 'A' + rune(id%26)})
}

// grade is the reputation in tenths. A good one is not worth remembering.
func (s *Sample) grade() (id uint16, ok bool) {
	id = uint16(math.Round(clamp(s.Reputation, 1) * worstGrade))
	return id, id > 0
}
