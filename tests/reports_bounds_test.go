package tests

import (
	"bufio"
	"compress/gzip"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
)

// loggedUsage reads one of the real access logs beside the checkout.
func loggedUsage(t *testing.T, name string) (all []apikey.Usage) {
	file, err := os.Open("../../shared/testdata/traffic/" + name)
	if err != nil {
		t.Skip("the real access logs are not beside the checkout:", err)
	}
	defer func() { check(t, file.Close()) }()
	var unix int64
	for lines := bufio.NewScanner(must(gzip.NewReader(file))); lines.Scan(); {
		cells := strings.Split(lines.Text(), "\t")
		unix += must(strconv.ParseInt(cells[0], 10, 64))
		all = append(all, apikey.Usage{
			Time: time.Unix(unix, 0), Method: cells[3], Endpoint: cells[4],
			Status: must(strconv.Atoi(cells[5])), ResponseBytes: must(strconv.ParseInt(cells[6], 10, 64)),
		})
	}
	return all
}

func TestEndpointCountsOfRealLogsAreExactOrMarked(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"apache.tsv.gz", "erddap.tsv.gz"} {
		t.Run(name, func(t *testing.T) {
			requests := loggedUsage(t, name)
			n := newNode(t, func(c *apikey.Config) { c.Disable.RequestLog = true })
			id := n.key().ID
			truth := map[string]int64{}
			var bytes int64
			for i, u := range requests {
				n.Clock.Set(u.Time)
				n.trackUsage(id, u)
				truth[u.Method+" "+u.Endpoint]++
				bytes += u.ResponseBytes
				if i%500 == 0 {
					check(t, n.Flush(t.Context()))
				}
			}
			check(t, n.Flush(t.Context()))

			countShort := func() (short int) {
				stats := must(n.UsageStats(t.Context(), id, apikey.UsageQuery{From: requests[0].Time.AddDate(0, 0, -1), TopEndpoints: 256}))
				equal(t, "requests", stats.TotalRequests, int64(len(requests)))
				equal(t, "bytes", stats.ResponseBytes, bytes)
				var sum int64
				for _, e := range stats.Endpoints {
					sum += e.Requests
					if e.Endpoint == "(other)" || e.Requests == truth[e.Endpoint] {
						continue
					}
					short++
					if !e.LowerBound || e.Requests > truth[e.Endpoint] {
						t.Errorf("%+v, but it had %d requests", e, truth[e.Endpoint])
					}
				}
				equal(t, "the sum over endpoints", sum, stats.TotalRequests)
				return short
			}
			byHour := countShort()
			n.Clock.Advance(100 * reportDay)
			check(t, n.Maintain(t.Context()))
			if byDay := countShort(); byHour+byDay == 0 {
				t.Error("no count was too low, so the log does not test the marks")
			}
		})
	}
}

func TestCountsStayUnmarkedWhenOnlyTheReportIsCapped(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	id := n.key().ID
	for i := range 400 {
		n.trackUsage(id, apikey.Usage{Endpoint: fmt.Sprint("job ", i), Time: noon.Add(-time.Duration(i%2) * time.Hour)})
	}
	endpoints := n.stats(id).Endpoints
	equal(t, "the first endpoint", endpoints[0], apikey.EndpointUsage{Endpoint: "(other)", Requests: 145})
	equal(t, "marked", slices.ContainsFunc(endpoints, func(e apikey.EndpointUsage) bool { return e.LowerBound }), false)
}

// oneCountry puts every address in Sweden.
type oneCountry struct{}

func (oneCountry) Locate(netip.Addr) (country, region string) { return "SE", "Gotland" }

func TestPlacesAndStatusesPastTheirCapsAreMarked(t *testing.T) {
	t.Parallel()
	n := newNode(t, func(c *apikey.Config) { c.Usage.Geolocator, c.Disable.RequestLog = oneCountry{}, true })
	id := n.key().ID
	for i := range 5000 {
		n.trackUsage(id, apikey.Usage{ClientIP: netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)}), Status: 400 + i%300})
	}
	check(t, n.Flush(t.Context()))
	report := must(n.KeyAnalytics(t.Context(), id, apikey.UsageQuery{}))
	sameReport(t, "countries", report.Countries, []apikey.NameCount{{Name: "SE", Requests: 4096, LowerBound: true}, {Name: "(other)", Requests: 904}})
	equal(t, "the region", report.Regions[0], apikey.NameCount{Name: "SE/Gotland", Requests: 4096, LowerBound: true})
	equal(t, "the most frequent status", report.Errors[1], apikey.StatusCount{Status: 400, Requests: 17, LowerBound: true})
	equal(t, "the one endpoint is marked", report.Endpoints[0].LowerBound, false)
}
