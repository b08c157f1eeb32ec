package pages

import (
	"bytes"
	"cmp"
	"encoding/csv"
	"io"
	"maps"
	"mime"
	"slices"
	"strconv"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/access"
	"github.com/apikey/apikey/internal/price"
	"github.com/apikey/apikey/internal/text"
)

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

// usedLine is one meter's use, in a list of statements.
type usedLine struct{ Used, Overage string }

// Summary sums up a statement: in money if it cost any, and otherwise by its first meters.
func (p *accountPage) Summary(st apikey.Statement) []usedLine {
	var money, units []usedLine
	for _, name := range slices.Sorted(maps.Keys(st.Meters)) {
		line := st.Meters[name]
		u := unit{Name: name, Money: line.Money}
		summary := usedLine{Used: u.Phrase(line.Used)}
		switch {
		case line.Overage > 0 && u.Money:
			summary.Overage = u.Amount(line.Overage) + " to invoice"
		case line.Overage > 0:
			summary.Overage = u.Amount(line.Overage) + " overage"
		}
		if !u.Money {
			units = append(units, summary)
		} else if line.Used > 0 {
			money = append(money, summary)
		}
	}
	switch more := len(units) - recentRows; {
	case money != nil:
		return money
	case units == nil:
		return []usedLine{{Used: plural(st.Requests, "weighted request")}}
	case more > 0:
		return append(units[:recentRows], usedLine{Used: "and " + plural(int64(more), "other meter")})
	default:
		return units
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
	Tiles     []tile
	Charges   part[apikey.Charge]
	Meters    part[*meterUse]
	Keys      part[keyUse]
}

// readStatement reads the statement that the parameter "id" names, by default the open cycle's.
func (p *accountPage) readStatement() (*apikey.Statement, error) {
	return p.Session.Statement(p.ctx, p.UserID, cmp.Or(p.Query.Get("id"), access.CurrentStatement))
}

func (p *accountPage) statementPage() (*statementPage, error) {
	st, err := p.readStatement()
	if err != nil {
		return nil, err
	}
	page := &statementPage{accountPage: p, Statement: *st, Use: p.useOf(st)}
	page.Use.choose(p.view)
	return page, nil
}

func showStatement(a *accountPage) error {
	p, err := a.statementPage()
	if err != nil {
		return err
	}
	if m := p.Use.Money; m != nil {
		p.Tiles = []tile{
			{Label: "Cost of use", Value: m.Amount(m.Used), Note: "At the prices of the time"},
			{Label: "Included in the plan", Value: m.Amount(m.Included)},
			{Label: "Paid from credit", Value: m.Amount(m.FromCredit), Note: m.Amount(m.CreditLeft) + " of credit left"},
			{Label: "To invoice", Value: m.Amount(m.Overage), Note: "Before tax and the plan's fee"},
		}
	}
	p.Charges = partOfList(p.view, "charges", p.Statement.Charges)
	p.Meters = partOfList(p.view, "meters", p.Use.Meters)
	return p.render("statement", cycleName(p.Statement), p)
}

// ChargeAmount writes what a charge cost. One of less than a millionth was not free.
func (*statementPage) ChargeAmount(c apikey.Charge) string {
	return costText(unit{Name: c.Rate.Currency, Money: true}, c.Amount, !c.Rate.RoundUp && c.Rate.Amount > 0 && len(c.Rate.Steps) == 0)
}

// costText writes a cost. Charged says that it is above nothing, even if it rounds to that.
func costText(money unit, amount int64, charged bool) string {
	if amount == 0 && charged {
		return "< " + money.Exact(1)
	}
	return money.Amount(amount)
}

// CostOf writes what a meter of the statement cost.
func (use cycleUse) CostOf(m *meterUse) string {
	if m.Overage == 0 {
		return "Included"
	}
	paid := func(c apikey.Charge) bool { return c.Meter == m.Name && c.Rate.Amount > 0 }
	return costText(use.Money.unit, m.Cost, m.Cost == 0 && slices.ContainsFunc(use.Statement.Charges, paid))
}

// showStatementKeys lists every key that used the chosen meter.
func showStatementKeys(a *accountPage) error {
	p, err := a.statementPage()
	if err != nil {
		return err
	}
	if p.Use.Chosen == nil {
		return access.ErrNotFound
	}
	shown := partOfList(p.view, "from", p.Use.Chosen.Keys)
	p.Keys.Pager = shown.Pager
	for _, part := range shown.Items {
		p.Keys.Items = append(p.Keys.Items, keyUse{part, p.keyName(part.KeyID)})
	}
	return p.render("statementkeys", p.Use.Chosen.ByKey(), p)
}

// downloadStatement sends a statement as CSV: by meter, or with "by=key" by meter and key.
func downloadStatement(p *accountPage) error {
	st, err := p.readStatement()
	if err != nil {
		return err
	}
	name := "statement-" + st.From.UTC().Format(time.DateOnly)
	var body bytes.Buffer
	if p.Query.Get("by") == "key" {
		name += "-keys"
		err = p.writeKeysCSV(&body, st)
	} else {
		err = st.WriteCSV(&body)
	}
	if err != nil {
		return err
	}
	p.w.Header().Set("Content-Type", "text/csv; charset=utf-8")
	p.w.Header().Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": name + ".csv"}))
	_, _ = body.WriteTo(p.w) // fails only if the client has gone
	return nil
}

func (p *accountPage) writeKeysCSV(w io.Writer, st *apikey.Statement) error {
	rows := [][]string{{"statement_id", "meter", "key_id", "key_name", "used"}}
	for _, meter := range slices.Sorted(maps.Keys(st.Meters)) {
		line := st.Meters[meter]
		for _, part := range line.Keys {
			used := strconv.FormatInt(part.Units, 10)
			if line.Money {
				used = price.Decimal(part.Units)
			}
			rows = append(rows, []string{st.ID, text.Cell(meter), part.KeyID, text.Cell(p.keyName(part.KeyID)), used})
		}
	}
	return csv.NewWriter(w).WriteAll(rows)
}
