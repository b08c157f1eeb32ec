package pages

import (
	"cmp"
	"errors"
	"maps"
	"net/url"
	"slices"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/access"
)

// accountPage is a page about one account. Its figures are those of the store,
// so that the page, the statement and its CSV agree.
type accountPage struct {
	*view
	UserID  string
	Account *apikey.Account // nil only on a form that needs none
}

// readAccount reads the account that the parameter "user" names, by default the
// caller's. It leaves Account nil if there is none.
func readAccount(v *view) (*accountPage, error) {
	userID := v.Query.Get("user")
	if !v.Session.Operator {
		userID = cmp.Or(userID, v.Session.Name)
	}
	if userID == "" {
		return nil, access.ErrNotFound
	}
	v.Session.FlushUsage(v.ctx)
	account, err := v.Session.AccountIfAny(v.ctx, userID)
	if account != nil {
		v.currency = account.Currency
	}
	return &accountPage{view: v, UserID: userID, Account: account}, err
}

func readExistingAccount(v *view) (*accountPage, error) {
	p, err := readAccount(v)
	if err == nil && p.Account == nil {
		return nil, access.ErrNotFound
	}
	return p, err
}

// withAccount serves a page about an account, if the caller may see it.
func withAccount(serve func(*accountPage) error) func(*view) error {
	return func(v *view) error {
		p, err := readAccount(v)
		switch {
		case err != nil:
			return err
		case p.Account != nil:
			return serve(p)
		case v.Session.Operator && v.r.URL.Path == "/account":
			// Links to a user lead here, whether or not that user has an account.
			v.redirect(p.URL("keys"))
			return nil
		default:
			return access.ErrNotFound
		}
	}
}

// URL returns the URL of a page about the same user. Further parameters are
// names and values in turn.
func (p *accountPage) URL(path string, parameters ...string) string {
	query := url.Values{}
	if p.Session.Operator {
		query.Set("user", p.UserID)
	}
	for pair := range slices.Chunk(parameters, 2) {
		query.Set(pair[0], pair[1])
	}
	return p.link(path, query)
}

// Open reports whether there is an account, and it is not closed.
func (p *accountPage) Open() bool { return p.Account != nil && p.Account.Status == apikey.AccountOpen }

// Links returns the application's pages on which the customer pays. An operator gets none,
// and nor does a person who may only look.
func (p *accountPage) Links() Links {
	if p.Site.Links == nil || p.Session.Operator || p.Session.ReadOnly {
		return Links{}
	}
	return p.Site.Links(p.Account)
}

// heading names the account: to its customer by the plan, and to an operator by the user.
func (p *accountPage) heading() string {
	switch {
	case p.Session.Operator:
		return p.UserID
	case p.Account.Tier == "":
		return "Your plan"
	default:
		return title(p.Session.TierTitle(p.Account.Tier)) + " plan"
	}
}

// planPage is the customer's page: what requests get, what is left, and where it goes.
type planPage struct {
	*accountPage
	Troubles []trouble
	Warnings []string // of what will stop requests soon
	Cards    []card
	Use      cycleUse
	Limits   limits

	Keys       []apikey.Key
	Entries    []apikey.CreditEntry
	Statements []apikey.Statement // of cycles that have ended

	// Whether a list is cut.
	MoreTroubles, MoreMeters, MoreKeys bool

	// Why a part could not be read.
	NoKeys, NoEntries, NoStatements string
}

// recentRows is the length of the shortest lists on a page.
const recentRows = 3

func showAccount(a *accountPage) error {
	p := &planPage{accountPage: a}
	keys, more, err := p.keysToWatch()
	p.NoKeys = p.optional(err)
	troubles := p.troublesOfAccount(keys)
	p.Troubles, p.MoreTroubles = firstOf(troubles, recentRows)
	p.Keys, p.MoreKeys = firstOf(keys, topRows)
	p.MoreKeys = p.MoreKeys || more

	// A meter that has had credit stays on the page when all of that is used.
	var funded []string
	entries, err := p.Session.Credit(p.ctx, p.UserID, apikey.CreditQuery{Limit: pageSize})
	p.NoEntries = p.optional(err)
	if err == nil {
		p.Entries, _ = firstOf(entries.Items, recentRows)
		for _, e := range entries.Items {
			funded = append(funded, e.Meter)
		}
	}

	if p.Open() {
		p.Limits = p.limitsOf(p.Session.AccountLimits(p.ctx, p.UserID, apikey.Live))
		p.addTestAllowances()
		p.Use = p.useOf(p.Account.Statement, funded...)
		p.judge(troubles)
		p.Use.choose(p.view)
		p.addCards()
	}

	// The first of them may be the open cycle's, which the page shows already.
	statements, err := p.Session.Statements(p.ctx, p.UserID, apikey.StatementQuery{Limit: recentRows + 1})
	p.NoStatements = p.optional(err)
	if err == nil {
		ended := slices.DeleteFunc(statements.Items, func(st apikey.Statement) bool { return p.Stage(st) == stageOpen })
		p.Statements, _ = firstOf(ended, recentRows)
	}
	return p.render("account", p.heading(), p)
}

// keysToWatch returns the keys that most need a look, and then the newest. More says that
// the account has others.
func (p *accountPage) keysToWatch() (keys []apikey.Key, more bool, err error) {
	add := func(found ...apikey.Key) {
		for _, k := range found {
			if !slices.ContainsFunc(keys, func(other apikey.Key) bool { return other.ID == k.ID }) {
				keys = append(keys, k)
			}
		}
	}
	for _, status := range []apikey.Status{apikey.StatusCompromised, apikey.StatusSuspended, apikey.StatusActive, ""} {
		found, err := p.Session.Keys(p.ctx, apikey.KeyQuery{UserID: p.UserID, Status: status, Limit: topRows})
		if err != nil {
			return nil, false, err
		}
		add(found.Items...)
		more = found.NextCursor != ""
	}
	refused, err := p.Session.LatelyRefused(p.ctx, p.UserID, 2*topRows)
	if err != nil {
		return nil, false, err
	}
	for _, id := range refused {
		k, err := p.Session.Key(p.ctx, id)
		if errors.Is(err, apikey.ErrNotFound) {
			continue
		}
		if err != nil {
			return nil, false, err
		}
		add(*k)
	}

	p.readRefusals(keys...)
	ranks := map[string]int{"compromised": 3, "suspended": 3, "bad": 3, "warn": 2, "active": 1}
	slices.SortStableFunc(keys, func(a, b apikey.Key) int { return cmp.Compare(ranks[p.State(b).Class], ranks[p.State(a).Class]) })
	return keys, more, nil
}

// judge tells each meter what the counters and the refusals say of it, which outranks
// whatever its figures suggest.
func (p *planPage) judge(troubles []trouble) {
	balance := &apikey.Balance{}
	if p.Limits.Missing == "" {
		if read, err := p.Session.Balance(p.ctx, p.UserID, apikey.Live); p.optional(err) == "" {
			balance = read
		}
	}
	for _, m := range p.Use.Meters {
		counted, known := balance.Meters[m.Name]
		m.unchecked = !known
		m.spent = known && counted.Remaining == 0
		m.observeOnly = p.Limits.ObserveOnly
		m.reserve = m.Money && slices.ContainsFunc(p.Use.Meters, func(other *meterUse) bool {
			return other.rate != "" && (other.Left() > 0 || other.Unlimited())
		})
		for i, t := range slices.Backward(troubles) { // so that the gravest stays
			if t.live && slices.Contains(t.meters, m.Name) {
				m.trouble = &troubles[i]
			}
		}
	}
}

// addTestAllowances lists what test keys have used, which is in no statement.
func (p *planPage) addTestAllowances() {
	if p.Limits.Missing != "" {
		return
	}
	balance, err := p.Session.Balance(p.ctx, p.UserID, apikey.Test)
	if err != nil {
		p.Limits.Missing = p.optional(err)
		return
	}
	for _, name := range slices.Sorted(maps.Keys(balance.Meters)) {
		b := balance.Meters[name]
		if b.Allowance == 0 || b.Allowance == apikey.Unlimited {
			continue
		}
		p.Limits.Gauges = append(p.Limits.Gauges, gauge{Label: "Test keys: " + name, Note: "never billed", Unit: p.Unit(name), Used: b.Used, Limit: b.Allowance})
	}
}
