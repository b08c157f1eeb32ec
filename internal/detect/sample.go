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

	// Requests counts every request, refused or not. Failures counts those that
	// were answered 4xx, or refused for a reason other than their rate.
	Requests, Failures int64
}

// Times in this package are Unix seconds from 1 to maxTime, and 0 means never.
const (
	minute  = 60
	day     = 24 * 60 * minute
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

func (s *Sample) traffic() traffic {
	return traffic{float64(s.Requests), clamp(float64(s.Failures), float64(s.Requests))}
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
