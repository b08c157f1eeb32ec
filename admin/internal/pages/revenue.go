package pages

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/access"
)

// revenueTime bounds the reading of a report. No index has money, so it reads every
// account, or every final statement.
const revenueTime = 10 * time.Second

// earnings is what some statements brought in, in one currency.
type earnings struct {
	UserID, Tier string // either may be empty
	Unit         unit

	Statements                    int64
	Included, FromCredit, Overage int64
}

// Revenue leaves out what plans include, which their fee pays for.
func (e *earnings) Revenue() int64 { return e.FromCredit + e.Overage }

// ledger sums earnings by whatever their key names.
type ledger map[earnings]*earnings

func (l ledger) add(key earnings, line apikey.StatementLine) *earnings {
	sum := l[key]
	if sum == nil {
		sum = new(key)
		l[key] = sum
	}
	sum.Statements++
	sum.Included += line.Included
	sum.FromCredit += line.FromCredit
	sum.Overage += line.Overage
	return sum
}

// ranked returns each currency's earnings, the highest first.
func (l ledger) ranked() []*earnings {
	return slices.SortedFunc(maps.Values(l), func(a, b *earnings) int {
		return cmp.Or(cmp.Compare(a.Unit.Name, b.Unit.Name), cmp.Compare(b.Revenue(), a.Revenue()), cmp.Compare(a.UserID, b.UserID), cmp.Compare(a.Tier, b.Tier))
	})
}

// revenuePage shows what use has earned: in the open cycles, or in those that ended in
// the month that the parameter "month" names.
type revenuePage struct {
	*view
	Month     time.Time
	Tiles     []tile
	Tiers     []*earnings
	Customers part[*earnings]
	Failures  *billingFailures

	Read       int64 // accounts or statements
	Incomplete bool

	totals, tiers, customers ledger
}

// Months lists the recent months as parameters and labels.
func (p *revenuePage) Months() (months []link) {
	now := p.Session.Now().UTC()
	for back := range 6 {
		month := time.Date(now.Year(), now.Month()-time.Month(back), 1, 0, 0, 0, 0, time.UTC)
		months = append(months, link{month.Format("2006-01"), month.Format("Jan 2006")})
	}
	return months
}

func showRevenue(v *view) (err error) {
	if err := v.Session.OperatorOnly("see revenue"); err != nil {
		return err
	}
	v.Session.FlushUsage(v.ctx)
	p := &revenuePage{view: v, totals: ledger{}, tiers: ledger{}, customers: ledger{}}
	next := p.readAccounts
	if month := v.Query.Get("month"); month != "" {
		p.Month, err = time.Parse("2006-01", month)
		if err != nil {
			return access.FieldErrors{{Field: "month", Message: "must be a month, such as 2030-01"}}.Err()
		}
		next = p.readStatements
	}
	deadline := time.Now().Add(revenueTime)
	for cursor := ""; ; {
		cursor, err = next(cursor)
		if err != nil {
			return err
		}
		p.Incomplete = cursor != ""
		if !p.Incomplete || time.Now().After(deadline) {
			break
		}
	}

	for _, e := range p.totals.ranked() {
		p.Tiles = append(p.Tiles,
			tile{Label: "Revenue from use", Value: e.Unit.Amount(e.Revenue()), Note: "From " + plural(e.Statements, "statement")},
			tile{Label: "To invoice", Value: e.Unit.Amount(e.Overage), Note: "Before tax"},
			tile{Label: "Paid from credit", Value: e.Unit.Amount(e.FromCredit), Note: "Whether bought or given"},
			tile{Label: "Included in plans", Value: e.Unit.Amount(e.Included), Note: "Not counted as revenue"})
	}
	p.Tiers = p.tiers.ranked()
	p.Customers = partOfList(v, "from", p.customers.ranked())
	p.Failures = v.readBillingFailures()
	return v.render("revenue", "Revenue", p)
}

func (p *revenuePage) readAccounts(cursor string) (next string, err error) {
	found, err := p.Session.Accounts(p.ctx, apikey.AccountQuery{Status: apikey.AccountOpen, Cursor: cursor, Limit: 500})
	if err != nil {
		return "", err
	}
	p.Read += int64(len(found.Items))
	for _, account := range found.Items {
		p.add(account.Statement)
	}
	return found.NextCursor, nil
}

func (p *revenuePage) readStatements(cursor string) (next string, err error) {
	batch, err := p.Session.FinalStatements(p.ctx, apikey.StatementQuery{Cursor: cursor, Limit: 500})
	if err != nil {
		return "", err
	}
	p.Read += int64(len(batch.Statements))
	for i := range batch.Statements {
		// A cycle does not include its To, so one that ends at midnight is the old month's.
		end := batch.Statements[i].To.Add(-time.Second)
		if !end.Before(p.Month) && end.Before(p.Month.AddDate(0, 1, 0)) {
			p.add(&batch.Statements[i])
		}
	}
	if !batch.More {
		return "", nil
	}
	return batch.Cursor, nil
}

func (p *revenuePage) add(st *apikey.Statement) {
	for currency, line := range st.Meters {
		if !line.Money || line.Used == 0 {
			continue
		}
		u := unit{Name: currency, Money: true}
		p.totals.add(earnings{Unit: u}, line)
		p.tiers.add(earnings{Unit: u, Tier: st.Tier}, line)
		if only := p.Query.Get("tier"); only == "" || only == st.Tier {
			p.customers.add(earnings{Unit: u, UserID: st.UserID}, line).Tier = st.Tier
		}
	}
}
