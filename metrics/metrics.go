// Package metrics exports what one node of a service does to Prometheus.
//
// All names start with "apikey_", and no label names a key, a user or an
// endpoint. For a prefix or labels of your own, or for several services in one
// registry, register through [prometheus.WrapRegistererWithPrefix] or
// [prometheus.WrapRegistererWith].
package metrics

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/puzpuzpuz/xsync/v4"

	"github.com/apikey/apikey"
)

// Option configures [New].
type Option func(*config) error

type config struct{ buckets []float64 }

// WithBuckets sets the upper bounds, in seconds, of the buckets of
// apikey_request_duration_seconds. The default is [prometheus.DefBuckets].
func WithBuckets(bounds ...float64) Option {
	return func(c *config) error {
		previous, rising := 0.0, len(bounds) > 0
		for _, bound := range bounds {
			previous, rising = bound, rising && bound > previous
		}
		if !rising {
			return fmt.Errorf("metrics: WithBuckets needs bounds that are above 0 and rise, not %v", bounds)
		}
		c.buckets = slices.Clone(bounds)
		return nil
	}
}

// decisionBuckets reach from a key in memory to a store that times out.
var decisionBuckets = []float64{5e-6, 25e-6, 1e-4, 5e-4, 0.001, 0.005, 0.025, 0.1, 0.5, 2.5}

// Collector is a [prometheus.Collector] for one service. Counting a request
// takes no lock and allocates nothing, and a scrape asks no server.
type Collector struct {
	svc  *apikey.Service
	stop func()

	decisions, unenforced *prometheus.CounterVec
	hits, misses          prometheus.Counter
	deciding              prometheus.Histogram
	durations             *prometheus.HistogramVec

	// These hold the vectors' children, as asking a vector takes its lock.
	outcomes *xsync.Map[outcome, counters]
	byClass  [5]prometheus.Observer
}

var _ prometheus.Collector = (*Collector)(nil)

type outcome struct {
	reason apikey.Reason
	tier   string
}

type counters struct {
	decisions  prometheus.Counter
	unenforced prometheus.Counter // nil for a refusal
}

// New returns a Collector that counts the requests of svc from now on. It
// still has to be registered.
func New(svc *apikey.Service, opts ...Option) (*Collector, error) {
	cfg := config{buckets: prometheus.DefBuckets}
	var err error
	if svc == nil {
		err = errors.New("metrics: New needs a Service")
	}
	for _, opt := range opts {
		err = errors.Join(err, opt(&cfg))
	}
	if err != nil {
		return nil, err
	}
	c := &Collector{
		svc: svc, outcomes: xsync.NewMap[outcome, counters](),
		decisions: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "apikey_decisions_total", Help: `Requests, by the reason for their refusal or "allowed", and by the tier of a known key.`,
		}, []string{"reason", "tier"}),
		unenforced: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "apikey_unenforced_limits_total", Help: "Requests that exceeded an observe-only limit, and were allowed.",
		}, []string{"tier"}),
		hits: prometheus.NewCounter(prometheus.CounterOpts{
			Name: "apikey_key_table_hits_total", Help: "Requests whose key was in memory.",
		}),
		misses: prometheus.NewCounter(prometheus.CounterOpts{
			Name: "apikey_key_table_misses_total", Help: "Requests with a well-formed key that was not in memory.",
		}),
		deciding: prometheus.NewHistogram(prometheus.HistogramOpts{
			Name: "apikey_decision_duration_seconds", Help: "Time taken to allow or refuse a request.", Buckets: decisionBuckets,
		}),
		durations: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "apikey_request_duration_seconds", Help: "Time until an allowed request ended, by the class of its status.", Buckets: cfg.buckets,
		}, []string{"status"}),
	}
	for i := range c.byClass {
		c.byClass[i] = c.durations.WithLabelValues(strconv.Itoa(i+1) + "xx")
	}
	// The series that people alert on start at zero, or rate() would miss their first rise.
	c.countersFor(outcome{reason: apikey.ReasonUnavailable})
	for _, tier := range svc.Tiers() {
		for _, reason := range []apikey.Reason{"", apikey.ReasonRateLimited, apikey.ReasonUnavailable} {
			c.countersFor(outcome{reason, tier.Name})
		}
	}
	c.stop = svc.Observe(c.observe)
	return c, nil
}

// Stop ends the counting of requests. Only a Collector that is dropped before
// its service needs it.
func (c *Collector) Stop() { c.stop() }

func (c *Collector) observe(o apikey.Observation) {
	count := c.countersFor(outcome{o.Reason, o.Tier})
	count.decisions.Inc()
	if o.Deciding > 0 { // zero if it was not measured
		c.deciding.Observe(o.Deciding.Seconds())
	}
	if o.Warm {
		c.hits.Inc()
	} else if o.Tier != "" || !slices.Contains(beforeLookUp, o.Reason) {
		c.misses.Inc()
	}
	if o.Reason == "" {
		c.byClass[min(max(o.Status/100, 1), len(c.byClass))-1].Observe(o.Duration.Seconds())
		if o.Exceeded {
			count.unenforced.Inc()
		}
	}
}

var beforeLookUp = []apikey.Reason{apikey.ReasonTLSRequired, apikey.ReasonMissingKey, apikey.ReasonConflictingKeys, apikey.ReasonMalformedKey}

func (c *Collector) countersFor(o outcome) counters {
	count, ok := c.outcomes.Load(o)
	if !ok { // callers that race get the same children
		count.decisions = c.decisions.WithLabelValues(cmp.Or(string(o.reason), "allowed"), o.tier)
		if o.reason == "" {
			count.unenforced = c.unenforced.WithLabelValues(o.tier)
		}
		c.outcomes.Store(o, count)
	}
	return count
}

func (c *Collector) ofRequests() []prometheus.Collector {
	return []prometheus.Collector{c.decisions, c.unenforced, c.hits, c.misses, c.deciding, c.durations}
}

// Describe implements [prometheus.Collector].
func (c *Collector) Describe(ch chan<- *prometheus.Desc) {
	for _, collector := range c.ofRequests() {
		collector.Describe(ch)
	}
	describeHealth(ch)
}

// Collect implements [prometheus.Collector].
func (c *Collector) Collect(ch chan<- prometheus.Metric) {
	for _, collector := range c.ofRequests() {
		collector.Collect(ch)
	}
	collectHealth(ch, c.svc.Health())
}
