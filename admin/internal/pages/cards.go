package pages

import (
	"slices"
	"time"

	"github.com/apikey/apikey"
)

// card is one headline figure of the customer's page, and what it means for them.
type card struct {
	ID, Title      string
	Figure, Suffix string
	Note           string
	Share          float64 // of its bar
	Outlook        outlook
	Action         link
}

// Tone colours the card's bar.
func (c card) Tone() string {
	if urgencies[c.Outlook.Tone] > 0 {
		return c.Outlook.Tone
	}
	return "info"
}

func (p *planPage) addCards() {
	var meters []*meterUse
	for _, m := range p.Use.Meters {
		switch {
		case m.Money:
			p.addMoneyCards(m)
		case m.hasCard():
			meters = append(meters, m)
		}
	}
	if len(meters) > topRows {
		slices.SortStableFunc(meters, func(a, b *meterUse) int { return compareUrgency(b, a) })
	}
	meters, p.MoreMeters = firstOf(meters, topRows)
	for _, m := range meters {
		p.Cards = append(p.Cards, meterCard(m))
	}
	p.Cards = append(p.Cards, p.cycleCard())

	for _, e := range p.Account.Expiring {
		if e.ExpiresAt.Sub(p.Session.Now()) < 7*day {
			p.Warnings = append(p.Warnings, "Credit of "+p.Unit(e.Meter).Phrase(e.Left)+" expires on "+moment(e.ExpiresAt)+".")
			break
		}
	}
}

func meterCard(m *meterUse) card {
	c := card{Title: m.Title(), Figure: m.Amount(m.Left()), Suffix: "left", Outlook: m.Outlook()}
	switch {
	case m.Prepaid() > 0 && m.Money: // The rest of its use is on the card of what is invoiced.
		c.Share = 1 - share(m.Left(), m.Prepaid())
		c.Note = m.Amount(m.Prepaid()-m.Left()) + " used of " + m.prepaidText()
	case m.Prepaid() > 0:
		c.Share = 1 - share(m.Left(), m.Prepaid())
		c.Note = m.Amount(m.Used) + " used of " + m.prepaidText()
	case m.Unlimited():
		c.Figure = m.Amount(m.Used)
		c.Suffix = "used"
		c.Note = "Any amount is included"
	case m.maxOverage > 0 || m.Used > 0:
		c.Figure = m.Amount(m.Used)
		c.Suffix = "used"
		c.Note = "None is included"
	default:
		c.Note = "None is included"
	}
	return c
}

func (m *meterUse) prepaidText() string {
	switch {
	case m.Credit() == 0:
		return m.Amount(m.Allowance) + " included"
	case m.Allowance == 0:
		return m.Amount(m.Credit()) + " credit"
	default:
		return m.Amount(m.Allowance) + " + " + m.Amount(m.Credit()) + " credit"
	}
}

// addMoneyCards adds the balance, what the cycle owes, and the customer's own limit.
func (p *planPage) addMoneyCards(m *meterUse) {
	invoiced := m.maxOverage > 0 || m.Overage > 0
	hasBalance := m.Prepaid() > 0 || m.Unlimited() || !invoiced
	if hasBalance {
		c := meterCard(m)
		c.ID = "balance"
		c.Title = "Balance"
		p.Cards = append(p.Cards, c)
	}
	if invoiced {
		c := card{ID: "owed", Title: "To be invoiced", Figure: m.Amount(m.Overage), Suffix: "so far", Share: share(m.Overage, m.maxOverage), Outlook: m.owing()}
		c.Note = "For use in this cycle"
		if m.maxOverage > 0 && m.maxOverage != apikey.Unlimited {
			c.Note = "The plan allows up to " + m.Amount(m.maxOverage)
		}
		if !hasBalance && urgencies[m.Outlook().Tone] > 0 {
			c.Outlook = m.Outlook()
		}
		if fee := p.Fee(); fee != "" {
			c.Outlook.Detail += " The plan's " + fee + " a month comes on top."
		}
		p.Cards = append(p.Cards, c)
	}
	if m.Name == p.Account.Currency {
		p.Cards = append(p.Cards, p.spendLimitCard(m))
	}
}

// spendLimitCard shows the fullest of the customer's own caps on money.
func (p *planPage) spendLimitCard(m *meterUse) card {
	c := card{ID: "spend-limit", Title: "Spend limit", Figure: "None", Note: m.Amount(m.Used) + " spent in this cycle"}
	c.Outlook = outlook{"", "No limit of your own", "With one, requests stop before they cost more than you planned."}
	c.Action = link{p.URL("account/caps"), "Set a limit"}
	var fullest *gauge
	for i, g := range p.Limits.Gauges {
		own := g.name.meter == m.Name && g.name.in(p.Account.Caps) > 0
		if own && (fullest == nil || g.Share() > fullest.Share()) {
			fullest = &p.Limits.Gauges[i]
		}
	}
	if fullest == nil {
		if phrases := limitPhrases(m.unit, quotaFields(new(p.Account.Caps.Named[m.Name]))); phrases != nil {
			c.Figure = phrases[0]
			c.Outlook = outlook{"", "Its use is not known", p.Limits.Missing}
		}
		return c
	}

	limit := m.Amount(fullest.Limit) + " " + fullest.name.window.per
	c.Action.Label = "Change"
	c.Figure = m.Amount(fullest.Limit)
	c.Suffix = fullest.name.window.per
	c.Share = fullest.Share()
	c.Note = m.Amount(fullest.Used) + " spent"
	rest := m.Amount(max(0, fullest.Limit-fullest.Used))
	refuses := func(t trouble) bool { return t.shared && t.live && parseLimit(t.Problem.Limit) == fullest.name }
	switch {
	case p.Limits.ObserveOnly:
		c.Outlook = outlook{"warn", "Not enforced", "Requests beyond it are counted, and are not refused."}
	case c.Share >= 1:
		c.Outlook = outlook{"bad", "Reached", "Requests that cost money are refused."}
	case slices.ContainsFunc(p.Troubles, refuses):
		c.Outlook = outlook{"bad", "Too little room", "Requests that may cost more than " + rest + " are refused."}
	case c.Share >= nearShare:
		c.Outlook = outlook{"warn", "Nearly reached", "Requests are refused after another " + rest + "."}
		p.Warnings = append(p.Warnings, m.Amount(fullest.Used)+" of the spend limit of "+limit+" is used. At the limit, requests are refused.")
	case fullest.name.window.name == "month" && m.usedBy(m.to) > float64(fullest.Limit):
		c.Outlook = outlook{"warn", "Reached around " + shortDate(m.reaches(fullest.Limit)), "At this pace, requests are refused from then until renewal."}
	default:
		c.Outlook = outlook{"good", "Within the limit", "Requests are refused after another " + rest + "."}
	}
	return c
}

func (p *planPage) cycleCard() card {
	st := p.Account.Statement
	now := p.Session.Now()
	c := card{ID: "cycle", Title: "This cycle", Figure: wait(st.To.Sub(now)), Suffix: "to renewal", Note: cycleName(*st)}
	c.Share = share(int64(max(0, now.Sub(st.From))/time.Second), int64(st.To.Sub(st.From)/time.Second))
	c.Outlook = outlook{"", plural(st.Requests, "weighted request"), weighted}
	return c
}

// weighted explains Statement.Requests, which counts each request by its cost.
const weighted = "A heavy request may count as several."
