// Package metrics exports what one node of a service does to Prometheus.
//
// All names start with "apikey_", and no label names a key, a user, an account
// or an endpoint. For a prefix or labels of your own, or for several services in one
// registry, register through [prometheus.WrapRegistererWithPrefix] or
// [prometheus.WrapRegistererWith].
package metrics

import (
	"cmp"
	"errors"
	"fmt"
	"math"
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
		if !positiveAndRising(bounds) {
			return fmt.Errorf("metrics: WithBuckets needs bounds that are above 0 and rise, not %v", bounds)
		}
		c.buckets = slices.Clone(bounds)
		return nil
	}
}

func positiveAndRising(bounds []float64) bool {
	previous := 0.0
	for _, bound := range bounds {
		if math.IsNaN(bound) || bound <= previous {
			return false
		}
		previous = bound
	}
	return len(bounds) > 0
}

// decisionBuckets reach from a key in memory to a store that times out.
var decisionBuckets = []float64{5e-6, 25e-6, 1e-4, 5e-4, 0.001, 0.005, 0.025, 0.1, 0.5, 2.5}

// Collector is a [prometheus.Collector] for one service. Counting a request
// takes no lock and allocates nothing, and a scrape asks no server.
type Collector struct {
	svc   *apikey.Service
	stops []func()

	decisions  *prometheus.CounterVec
	unenforced *prometheus.CounterVec
	cost       *prometheus.CounterVec
	units      *prometheus.CounterVec
	charged    *prometheus.CounterVec
	hits       prometheus.Counter
	misses     prometheus.Counter
	deciding   prometheus.Histogram
	durations  *prometheus.HistogramVec

	// These hold the vectors' children, as asking a vector takes its lock.
	byOutcome *xsync.Map[outcome, outcomeCounters]
	byMeter   *xsync.Map[meterLabels, prometheus.Counter]
	byCharge  *xsync.Map[chargeLabels, prometheus.Counter]
	byClass   [5]prometheus.Observer // of status, from 1xx to 5xx
}

var _ prometheus.Collector = (*Collector)(nil)

// outcome is the labels of a decision. Its reason is empty if it allowed the request.
type outcome struct {
	reason apikey.Reason
	tier   string
}

// outcomeCounters has only decisions for a refusal.
type outcomeCounters struct {
	decisions, unenforced, cost prometheus.Counter
}

// meterLabels are few, since a service counts only the meters that its tiers name.
type meterLabels struct {
	meter, tier string
	environment apikey.Environment
}

type chargeLabels struct {
	meterLabels
	currency string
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
	c := newCollector(svc, cfg)
	c.startAtZero(svc.Tiers())
	c.stops = []func(){svc.Observe(c.observe), svc.ObserveUnits(c.observeUnits)}
	return c, nil
}

func newCollector(svc *apikey.Service, cfg config) *Collector {
	c := &Collector{
		svc:       svc,
		byOutcome: xsync.NewMap[outcome, outcomeCounters](),
		byMeter:   xsync.NewMap[meterLabels, prometheus.Counter](),
		byCharge:  xsync.NewMap[chargeLabels, prometheus.Counter](),

		decisions: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "apikey_decisions_total",
			Help: `Requests, by the reason for their refusal or "allowed", and by the tier of a known key.`,
		}, []string{"reason", "tier"}),
		unenforced: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "apikey_unenforced_limits_total",
			Help: "Requests that exceeded an observe-only limit, and were allowed.",
		}, []string{"tier"}),
		cost: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "apikey_request_cost_total",
			Help: "Allowed requests, each counted by its cost.",
		}, []string{"tier"}),
		units: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "apikey_meter_units_total",
			Help: "Units spent, by meter, and by the tier and environment of the key.",
		}, []string{"meter", "tier", "environment"}),
		charged: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "apikey_meter_charged_total",
			Help: "What units have cost, in whole dollars, euros or yen. Only statements are exact.",
		}, []string{"meter", "tier", "environment", "currency"}),
		hits: prometheus.NewCounter(prometheus.CounterOpts{
			Name: "apikey_key_table_hits_total",
			Help: "Requests whose key was in memory.",
		}),
		misses: prometheus.NewCounter(prometheus.CounterOpts{
			Name: "apikey_key_table_misses_total",
			Help: "Requests with a well-formed key that was not in memory.",
		}),
		deciding: prometheus.NewHistogram(prometheus.HistogramOpts{
			Name:    "apikey_decision_duration_seconds",
			Help:    "Time taken to allow or refuse a request.",
			Buckets: decisionBuckets,
		}),
		durations: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name:    "apikey_request_duration_seconds",
			Help:    "Time until an allowed request ended, by the class of its status.",
			Buckets: cfg.buckets,
		}, []string{"status"}),
	}
	for i := range c.byClass {
		c.byClass[i] = c.durations.WithLabelValues(strconv.Itoa(i+1) + "xx")
	}
	return c
}

// startAtZero creates the series that people alert on. If one first appeared
// with a count, rate() would miss that rise.
func (c *Collector) startAtZero(tiers []apikey.Tier) {
	sellsMeters := slices.ContainsFunc(tiers, func(t apikey.Tier) bool { return len(t.Meters)+len(t.Rates) > 0 })
	reasons := []apikey.Reason{"", apikey.ReasonRateLimited, apikey.ReasonUnavailable}
	if sellsMeters {
		reasons = append(reasons, apikey.ReasonAllowanceSpent, apikey.ReasonAccountRequired)
	}
	c.countersFor(outcome{reason: apikey.ReasonUnavailable})
	for _, tier := range tiers {
		for _, reason := range reasons {
			c.countersFor(outcome{reason: reason, tier: tier.Name})
		}
		for meter := range tier.Meters {
			c.unitsFor(meterLabels{meter: meter, tier: tier.Name, environment: apikey.Live})
		}
	}
}

// Stop ends the counting of requests. Only a Collector that is dropped before
// its service needs it.
func (c *Collector) Stop() {
	for _, stop := range c.stops {
		stop()
	}
}

// beforeLookUp has the reasons for which a request can be refused before its key
// is looked up.
var beforeLookUp = []apikey.Reason{apikey.ReasonTLSRequired, apikey.ReasonMissingKey, apikey.ReasonConflictingKeys, apikey.ReasonMalformedKey}

func (c *Collector) observe(o apikey.Observation) {
	counters := c.countersFor(outcome{reason: o.Reason, tier: o.Tier})
	counters.decisions.Inc()
	if o.Deciding > 0 { // It is zero if it was not measured.
		c.deciding.Observe(o.Deciding.Seconds())
	}

	lookedUp := o.Tier != "" || !slices.Contains(beforeLookUp, o.Reason)
	if o.Warm {
		c.hits.Inc()
	} else if lookedUp {
		c.misses.Inc()
	}

	if o.Reason != "" {
		return
	}
	class := min(max(o.Status/100, 1), len(c.byClass))
	c.byClass[class-1].Observe(o.Duration.Seconds())
	counters.cost.Add(float64(o.Cost))
	if o.Exceeded {
		counters.unenforced.Inc()
	}
}

func (c *Collector) observeUnits(o apikey.UnitsObservation) {
	labels := meterLabels{meter: o.Meter, tier: o.Tier, environment: o.Environment}
	c.unitsFor(labels).Add(float64(o.Units))
	if o.Currency != "" {
		c.chargedFor(chargeLabels{labels, o.Currency}).Add(float64(o.Cost) / apikey.Money)
	}
}

// countersFor needs no lock, since callers that race get the same children from
// the vectors. The same holds for unitsFor and chargedFor.
func (c *Collector) countersFor(o outcome) outcomeCounters {
	counters, ok := c.byOutcome.Load(o)
	if ok {
		return counters
	}
	counters.decisions = c.decisions.WithLabelValues(cmp.Or(string(o.reason), "allowed"), o.tier)
	if o.reason == "" {
		counters.unenforced = c.unenforced.WithLabelValues(o.tier)
		counters.cost = c.cost.WithLabelValues(o.tier)
	}
	c.byOutcome.Store(o, counters)
	return counters
}

func (c *Collector) unitsFor(labels meterLabels) prometheus.Counter {
	counter, ok := c.byMeter.Load(labels)
	if !ok {
		counter = c.units.WithLabelValues(labels.meter, labels.tier, string(labels.environment))
		c.byMeter.Store(labels, counter)
	}
	return counter
}

func (c *Collector) chargedFor(labels chargeLabels) prometheus.Counter {
	counter, ok := c.byCharge.Load(labels)
	if !ok {
		counter = c.charged.WithLabelValues(labels.meter, labels.tier, string(labels.environment), labels.currency)
		c.byCharge.Store(labels, counter)
	}
	return counter
}

// ofRequests lists the collectors that requests feed. The other figures are read
// from the service's Health at each scrape.
func (c *Collector) ofRequests() []prometheus.Collector {
	return []prometheus.Collector{c.decisions, c.unenforced, c.cost, c.units, c.charged, c.hits, c.misses, c.deciding, c.durations}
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
