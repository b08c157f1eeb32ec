package pages

import (
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/access"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/text"
)

// listPage is a page of keys.
type listPage struct {
	*view
	Keys     *apikey.Page[apikey.Key]
	Offer    *access.Offer
	Filtered bool

	// Typed is the filter's text. Withheld says that it is not shown, as it may be a secret.
	Typed    string
	Withheld bool

	// One user's keys come with a summary, or with why it is missing.
	Tiles      []tile
	Missing    string
	HasAccount bool
}

// Statuses lists what keys can be filtered by.
func (*listPage) Statuses() []apikey.Status {
	return []apikey.Status{apikey.StatusActive, apikey.StatusSuspended, apikey.StatusCompromised, apikey.StatusExpired, apikey.StatusRevoked}
}

// listParameters are what selects a page of keys.
var listParameters = []string{"q", "user", "tier", "status", "environment", "cursor"}

func (v *view) filtersKeys() bool { return slices.ContainsFunc(listParameters, v.Query.Has) }

// findKeys returns the page of keys that the parameters select.
func (v *view) findKeys(parameters url.Values) (*apikey.Page[apikey.Key], error) {
	q := apikey.KeyQuery{
		Name:        strings.TrimSpace(parameters.Get("q")),
		UserID:      parameters.Get("user"),
		Tier:        parameters.Get("tier"),
		Status:      apikey.Status(parameters.Get("status")),
		Environment: apikey.Environment(parameters.Get("environment")),
		Cursor:      parameters.Get("cursor"),
		Limit:       pageSize,
	}
	keys, err := v.Session.Keys(v.ctx, q)
	if err != nil || len(keys.Items) > 0 {
		return keys, err
	}
	if k, err := v.Session.Key(v.ctx, q.Name); err == nil { // The search was for an ID.
		keys.Items = append(keys.Items, *k)
	}
	return keys, nil
}

func showList(v *view) error {
	v.Session.FlushUsage(v.ctx)
	keys, err := v.findKeys(v.Query)
	if err != nil {
		return err
	}
	return renderList(v, keys, v.Query.Get("q"))
}

// filterList takes the list's filters by POST, since a secret may have been pasted
// among them. Only a text that is in some key's name or ID goes on into a URL.
func filterList(v *view) error {
	v.Query = url.Values{}
	for _, name := range listParameters {
		if value := v.r.PostForm.Get(name); value != "" {
			v.Query.Set(name, value)
		}
	}
	keys, err := v.findKeys(v.Query)
	if err != nil {
		return err
	}
	if len(keys.Items) == 0 && v.Query.Has("q") {
		typed := v.Query.Get("q")
		v.Query.Del("q")
		return renderList(v, keys, typed)
	}
	v.redirect(v.link("keys", v.Query))
	return nil
}

// mayBeSecret also suspects any long word, since another system's secret has no form that we know.
func mayBeSecret(typed string) bool {
	const longWord = 20
	isLong := func(word string) bool { return len(word) >= longWord && !record.IsKeyID(word) }
	return text.HoldsSecret(typed) || slices.ContainsFunc(strings.Fields(typed), isLong)
}

func renderList(v *view, keys *apikey.Page[apikey.Key], typed string) error {
	offer, err := v.Session.Offer(v.ctx)
	if err != nil {
		return err
	}
	given := func(name string) bool { return v.Query.Get(name) != "" }
	narrowed := v.Submitted() || slices.ContainsFunc([]string{"q", "tier", "status", "environment", "cursor"}, given)
	p := &listPage{view: v, Keys: keys, Offer: offer, Filtered: narrowed || given("user")}
	p.Withheld = v.Submitted() && mayBeSecret(typed)
	if !p.Withheld {
		p.Typed = typed
	}
	v.readRefusals(keys.Items...)
	if len(keys.Items) > 0 && !narrowed {
		p.Missing = v.optional(p.summarise(v.Query.Get("user")))
	}
	if v.Session.Operator && given("user") {
		account, err := v.Session.AccountIfAny(v.ctx, v.Query.Get("user"))
		v.optional(err)
		p.HasAccount = account != nil
	}
	return v.render("list", "API keys", p)
}

// summarise adds the tiles above the list of one user's keys.
func (p *listPage) summarise(userID string) error {
	if p.Session.Operator && userID == "" {
		return nil // Everyone's traffic is on the overview.
	}
	stats, err := p.Session.UserUsage(p.ctx, userID, apikey.UsageQuery{Period: apikey.PeriodDay})
	if err != nil {
		return err
	}
	active := tile{Label: "Active keys", Value: strconv.Itoa(stats.KeyCounts[apikey.StatusActive]), Note: "of " + plural(int64(stats.TotalKeys), "key")}
	p.Tiles = append([]tile{active}, tilesOf(stats.Traffic, stats.Trends, "30 days")...)
	return nil
}

// keyCell is a key's name in a table, and the URL that it leads to.
type keyCell struct {
	apikey.Key
	URL string
}

// KeyCell describes a key for the template that draws its name.
func (v *view) KeyCell(k apikey.Key) keyCell { return keyCell{k, v.Root + k.ID} }
