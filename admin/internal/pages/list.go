package pages

import (
	"strconv"
	"strings"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/access"
)

type listPage struct {
	*visit
	Keys     *apikey.Page[apikey.Key]
	Offer    *access.Offer
	Filtered bool

	// One user's keys come with a summary, and everyone's with the busiest.
	Tiles   []tile
	Busiest []apikey.KeyTraffic
	Missing string
}

// Statuses lists what keys can be filtered by.
func (*listPage) Statuses() []apikey.Status {
	return []apikey.Status{apikey.StatusActive, apikey.StatusSuspended, apikey.StatusCompromised, apikey.StatusExpired, apikey.StatusRevoked}
}

func showList(v *visit) (err error) {
	q := apikey.KeyQuery{
		Name: strings.TrimSpace(v.Query.Get("q")), Tier: v.Query.Get("tier"),
		Status: apikey.Status(v.Query.Get("status")), Environment: apikey.Environment(v.Query.Get("environment")),
	}
	searching := q != apikey.KeyQuery{}
	q.UserID, q.Cursor, q.Limit = v.Query.Get("user"), v.Query.Get("cursor"), pageSize
	p := &listPage{visit: v, Filtered: searching || q.UserID != ""}

	v.Session.FlushUsage(v.ctx)
	if p.Offer, err = v.Session.Offer(v.ctx); err != nil {
		return err
	}
	if p.Keys, err = v.Session.Keys(v.ctx, q); err != nil {
		return err
	}
	if len(p.Keys.Items) == 0 {
		if k, err := v.Session.Key(v.ctx, q.Name); err == nil { // The search was for an ID.
			p.Keys.Items = append(p.Keys.Items, *k)
		}
	}
	if len(p.Keys.Items) > 0 && !searching && q.Cursor == "" {
		p.Missing = v.optional(p.summarise(q.UserID))
	}
	return v.render("list", "API keys", p)
}

func (p *listPage) summarise(userID string) (err error) {
	if p.Session.Operator && userID == "" {
		p.Busiest, err = p.Session.Ranking(p.ctx, apikey.RankQuery{UsageQuery: apikey.UsageQuery{Period: apikey.PeriodHour}, Limit: 4})
		return err
	}
	stats, err := p.Session.UserUsage(p.ctx, userID, apikey.UsageQuery{Period: apikey.PeriodDay})
	if err != nil {
		return err
	}
	active := tile{Label: "Active keys", Value: strconv.Itoa(stats.KeyCounts[apikey.StatusActive]), Note: "of " + plural(int64(stats.TotalKeys), "key")}
	p.Tiles = append([]tile{active}, tilesOf(stats.Traffic, stats.Trends, "30 days")...)
	return nil
}
