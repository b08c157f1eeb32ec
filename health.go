package apikey

import (
	"fmt"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/doctor"
	"github.com/apikey/apikey/internal/engine"
)

// Health is the state of one node. Its counts start at zero with the Service.
type Health struct {
	// Degraded says what is failing or overdue, and which settings of a server put
	// a guarantee at risk. It is empty if all is well. The messages may hold a back
	// end's error text, so they are for operators only.
	Degraded []Degradation `json:"degraded"`

	// FeedAge is how long ago this node last learnt of all changes to keys.
	FeedAge time.Duration `json:"feedAgeNs"`

	KeysInMemory int   `json:"keysInMemory"`
	InFlight     int64 `json:"inFlight"`

	// The usage that waits in memory for a flush.
	UnwrittenRequests int64 `json:"unwrittenRequests"`
	UnwrittenRefusals int64 `json:"unwrittenRefusals"`

	// UnwrittenUnits is the part of it that is billed, by meter.
	UnwrittenUnits map[string]int64 `json:"unwrittenUnits,omitempty"`

	// ShedLogRecords counts requests left out of the request log, and
	// ShedDetail those counted without their endpoint or address. All of them
	// are in the totals.
	ShedLogRecords int64 `json:"shedLogRecords"`
	ShedDetail     int64 `json:"shedDetail"`

	// StoreFaults and CacheFaults count failed calls, and Fallbacks the
	// decisions made without the cache's server.
	StoreFaults int64 `json:"storeFaults"`
	CacheFaults int64 `json:"cacheFaults"`
	Fallbacks   int64 `json:"fallbacks"`

	// AlertFailures counts failed attempts, of which an alert may have many.
	AlertsDelivered int64 `json:"alertsDelivered"`
	AlertFailures   int64 `json:"alertFailures"`
	AlertsGivenUp   int64 `json:"alertsGivenUp"`

	// These count what was done through this node. A repeat that changed nothing
	// is not counted.
	AccountChanges  int64 `json:"accountChanges"` // other than of credit
	CreditEntries   int64 `json:"creditEntries"`
	FinalStatements int64 `json:"finalStatements"`
}

// Degradation is one thing that does not work.
type Degradation struct {
	Part    Part   `json:"part"`
	Message string `json:"message"`
}

// Part names something that can be degraded.
type Part string

// The parts.
const (
	PartStore   Part = "store" // reading keys
	PartUsage   Part = "usage" // writing it
	PartCache   Part = "cache"
	PartUpkeep  Part = "upkeep"  // overdue work, and accounts on tiers that are not configured
	PartService Part = "service" // once it is closed
)

// OK reports whether nothing is degraded.
func (h Health) OK() bool { return len(h.Degraded) == 0 }

// Health returns what this node has last seen of its back ends. It asks no
// server, and so never waits.
func (s *Service) Health() Health {
	table := s.table.Stats()
	usage := s.ledger.Stats()
	alerts := s.alerts.Stats()
	h := Health{
		Degraded:          []Degradation{}, // so that JSON has a list
		FeedAge:           table.FeedAge,
		KeysInMemory:      table.Size,
		InFlight:          s.inFlight.Sum(),
		UnwrittenRequests: usage.Requests,
		UnwrittenRefusals: usage.Refusals,
		ShedDetail:        usage.ShedDetail,
		StoreFaults:       s.faults.Total(),
		AlertsDelivered:   alerts.Delivered,
		AlertFailures:     alerts.Failed,
		AlertsGivenUp:     alerts.GivenUp,
	}
	if s.books != nil {
		books := s.books.Stats()
		h.AccountChanges = books.AccountChanges
		h.CreditEntries = books.CreditEntries
		h.FinalStatements = books.Statements
	}
	for _, r := range s.unwrittenUnits() {
		if h.UnwrittenUnits == nil {
			h.UnwrittenUnits = make(map[string]int64)
		}
		h.UnwrittenUnits[r.Meter] += r.Units
	}
	if !s.cfg.Disable.RequestLog {
		h.ShedLogRecords = usage.ShedLog
	}
	if s.inFlight.Closed() {
		h.noteFault(PartService, ErrClosed)
	}
	h.noteFault(PartStore, table.FeedErr)
	writeErr := s.flusher.Err()
	if writeErr == nil && s.committer != nil {
		writeErr = s.committer.Err()
	}
	if writeErr != nil && h.UnwrittenUnits != nil {
		writeErr = fmt.Errorf("%w; unwritten units: %v", writeErr, h.UnwrittenUnits)
	}
	h.noteFault(PartUsage, writeErr)
	if reporter, ok := s.cfg.Cache.(cache.Reporter); ok {
		report := reporter.Report()
		h.CacheFaults = report.Faults
		h.Fallbacks = report.Fallbacks
		h.noteFault(PartCache, report.Err)
	}
	h.noteRisks(PartStore, s.storeSetUp.Findings())
	h.noteRisks(PartCache, s.cacheSetUp.Findings())
	h.noteRisks(PartCache, s.sharing.Findings())
	h.noteRisks(PartUpkeep, s.overdue.Findings())
	return h
}

// cacheInUse names the cache in which this node counts requests. It returns nothing for
// a cache of the user's, and for one in memory that has yet to count any: a process that
// only manages keys needs no shared cache.
func (s *Service) cacheInUse() string {
	e := engine.Of(s.cfg.Cache)
	if e == nil || (e.Local() && !s.hasServed.Load()) {
		return ""
	}
	return e.Name()
}

func (h *Health) noteFault(part Part, err error) {
	if err != nil {
		h.Degraded = append(h.Degraded, Degradation{part, err.Error()})
	}
}

// noteRisks leaves out mere advice, which is only logged.
func (h *Health) noteRisks(part Part, findings []doctor.Finding) {
	for _, f := range findings {
		if f.AtRisk {
			h.Degraded = append(h.Degraded, Degradation{part, f.Code + ": " + f.Problem + " " + f.Remedy})
		}
	}
}

// Observation describes a request that has ended, for metrics.
type Observation struct {
	Reason Reason // empty if it was admitted
	Tier   string // empty if the key is not known

	// Exceeded says that it did not fit a limit or an allowance, or lacked an
	// account, admitted or not.
	Exceeded bool

	// Warm says that its key was in memory. It is false if it had none.
	Warm bool

	// Cost is what it took from its quotas. For its units, see [Service.ObserveUnits].
	Cost int64

	Status   int
	Deciding time.Duration // until it was admitted or refused
	Duration time.Duration // until it ended; zero if it was refused
}

// Observe calls fn once for each request, until stop is called. It does so on
// the request's goroutine, so fn must be quick and safe for concurrent use.
func (s *Service) Observe(fn func(Observation)) (stop func()) { return s.observers.Add(fn) }

func (r *request) observation() Observation {
	o := Observation{
		Reason: r.reason, Exceeded: r.charge.Exceeded || r.lacksAccount, Warm: r.warm,
		Status: r.usage.Status, Deciding: r.deciding, Duration: r.usage.Duration,
	}
	if r.key != nil {
		o.Tier = r.key.TierName
	}
	if r.reason == "" {
		o.Cost = r.usage.Cost
	}
	return o
}
