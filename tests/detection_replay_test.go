package tests

// This file replays real access logs, with model-labelled thefts spliced in.
//
// Method. A client is an address, and it is regular if it has enough history to be
// judged. Each log's regular clients are dealt in turn, busiest first, to the tuning part
// and the held-out part. So are its other clients with ten requests or more, which play
// the thieves. The first four days of the load balancer's counts, spread evenly, make one
// more held-out client.
//
// Each regular client suffers 75 thefts, each on a key of its own: 25 at a random time, 25
// within two minutes after a request of the owner's, and 25 of those without geolocation.
// Usage is flushed every four seconds from half an hour before a theft, and hourly before
// that. A client that is left alone is flushed every four seconds throughout, except the
// load balancer, which is flushed hourly.
//
// Data. docs/detection.md names the sources. Put gzipped copies in
// ../shared/testdata/traffic, beside the clone, or the tests skip.
//
//   - erddap.tsv.gz is the data API from 12 to 20 May 2024, and apache.tsv.gz is the web
//     site, in whose original every minute reads ":05". They have one request a line, in
//     order of time, with tabs between these columns: the seconds since the line before
//     (Unix seconds in the first), the client's address or a stand-in, the user agent,
//     method, path, status and response bytes.
//   - elb.txt.gz has one count a line: the load balancer's requests in five minutes.

import (
	"bufio"
	"cmp"
	"compress/gzip"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/testserver"
)

var fullReplay = flag.Bool("full-replay", false, "replay real traffic at the length that docs/detection.md reports")

const (
	replayFlushInterval = 4 * time.Second // the default
	replayDeadline      = 5 * time.Minute

	// The defaults of Security.MinHistory and Security.MinRequests. A client
	// that has both is a regular one.
	replayMinHistory  = 72 * time.Hour
	replayMinRequests = 200
)

// loggedRequest is one line of a real access log.
type loggedRequest struct {
	at     time.Time
	addr   netip.Addr
	status int
}

// loggedClient is all that one address sent, in order.
type loggedClient []loggedRequest

// judgedFrom returns when the client has enough history to be judged, if ever.
func (c loggedClient) judgedFrom() (time.Time, bool) {
	for _, r := range c[min(len(c), replayMinRequests):] {
		if r.at.Sub(c[0].at) >= replayMinHistory {
			return r.at, true
		}
	}
	return time.Time{}, false
}

func realTrafficLines(t *testing.T, name string) (lines []string) {
	testserver.Slow(t)
	file, err := os.Open(filepath.Join("..", "..", "shared", "testdata", "traffic", name))
	if errors.Is(err, fs.ErrNotExist) {
		t.Skip("the real access logs are not beside the checkout")
	}
	check(t, err)
	defer func() { check(t, file.Close()) }()
	scanner := bufio.NewScanner(must(gzip.NewReader(file)))
	for scanner.Scan() {
		lines = append(lines, scanner.Text())
	}
	check(t, scanner.Err())
	return lines
}

// loggedClients returns the clients of an access log, the busiest first.
func loggedClients(t *testing.T, name string) (clients []loggedClient) {
	index := map[string]int{}
	var now int64
	for _, line := range realTrafficLines(t, name) {
		fields := strings.Split(line, "\t")
		var gap int64
		var addr string
		var status int
		must(fmt.Sscan(fields[0]+" "+fields[1]+" "+fields[5], &gap, &addr, &status))
		now += gap
		if _, known := index[addr]; !known {
			index[addr] = len(clients)
			clients = append(clients, nil)
		}
		i := index[addr]
		clients[i] = append(clients[i], loggedRequest{time.Unix(now, 0), netip.MustParseAddr(addr), status})
	}
	slices.SortStableFunc(clients, func(a, b loggedClient) int { return cmp.Compare(len(b), len(a)) })
	return clients
}

// loadBalancerClient spreads a load balancer's first days of five-minute counts
// evenly, as the requests of one client.
func loadBalancerClient(t *testing.T, days int) (client loggedClient) {
	const step = 5 * time.Minute
	for i, line := range realTrafficLines(t, "elb.txt.gz")[:days*24*12] {
		var count int
		must(fmt.Sscan(line, &count))
		for j := range count {
			offset := time.Duration(i)*step + time.Duration(j)*step/time.Duration(count)
			client = append(client, loggedRequest{noon.Add(offset), ownerAddr, http.StatusOK})
		}
	}
	return client
}

// replayPart is one side of the split between tuning and reporting.
type replayPart struct {
	owners  []loggedClient
	thieves []loggedClient
}

// splitRealTraffic deals each log's regular clients to the two parts in turn,
// busiest first, and likewise its other clients of ten requests or more. The
// load balancer is held out.
func splitRealTraffic(t *testing.T) (tuning, heldOut replayPart) {
	parts := [2]*replayPart{&tuning, &heldOut}
	for _, name := range []string{"erddap.tsv.gz", "apache.tsv.gz"} {
		var owners, thieves int
		for _, client := range loggedClients(t, name) {
			if _, regular := client.judgedFrom(); regular {
				part := parts[owners%2]
				part.owners = append(part.owners, client)
				owners++
			} else if len(client) >= 10 {
				part := parts[thieves%2]
				part.thieves = append(part.thieves, client)
				thieves++
			}
		}
	}
	heldOut.owners = append(heldOut.owners, loadBalancerClient(t, 4))
	return tuning, heldOut
}

// replayAtlas puts the thief abroad, and every logged address in one country.
type replayAtlas struct{}

func (replayAtlas) Locate(addr netip.Addr) (country, region string) {
	if addr == thiefAddr {
		return "RO", ""
	}
	return "SE", ""
}

// replay plays logged requests through Middleware, on the node's clock.
type replay struct {
	*node
	script []scriptedRequest
}

type scriptedRequest struct {
	loggedRequest
	secret *string
	prompt bool // it is flushed as in production, and not within the hour
}

func newReplay(t *testing.T, start time.Time, atlas apikey.Geolocator) *replay {
	n := newNode(t, withLimits(apikey.Limits{}), func(c *apikey.Config) {
		c.Usage.Geolocator = atlas
		c.Disable.RequestLog = true
	})
	n.Clock.Set(start)
	return &replay{node: n}
}

func (r *replay) play() {
	slices.SortStableFunc(r.script, func(a, b scriptedRequest) int { return a.at.Compare(b.at) })
	var status int
	guarded := apikey.Middleware(r.Service)(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status) }))
	req := request("")
	var due time.Time // of the next flush, if usage is waiting
	flush := func() {
		r.Clock.Set(due)
		check(r.tb, r.Flush(r.tb.Context()))
		due = time.Time{}
	}
	for _, next := range r.script {
		if !due.IsZero() && !next.at.Before(due) {
			flush()
		}
		r.Clock.Set(next.at)
		status = next.status
		req.RemoteAddr = netip.AddrPortFrom(next.addr, 4000).String()
		req.Header.Set("Authorization", "Bearer "+*next.secret)
		guarded.ServeHTTP(httptest.NewRecorder(), req)

		interval := time.Hour
		if next.prompt {
			interval = replayFlushInterval
		}
		if tick := next.at.Truncate(interval).Add(interval); due.IsZero() || tick.Before(due) {
			due = tick
		}
	}
	flush()
}

// suspicions returns when a key was reported, and checks that it still works.
func (r *replay) suspicions(id string) (times []time.Time) {
	equal(r.tb, "status", must(r.GetKey(r.tb.Context(), id)).Status, apikey.StatusActive)
	query := apikey.AuditQuery{KeyID: id, Kinds: []apikey.AuditKind{apikey.AuditSuspicious}}
	for _, entry := range must(r.AuditLog(r.tb.Context(), query)).Items {
		times = append(times, entry.Time)
	}
	return times
}

// splice adds a key that the owner uses as logged, and from which the thief
// sends its own first requests, beginning at the given time.
func (r *replay) splice(owner, thief loggedClient, at time.Time) (keyID string) {
	key := r.key()
	end := at.Add(replayDeadline)
	for _, req := range owner {
		if req.at.Before(end) {
			r.script = append(r.script, scriptedRequest{req, &key.Secret, at.Sub(req.at) < 30*time.Minute})
		}
	}
	for _, req := range thief {
		req.at = at.Add(req.at.Sub(thief[0].at))
		req.addr = thiefAddr
		if req.at.Before(end) {
			r.script = append(r.script, scriptedRequest{req, &key.Secret, true})
		}
	}
	return key.ID
}

// theftTime draws a time at which the owner's key is judged: any such time, or
// with justAfter one within two minutes of a request of the owner's.
func theftTime(random *rand.Rand, owner loggedClient, justAfter bool) time.Time {
	from, _ := owner.judgedFrom()
	if justAfter {
		first := slices.IndexFunc(owner, func(r loggedRequest) bool { return r.at.After(from) })
		previous := owner[first+random.IntN(len(owner)-first)]
		return previous.at.Add(time.Duration(1+random.IntN(120)) * time.Second)
	}
	span := owner[len(owner)-1].at.Sub(from)
	return from.Add(time.Duration(random.Int64N(int64(span))))
}

func TestRealTrafficLeftAloneRaisesNoAlert(t *testing.T) {
	t.Parallel()
	tuning, heldOut := splitRealTraffic(t)
	owners := slices.Concat(tuning.owners, heldOut.owners)
	equal(t, "regular clients", len(owners), 7)
	for i, owner := range owners {
		r := newReplay(t, owner[0].at, replayAtlas{})
		key := r.key()
		for _, req := range owner {
			r.script = append(r.script, scriptedRequest{req, &key.Secret, *fullReplay && len(owner) < 10_000})
		}
		r.play()
		equal(t, fmt.Sprint("alerts for client ", i), len(r.suspicions(key.ID)), 0)
	}
}

func TestRealTrafficTheftsAreAlertedInTime(t *testing.T) {
	t.Parallel()
	tuning, heldOut := splitRealTraffic(t)
	theftsPerOwner := 1
	if *fullReplay {
		theftsPerOwner = 25
	}
	for name, part := range map[string]replayPart{"tuning": tuning, "held out": heldOut} {
		t.Run(name, func(t *testing.T) {
			random := rand.New(rand.NewPCG(1, 1))
			for _, row := range []struct {
				name      string
				atlas     apikey.Geolocator
				justAfter bool
			}{
				{"at any time", replayAtlas{}, false},
				{"just after the owner", replayAtlas{}, true},
				{"just after the owner, without geolocation", nil, true},
			} {
				var alerted int
				for _, owner := range part.owners {
					r := newReplay(t, owner[0].at, row.atlas)
					thefts := map[string]time.Time{}
					for range theftsPerOwner {
						at := theftTime(random, owner, row.justAfter)
						thief := part.thieves[random.IntN(len(part.thieves))]
						thefts[r.splice(owner, thief, at)] = at
					}
					r.play()
					for id, at := range thefts {
						inTime := func(alert time.Time) bool { return alert.After(at) && alert.Sub(at) <= replayDeadline }
						if slices.ContainsFunc(r.suspicions(id), inTime) {
							alerted++
						}
					}
				}
				total := theftsPerOwner * len(part.owners)
				t.Logf("%s: %d of %d thefts alerted within five minutes", row.name, alerted, total)
				if alerted*10 < total*9 {
					t.Errorf("%s: want at least 90%%", row.name)
				}
			}
		})
	}
}
