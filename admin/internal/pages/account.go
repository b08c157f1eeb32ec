package pages

import (
	"bytes"
	"cmp"
	"maps"
	"mime"
	"net/url"
	"slices"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/access"
)

// accountPage is a page about one account. Its figures are those of the store,
// so that the page, the statement and its CSV agree.
type accountPage struct {
	*view
	UserID  string
	Account *apikey.Account // nil only on the form that opens one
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
	account, err := v.Session.AccountIfAny(v.ctx, userID)
	return &accountPage{view: v, UserID: userID, Account: account}, err
}

// withAccount serves a page about an account, if the caller may see it.
func withAccount(serve func(*accountPage) error) func(*view) error {
	return func(v *view) error {
		v.Session.FlushUsage(v.ctx)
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

// Links returns the application's pages on which the customer pays. An operator gets none.
func (p *accountPage) Links() Links {
	if p.Site.Links == nil || p.Session.Operator {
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
		return title(p.Account.Tier) + " plan"
	}
}

// cycleUse is a statement as a page shows it: every meter in brief, and one in full.
type cycleUse struct {
	Meters []*meterUse
	Chosen *meterUse // nil if there is no meter

	// Keys has the keys that used most of the chosen meter, and Others what the rest used.
	Keys   []keyUse
	Others int64
}

// keyUse is one key's part in a meter's use. A deleted key has no name.
type keyUse struct {
	apikey.KeyPart
	Name string
}

// useOf chooses the meter that the parameter "meter" names, or else the most urgent.
func (p *accountPage) useOf(st *apikey.Statement, observeOnly bool) cycleUse {
	names := slices.Collect(maps.Keys(st.Meters))
	if open := p.Account.Statement; open != nil && open.ID == st.ID {
		// A meter that is billed by use is in no statement until some is used.
		for name, allowance := range p.Account.Meters {
			if allowance.Overage > 0 {
				names = append(names, name)
			}
		}
	}
	slices.Sort(names)

	var use cycleUse
	for _, name := range slices.Compact(names) {
		m := &meterUse{
			StatementLine: st.Meters[name],
			Name:          name,
			from:          st.From,
			to:            st.To,
			now:           p.Session.Now(),
			opened:        p.Account.CreatedAt,
			maxOverage:    p.Account.Meters[name].Overage,
			observeOnly:   observeOnly,
		}
		use.Meters = append(use.Meters, m)
		if name == p.Query.Get("meter") {
			use.Chosen = m
		}
	}
	if len(use.Meters) == 0 {
		return use
	}
	if use.Chosen == nil {
		use.Chosen = slices.MaxFunc(use.Meters, compareUrgency)
	}

	for i, part := range use.Chosen.Keys {
		if i >= topRows {
			use.Others += part.Units
			continue
		}
		use.Keys = append(use.Keys, keyUse{part, p.keyName(part.KeyID)})
	}
	return use
}

// planPage is the customer's page: the plan, what is left, and where it goes.
type planPage struct {
	*accountPage
	Use        cycleUse
	Limits     limits
	Keys       *apikey.Page[apikey.Key]
	Entries    []apikey.CreditEntry
	Statements []apikey.Statement // of cycles that have ended

	// Why a part could not be read.
	NoKeys, NoEntries, NoStatements string
}

// CycleShare is how much of the open cycle has passed.
func (p *planPage) CycleShare() float64 {
	st := p.Account.Statement
	return share(int64(max(0, p.Session.Now().Sub(st.From))), int64(st.To.Sub(st.From)))
}

// UntilRenewal is the rest of the open cycle, in words.
func (p *planPage) UntilRenewal() string { return span(p.Account.Statement.To.Sub(p.Session.Now())) }

// recentRows is how many entries of credit, and how many statements, the customer's page lists.
const recentRows = 3

func showAccount(a *accountPage) error {
	p := &planPage{accountPage: a}
	if p.Open() {
		p.Limits = p.limitsOf(p.Session.AccountLimits(p.ctx, p.UserID, apikey.Live))
		p.addTestAllowances()
	}
	if st := p.Account.Statement; st != nil {
		p.Use = p.useOf(st, p.Limits.ObserveOnly)
	}

	keys, err := p.Session.Keys(p.ctx, apikey.KeyQuery{UserID: p.UserID, Limit: topRows})
	p.Keys = keys
	p.NoKeys = p.optional(err)

	entries, err := p.Session.Credit(p.ctx, p.UserID, apikey.CreditQuery{Limit: recentRows})
	p.NoEntries = p.optional(err)
	if err == nil {
		p.Entries = entries.Items
	}

	// The first of them may be the open cycle's, which the page shows already.
	statements, err := p.Session.Statements(p.ctx, p.UserID, apikey.StatementQuery{Limit: recentRows + 1})
	p.NoStatements = p.optional(err)
	if err == nil {
		ended := slices.DeleteFunc(statements.Items, func(st apikey.Statement) bool { return p.Stage(st) == stageOpen })
		p.Statements = ended[:min(len(ended), recentRows)]
	}
	return p.render("account", p.heading(), p)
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
		g := gauge{Label: "Test keys: " + name, Note: "never billed", Tone: toneOf(share(b.Used, b.Allowance)), Used: b.Used, Limit: b.Allowance}
		p.Limits.Gauges = append(p.Limits.Gauges, g)
	}
}

// creditPage lists an account's entries of credit.
type creditPage struct {
	*accountPage
	Entries    []apikey.CreditEntry
	NextCursor string
}

func showCredit(p *accountPage) error {
	entries, err := p.Session.Credit(p.ctx, p.UserID, apikey.CreditQuery{Cursor: p.Query.Get("cursor"), Limit: pageSize})
	if err != nil {
		return err
	}
	return p.render("credit", p.heading(), &creditPage{p, entries.Items, entries.NextCursor})
}

// The stages of a statement.
const (
	stageOpen    = "open"
	stageClosing = "closing" // the cycle has ended, but units may still arrive
	stageFinal   = "final"
)

// Stage says how settled a statement is.
func (p *accountPage) Stage(st apikey.Statement) string {
	switch open := p.Account.Statement; {
	case st.Final:
		return stageFinal
	case open != nil && open.ID == st.ID:
		return stageOpen
	default:
		return stageClosing
	}
}

// statementsPage lists an account's statements.
type statementsPage struct {
	*accountPage
	Statements []apikey.Statement
	NextCursor string
}

func showStatements(p *accountPage) error {
	found, err := p.Session.Statements(p.ctx, p.UserID, apikey.StatementQuery{Cursor: p.Query.Get("cursor"), Limit: pageSize})
	if err != nil {
		return err
	}
	return p.render("statements", p.heading(), &statementsPage{p, found.Items, found.NextCursor})
}

// statementPage shows one statement in full.
type statementPage struct {
	*accountPage
	Statement apikey.Statement
	Use       cycleUse
}

// readStatement reads the statement that the parameter "id" names, by default the open cycle's.
func (p *accountPage) readStatement() (*apikey.Statement, error) {
	return p.Session.Statement(p.ctx, p.UserID, cmp.Or(p.Query.Get("id"), access.CurrentStatement))
}

func showStatement(p *accountPage) error {
	st, err := p.readStatement()
	if err != nil {
		return err
	}
	return p.render("statement", cycleName(*st), &statementPage{p, *st, p.useOf(st, false)})
}

func downloadStatement(p *accountPage) error {
	st, err := p.readStatement()
	if err != nil {
		return err
	}
	var body bytes.Buffer
	if err := st.WriteCSV(&body); err != nil {
		return err
	}
	name := "statement-" + st.From.UTC().Format(time.DateOnly) + ".csv"
	p.w.Header().Set("Content-Type", "text/csv; charset=utf-8")
	p.w.Header().Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": name}))
	_, _ = body.WriteTo(p.w) // fails only if the client has gone
	return nil
}
