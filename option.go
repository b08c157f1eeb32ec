package apikey

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/middleware"
)

// Option configures [Middleware]. Options that list things add up if they are
// given twice.
type Option func(*settings)

// settings is what the options of one Middleware add up to.
type settings struct {
	route           route
	requireTLS      bool
	keepStreamsOpen bool
	extractor       middleware.Extractor
	proxies         middleware.Proxies
	countryHeader   string
	skip            func(*http.Request) bool
	preflight       http.Handler
	endpoint        func(*http.Request) string
	metadata        func(*http.Request) map[string]any
	style           style
}

func newSettings(svc *Service, options []Option) *settings {
	if svc == nil {
		panic("apikey: Middleware needs a Service")
	}
	s := &settings{route: route{cost: 1}, extractor: middleware.Extractor{Bearer: true, Headers: []string{"X-Api-Key"}}}
	for _, option := range options {
		option(s)
	}
	if err := s.route.prepare(svc.catalog); err != nil {
		panic(err)
	}
	checkQuotable("Realm", s.style.realm)
	checkQuotable("ResourceMetadata", s.style.resourceMetadata)
	if slices.ContainsFunc(s.proxies.Trusted, func(p netip.Prefix) bool { return !p.IsValid() }) {
		panic(invalid("TrustProxies", "must be given valid prefixes"))
	}
	return s
}

// checkQuotable panics unless an option's text can stand between quotes in a header.
func checkQuotable(option, text string) {
	if strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' || r == '"' || r == '\\' }) {
		panic(invalid(option, "must be printable ASCII without quotes or backslashes"))
	}
}

// Require admits only keys that have all of the permissions.
func Require(permissions ...Permission) Option {
	return func(s *settings) { s.route.requireAll(permissions) }
}

// RequireAny admits only keys that have at least one of the permissions.
func RequireAny(permissions ...Permission) Option {
	return func(s *settings) { s.route.needs = append(s.route.needs, permissionSet(permissions)) }
}

// RequireEnvironment admits only keys of one environment.
func RequireEnvironment(environment Environment) Option {
	return func(s *settings) { s.route.environment = environment }
}

// RequireTLS refuses requests that the client sent in the clear. Behind a proxy
// that ends TLS it needs [TrustProxies].
func RequireTLS() Option { return func(s *settings) { s.requireTLS = true } }

// NamedLimits also charges the request to these of [Limits].Named. Prefer [Meter],
// which draws on the same limits, can settle afterwards, and can be billed.
func NamedLimits(names ...string) Option {
	return func(s *settings) { s.route.namedLimits = append(s.route.namedLimits, names...) }
}

// Cost makes a request take n, and not 1, from each quota and from the burst.
// It is still one request in usage reports. Of nested costs the highest counts.
// It is no price, and is never billed: to count units, prefer [Meter].
func Cost(n int64) Option {
	return func(s *settings) { s.route.cost = n }
}

// Skip passes the requests for which skip returns true straight to the handler,
// unchecked and unrecorded.
func Skip(skip func(*http.Request) bool) Option {
	return func(s *settings) {
		if earlier := s.skip; earlier != nil {
			s.skip = func(r *http.Request) bool { return earlier(r) || skip(r) }
		} else {
			s.skip = skip
		}
	}
}

// Preflight sends CORS preflight requests, which browsers make without a key,
// to h and never to the protected handler. Without it they are refused.
func Preflight(h http.Handler) Option { return func(s *settings) { s.preflight = h } }

// Endpoint names the request in usage records. The function is called after
// the handler, when a router knows its route. If it returns "", the name is the
// request's Pattern, or failing that its path. A name that starts with a slash
// gets the method in front.
func Endpoint(name func(*http.Request) string) Option {
	return func(s *settings) { s.endpoint = name }
}

// UsageMetadata adds to the request's record in the request log, as
// [Usage].Metadata does. The function is called after the handler.
func UsageMetadata(metadata func(*http.Request) map[string]any) Option {
	return func(s *settings) { s.metadata = metadata }
}

// OnRefusal writes the response to a refused request, in place of
// [Result.Problem]. The headers of [Result.WriteHeaders] are already set. It
// must write a status, such as [Reason.HTTPStatus].
func OnRefusal(respond func(http.ResponseWriter, *http.Request, *Result)) Option {
	return func(s *settings) { s.style.onRefusal = respond }
}

// Realm sets the realm in WWW-Authenticate. Default "api".
func Realm(realm string) Option { return func(s *settings) { s.style.realm = realm } }

// ResourceMetadata adds resource_metadata to WWW-Authenticate. It is the URL of the
// document of RFC 9728, in which MCP clients find out where to sign in.
func ResourceMetadata(url string) Option { return func(s *settings) { s.style.resourceMetadata = url } }

// IETFHeaders also sends RateLimit and RateLimit-Policy, for every limit, as
// draft-ietf-httpapi-ratelimit-headers-10 defines them.
func IETFHeaders() Option { return func(s *settings) { s.style.ietfHeaders = true } }

// KeepStreamsOpen lets the route's streams run on after their secret has
// stopped working, and after [Service.Close].
func KeepStreamsOpen() Option { return func(s *settings) { s.keepStreamsOpen = true } }

// KeepCacheControl leaves Cache-Control as the handler set it, without adding
// "private". A shared cache in front may then serve one key's response to anyone.
func KeepCacheControl() Option { return func(s *settings) { s.style.keepCacheControl = true } }

// KeepLimitHeaders lets a handler change the limit headers or add its own, which
// are otherwise replaced with the middleware's when the response is sent.
func KeepLimitHeaders() Option { return func(s *settings) { s.style.keepLimitHeaders = true } }

// FromHeader also reads keys from these headers, beside Authorization and
// X-API-Key.
func FromHeader(names ...string) Option {
	return func(s *settings) {
		s.extractor.Headers = append(s.extractor.Headers, collect.Map(names, http.CanonicalHeaderKey)...)
	}
}

// FromBasicAuth also reads keys from the user name or the password of Basic
// authentication.
func FromBasicAuth() Option { return func(s *settings) { s.extractor.Basic = true } }

// FromQuery also reads keys from these query parameters. URLs end up in the
// logs of proxies and browsers, so use it only where clients cannot set headers.
func FromQuery(names ...string) Option {
	return func(s *settings) { s.extractor.Query = append(s.extractor.Query, names...) }
}

// TrustProxies believes what peers in these ranges say about the client: its
// address, in the first of X-Forwarded-For, Forwarded and X-Real-IP that is
// present, and its use of TLS. If the proxies do not write X-Forwarded-For, a
// client could, so name their header with [ForwardedHeader].
func TrustProxies(ranges ...netip.Prefix) Option {
	return func(s *settings) {
		for _, given := range ranges {
			prefix, _ := middleware.ParsePrefix(given.String()) // an invalid one stays invalid
			s.proxies.Trusted = append(s.proxies.Trusted, prefix)
		}
	}
}

// TrustLocalProxy is [TrustProxies] for a proxy that connects over a Unix socket.
func TrustLocalProxy() Option { return func(s *settings) { s.proxies.TrustLocal = true } }

// ForwardedHeader names the one header in which trusted proxies give the
// client's address, such as "CF-Connecting-IP".
func ForwardedHeader(name string) Option {
	return func(s *settings) { s.proxies.Header = http.CanonicalHeaderKey(name) }
}

// CountryHeader names a header in which trusted proxies give the client's
// country, such as "CF-IPCountry". A [Geolocator] that knows the address wins.
func CountryHeader(name string) Option { return func(s *settings) { s.countryHeader = name } }
