package pages

import (
	"errors"
	"maps"
	"slices"

	"github.com/dustin/go-humanize"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/access"
	"github.com/apikey/apikey/admin/internal/chart"
)

// overviewPage is where operators land. Where there are accounts, each part
// is read from an index or a total, so the page takes no longer as they grow.
type overviewPage struct {
	*view
	Health apikey.Health

	Tiles   []tile
	Traffic chart.Chart

	// What needs a person.
	GivenUp         *apikey.Page[apikey.UndeliveredAlert]
	Compromised     []apikey.Key
	MoreCompromised bool
	Suspicious      []access.Suspicion
	MoreSuspicious  bool
	Failures        *billingFailures

	// An application with accounts gets its customers, and any other its keys.
	Near, Busiest []apikey.Account
	BusiestKeys   []apikey.KeyTraffic

	Keys *apikey.Page[apikey.Key] // the newest

	// Why a part could not be read.
	NoTraffic, NoAlerts, NoRanking, NoKeys string
}

// Calm reports whether nothing needs a person.
func (p *overviewPage) Calm() bool {
	return len(p.GivenUp.Items)+len(p.Compromised)+len(p.Suspicious) == 0 && !p.Failures.Wanting()
}

// MostRequests is the highest count among the busiest, which gets a full bar.
func (p *overviewPage) MostRequests() int64 {
	var most int64
	for _, key := range p.BusiestKeys {
		most = max(most, key.TotalRequests)
	}
	for _, account := range p.Busiest {
		if account.Statement != nil {
			most = max(most, account.Statement.Requests)
		}
	}
	return most
}

func showOverview(v *view) error {
	v.Session.FlushUsage(v.ctx)
	health, err := v.Session.Health()
	if err != nil {
		return err
	}
	// The page is most needed when something is broken, so each part fails alone.
	p := &overviewPage{view: v, Health: health}
	p.NoTraffic = v.optional(p.readTraffic())
	p.NoAlerts = v.optional(p.readAlerts())
	p.Failures = v.readBillingFailures()
	p.NoRanking = v.optional(p.readRankings())
	p.Keys, err = v.Session.Keys(v.ctx, apikey.KeyQuery{Limit: topRows})
	p.NoKeys = v.optional(err)
	if err == nil {
		v.readRefusals(p.Keys.Items...)
	}
	return v.render("overview", "Overview", p)
}

func (p *overviewPage) readTraffic() error {
	report, err := p.Session.Traffic(p.ctx, apikey.UsageQuery{Period: apikey.PeriodHour})
	if errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	if err != nil {
		return err
	}
	all := report.TotalRequests + report.RefusedRequests
	refused := tile{Label: "Refused", Value: humanize.Comma(report.RefusedRequests), Note: percent(share(report.RefusedRequests, all)) + " of all requests"}
	p.Tiles = append(tilesOf(report.Traffic, apikey.Trends{}, "24 hours"), refused)

	var labels []string
	for _, point := range report.Series {
		labels = append(labels, point.Start.Format("15:04"))
	}
	counts := func(name, class string, of func(*apikey.TrafficPoint) int64) chart.Series {
		return seriesOf(report.Series, name, class, func(t *apikey.TrafficPoint) float64 { return float64(of(t)) })
	}
	p.Traffic = chart.Stacked("Traffic", labels, countScale,
		counts("Successful", "info", func(t *apikey.TrafficPoint) int64 { return t.SuccessfulRequests }),
		counts("Failed", "bad", func(t *apikey.TrafficPoint) int64 { return t.FailedRequests }),
		counts("Refused", "warn", func(t *apikey.TrafficPoint) int64 { return t.RefusedRequests }))
	return nil
}

// readAlerts reads what will not put itself right: alerts that nobody received,
// keys that were stopped, and keys that are under suspicion and still work.
func (p *overviewPage) readAlerts() error {
	givenUp, err := p.Session.Alerts(p.ctx, apikey.AlertQuery{GivenUp: true, Limit: recentRows})
	if errors.Is(err, errors.ErrUnsupported) {
		givenUp = &apikey.Page[apikey.UndeliveredAlert]{}
	} else if err != nil {
		return err
	}
	p.GivenUp = givenUp

	compromised, err := p.Session.Keys(p.ctx, apikey.KeyQuery{Status: apikey.StatusCompromised, Limit: recentRows})
	if err != nil {
		return err
	}
	p.Compromised = compromised.Items
	p.MoreCompromised = compromised.NextCursor != ""

	suspicious, err := p.Session.Suspicions(p.ctx, recentRows+1)
	p.Suspicious, p.MoreSuspicious = firstOf(suspicious, recentRows)
	return err
}

func (p *overviewPage) readRankings() (err error) {
	if !p.Billing() {
		q := apikey.RankQuery{UsageQuery: apikey.UsageQuery{Period: apikey.PeriodHour}, Limit: topRows}
		p.BusiestKeys, err = p.Session.Ranking(p.ctx, q)
		return err
	}
	near, err := p.Session.Accounts(p.ctx, customerQuery("near", topRows))
	if err != nil {
		return err
	}
	busiest, err := p.Session.Accounts(p.ctx, customerQuery("busiest", topRows))
	if err != nil {
		return err
	}
	p.Near = near.Items
	p.Busiest = busiest.Items
	return nil
}

// customerQuery returns the query of one of the lists of customers, by default of all.
func customerQuery(list string, limit int) apikey.AccountQuery {
	q := apikey.AccountQuery{Limit: limit}
	switch list {
	case "busiest":
		q.Order = apikey.AccountsByRequests
	case "near":
		q.Order = apikey.AccountsByShare
		q.MinShare = nearShare
	case "closed":
		q.Status = apikey.AccountClosed
	}
	return q
}

// fullness is the meter of an account that is nearest its end.
type fullness struct {
	Meter, Tone   string
	Used, Prepaid int64
}

// fullestMeter returns nil if an account has no meter that can run out.
func fullestMeter(account apikey.Account) *fullness {
	if account.Statement == nil {
		return nil
	}
	var fullest *fullness
	highest := -1.0
	for _, name := range slices.Sorted(maps.Keys(account.Statement.Meters)) {
		m := meterUse{line: line{account.Statement.Meters[name]}}
		used := float64(m.Used) / float64(max(1, m.Prepaid()))
		if m.Prepaid() > 0 && used > highest {
			highest = used
			fullest = &fullness{Meter: name, Tone: toneOf(used), Used: m.Used, Prepaid: m.Prepaid()}
		}
	}
	// The share also knows of credit that ran out in an earlier cycle.
	if highest < 1 && account.Statement.Share >= 1 {
		return &fullness{Meter: "no credit left", Tone: toneOf(1), Used: 1, Prepaid: 1}
	}
	return fullest
}

// Percent says how much is used, which may be more than all.
func (f *fullness) Percent() string {
	return humanize.Comma(int64(100*float64(f.Used)/float64(f.Prepaid))) + "%"
}

// Spent writes what an account's open cycle has cost. It is empty if the account has no rates.
func (*view) Spent(account apikey.Account) string {
	if account.Statement == nil || account.Currency == "" {
		return ""
	}
	return unit{Name: account.Currency, Money: true}.Amount(account.Statement.Meters[account.Currency].Used)
}
