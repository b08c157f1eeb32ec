package pages

// What the pages say of a key's requests comes from the service's own decision. This file
// only puts that into words.

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/apikey/apikey"
)

// readRefusals asks about the keys that a page will show. Only an active key needs it,
// since the status of any other says why it is refused.
func (v *view) readRefusals(keys ...apikey.Key) {
	found := make([][]apikey.Refusal, len(keys))
	failures := make([]error, len(keys))
	var group errgroup.Group
	group.SetLimit(4)
	for i := range keys {
		if _, known := v.refusals[keys[i].ID]; !known && keys[i].Status == apikey.StatusActive {
			group.Go(func() error {
				found[i], failures[i] = v.Session.Refusals(v.ctx, &keys[i])
				return nil
			})
		}
	}
	_ = group.Wait() // Each key fails alone.
	for i := range keys {
		if found[i] != nil || failures[i] != nil {
			v.refusals[keys[i].ID] = found[i]
		}
	}
	v.Unchecked = cmp.Or(v.Unchecked, v.optional(cmp.Or(failures...)))
}

// keyState is a key's status as a tag shows it.
type keyState struct{ Class, Label, Reason string }

// State says what a key's requests get.
func (v *view) State(k apikey.Key) keyState {
	state := keyState{Class: string(k.Status), Label: string(k.Status)}
	v.readRefusals(k)
	for _, r := range v.refusals[k.ID] {
		reason := words(r.Problem.Reason)
		switch {
		case !r.Partial:
			return keyState{"bad", "refused", reason}
		case r.Since.IsZero():
		case isOldSecret(r):
			state = keyState{state.Class, state.Label, cmp.Or(state.Reason, "An old secret is being tried")}
		default:
			state = keyState{"warn", "partly refused", reason}
		}
	}
	return state
}

func isOldSecret(r apikey.Refusal) bool {
	return apikey.Reason(r.Problem.Reason) == apikey.ReasonUnknownKey
}

// trouble is a refusal in words.
type trouble struct {
	apikey.Refusal
	Tone, Headline, Why string
	Remedies            []link
	Key                 *apikey.Key // nil on the key's own page, and if it is the whole account's

	shared bool     // by all of the account's keys in one environment
	live   bool     // it is of live keys
	meters []string // that it has run out of
}

// stopsRequests reports whether real requests meet the trouble, or all would.
func (t trouble) stopsRequests() bool {
	return !isOldSecret(t.Refusal) && (!t.Partial || !t.Since.IsZero())
}

// Troubles says why the key's requests are refused.
func (p *keyPage) Troubles() (troubles []trouble) {
	p.readRefusals(*p.Key)
	for _, r := range p.refusals[p.Key.ID] {
		troubles = append(troubles, p.explain(r))
	}
	return troubles
}

// troublesOfAccount returns what requests of these keys have met, each cause once.
func (p *accountPage) troublesOfAccount(keys []apikey.Key) (troubles []trouble) {
	if !p.Open() { // which the page says
		return nil
	}
	p.readRefusals(keys...)
	for i := range keys {
		for _, t := range (&keyPage{view: p.view, Key: &keys[i], Account: p.Account}).Troubles() {
			if t.Partial && t.Since.IsZero() {
				continue
			}
			at := slices.IndexFunc(troubles, func(other trouble) bool {
				return t.shared && other.shared && other.live == t.live && other.Problem.Limit == t.Problem.Limit
			})
			if !t.shared {
				t.Key = &keys[i]
			}
			switch {
			case at < 0:
				troubles = append(troubles, t)
			case troubles[at].Since.IsZero(), !t.Since.IsZero() && t.Since.Before(troubles[at].Since):
				troubles[at] = t
			}
		}
	}
	slices.SortStableFunc(troubles, func(a, b trouble) int { return cmp.Compare(urgencies[b.Tone], urgencies[a.Tone]) })
	return troubles
}

func (p *keyPage) explain(r apikey.Refusal) trouble {
	t := trouble{Refusal: r, Tone: "bad", Headline: "Requests are being refused.", Why: r.Problem.Detail, live: p.Key.Environment == apikey.Live}
	switch {
	case r.Partial && r.Since.IsZero():
		t.Tone = "warn"
		t.Headline = "Requests that use " + strings.Join(slices.Sorted(maps.Keys(r.Estimates)), " or ") + " will be refused."
	case r.Partial:
		t.Tone = "warn"
		t.Headline = "Some requests are being refused."
	case r.Since.IsZero():
		t.Headline = "Requests will be refused."
	}
	from := "an address"
	if r.ClientIP.IsValid() {
		from = r.ClientIP.String()
	}
	lacking := strings.Join(r.Problem.Permissions, ", ")

	switch apikey.Reason(r.Problem.Reason) {
	case apikey.ReasonUnknownKey:
		t.Headline = "An old secret is still being tried."
		t.Why = "A client at " + from + " sends a secret that a rotation has replaced. Give it the present one."
	case apikey.ReasonIPNotAllowed:
		t.Why = "They come from " + from + " that is not on the key's allow-list."
		if r.ClientIP.IsValid() {
			t.Why = "They come from " + from + ", which is not on the key's allow-list."
		}
		t.offer(p.view, p.Home()+"/edit", "Edit the allow-list")
	case apikey.ReasonPermissionDenied:
		t.Why = "They need the permission " + lacking + ", which the key has not been granted."
		t.offer(p.view, p.Home()+"/edit", "Edit the permissions")
	case apikey.ReasonTierRequired:
		t.Why = "They need the permission " + lacking + ", which " + p.Session.TierTitle(p.Key.Tier) + " does not allow."
		if r.Problem.RequiredTier != "" {
			t.Why += " " + title(p.Session.TierTitle(r.Problem.RequiredTier)) + " does."
		}
		p.offerTier(&t)
	case apikey.ReasonWrongEnvironment:
		t.Why = "This is a " + string(p.Key.Environment) + " key, and they go to a route that takes only the other kind."
	case apikey.ReasonAccountRequired:
		t.Why = "The account is closed."
		if p.Account == nil {
			t.Why = "They need an account, and the user has none."
		}
		if p.Session.Operator {
			t.offer(p.view, p.owner().URL("account/tier"), "Open the account")
		}
	case apikey.ReasonAllowanceSpent:
		p.explainAllowance(&t)
	case apikey.ReasonRateLimited:
		p.explainLimit(&t)
	}
	return t
}

// offer adds a remedy, unless the caller may only look.
func (t *trouble) offer(v *view, url, label string) {
	if url != "" && !v.Session.ReadOnly {
		t.Remedies = append(t.Remedies, link{url, label})
	}
}

func (p *keyPage) offerTier(t *trouble) {
	switch {
	case p.Account == nil && p.Offer != nil && p.Movable():
		t.offer(p.view, p.Home()+"/tier", "Change tier")
	case p.Account != nil && p.Session.Operator:
		t.offer(p.view, p.owner().URL("account/tier"), "Change tier")
	case p.Account != nil:
		t.offer(p.view, p.owner().Links().Upgrade, "Upgrade")
	}
}

// needs says what the refused request asked for of a unit.
func (t *trouble) needs(u unit) string {
	if !u.Money {
		return u.Phrase(t.Estimates[u.Name])
	}
	var parts []string
	for _, meter := range slices.Sorted(maps.Keys(t.Estimates)) {
		if n := t.Estimates[meter]; n > 0 {
			parts = append(parts, unit{Name: meter, Money: meter == u.Name}.Phrase(n))
		}
	}
	return strings.Join(parts, " and ")
}

func (p *keyPage) explainAllowance(t *trouble) {
	u := p.Unit(t.Problem.Meter)
	left := *cmp.Or(t.Problem.Remaining, new(int64))
	t.shared = true
	t.meters = append(slices.Collect(maps.Keys(t.Estimates)), u.Name)
	whose := "The account has "
	if !t.live {
		whose = "Test keys have "
	}
	switch {
	case left > 0 && t.needs(u) != "":
		t.Why = "A request may use up to " + t.needs(u) + ". " + whose + "only " + u.Phrase(left) + " left, which does not cover that."
	case u.Money:
		t.Why = whose + "no money left to spend."
	default:
		t.Why = whose + "no " + u.Name + " left."
	}

	remedies := []string{"add credit", "change the plan"}
	if !t.live {
		remedies = []string{"use a live key"}
	}
	if left > 0 {
		remedies = append(remedies, "send smaller requests")
	}
	if t.Problem.RetryAfter > 0 {
		remedies = append(remedies, "wait for the renewal on "+shortDate(t.Problem.RenewsAt))
	}
	t.Why += " To go on, " + either(remedies) + "."
	if !t.live || p.Account == nil {
		return
	}
	if p.Session.Operator {
		t.offer(p.view, p.owner().URL("account/add-credit"), "Add credit")
	}
	t.offer(p.view, p.owner().Links().BuyCredit, "Buy credit")
	p.offerTier(t)
}

func (p *keyPage) explainLimit(t *trouble) {
	l := parseLimit(t.Problem.Limit)
	u := p.limitUnit(l)
	t.shared = p.Account != nil && !l.ofKey
	t.meters = append(slices.Collect(maps.Keys(t.Estimates)), l.meter)

	limit := "the limit on " + u.Name + " " + l.window.per
	switch {
	case t.shared && l.in(p.Account.Caps) > 0:
		limit = "the account's own cap of " + u.Phrase(l.in(p.Account.Caps)) + " " + l.window.per
		t.offer(p.view, p.owner().URL("account/caps"), "Change the cap")
	case !t.shared && l.in(p.Key.Caps) > 0:
		limit = "the key's cap of " + u.Phrase(l.in(p.Key.Caps)) + " " + l.window.per
		t.offer(p.view, p.Home()+"/caps", "Change the cap")
	case t.shared:
		limit = "the account's limit on " + u.Name + " " + l.window.per
		p.offerTier(t)
	}
	t.Why = title(limit) + " has been reached."
	if asksMuch := t.Estimates[l.meter] > 1 || u.Money; asksMuch && !t.Since.IsZero() && t.needs(u) != "" {
		t.Why = "A request may use up to " + t.needs(u) + ", and " + limit + " has no room for that."
	}
	if t.Problem.RetryAfter > 0 {
		t.Why += " There is room again in " + wait(time.Duration(t.Problem.RetryAfter)*time.Second) + "."
	} else {
		t.Why += " Waiting will not help."
	}
}

// either joins choices as a sentence does.
func either(choices []string) string {
	last := len(choices) - 1
	if last == 0 {
		return choices[0]
	}
	return strings.Join(choices[:last], ", ") + " or " + choices[last]
}
