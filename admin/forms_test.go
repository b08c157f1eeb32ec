package admin_test

import (
	"html"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin"
)

// tab is a form as a browser holds it.
type tab struct {
	reply
	client client
	path   string
	values url.Values
}

var (
	inputTag    = regexp.MustCompile(`<input [^>]*>`)
	textareaTag = regexp.MustCompile(`(?s)<textarea [^>]*name="([^"]+)"[^>]*>\n?(.*?)</textarea>`)
	attribute   = regexp.MustCompile(` (\w+)(?:="([^"]*)")?`)
	anyTag      = regexp.MustCompile(`<[^>]*>`)
)

func (c client) open(path string) tab {
	c.t.Helper()
	return c.tabOf(path, c.get(path).want(200))
}

func (c client) tabOf(path string, page reply) tab {
	values := url.Values{}
	_, main, _ := strings.Cut(page.Body.String(), "<main")
	for _, input := range inputTag.FindAllString(main, -1) {
		has := map[string]string{}
		if strings.Contains(input, `type="checkbox"`) {
			has["value"] = "on"
		}
		for _, a := range attribute.FindAllStringSubmatch(input, -1) {
			has[a[1]] = html.UnescapeString(a[2])
		}
		if _, checked := has["checked"]; checked || (has["type"] != "radio" && has["type"] != "checkbox") {
			values.Add(has["name"], has["value"])
		}
	}
	for _, area := range textareaTag.FindAllStringSubmatch(main, -1) {
		values.Set(area[1], strings.ReplaceAll(html.UnescapeString(area[2]), "\n", "\r\n"))
	}
	return tab{page, c, path, values}
}

// submit types names and values in turn, and returns the answer. The tab stays as it was.
func (t tab) submit(typed ...string) tab {
	values := maps.Clone(t.values)
	for pair := range slices.Chunk(typed, 2) {
		values.Set(pair[0], pair[1])
	}
	return t.client.tabOf(t.path, t.client.post(t.path, values))
}

// next follows the redirect that ends a form.
func (t tab) next() reply {
	t.t.Helper()
	from, _ := url.ParseRequestURI(t.path)
	to, err := from.Parse(t.want(303).Header().Get("Location"))
	if err != nil {
		t.t.Fatal(err)
	}
	return t.client.get(to.String()).want(200)
}

// confirm checks a form's warnings, and submits it again.
func (t tab) confirm(warnings ...string) tab {
	t.t.Helper()
	t.want(200, "Nothing has been done yet").says(warnings...)
	return t.submit()
}

// says checks the page's text, without its markup.
func (r reply) says(texts ...string) reply {
	r.t.Helper()
	shown := strings.Join(strings.Fields(html.UnescapeString(anyTag.ReplaceAllString(r.Body.String(), " "))), " ")
	for _, text := range texts {
		if !strings.Contains(shown, text) {
			r.t.Errorf("%s: does not say %q: %s", r.route, text, shown)
		}
	}
	return r
}

func (f *fixture) changes() int {
	f.t.Helper()
	log, err := f.AuditLog(f.t.Context(), apikey.AuditQuery{Limit: 1000})
	f.check(err)
	return len(log.Items)
}

func TestEveryFormIsDoneOnceHoweverOftenItIsSubmitted(t *testing.T) {
	f := newFixture(t, sellMoney)
	key := "/" + f.subscriber("ada", "pro").ID
	loose := "/" + f.issue("eve").ID
	f.pay("ada", "order-1", 10*apikey.Money)
	nodes := []client{f.as(operator), f.as(operator)}
	for _, form := range [][]string{
		{"/new?user=ada", "name", "Second", "permissions", "search:read"},
		{key + "/edit", "name", "Renamed"},
		{key + "/caps", "caps.perDay", "5"},
		{key + "/rotate"},
		{key + "/reset"},
		{key + "/dismiss"},
		{loose + "/tier", "tier", "pro"},
		{"/account/caps?user=ada", "caps.named.USD.perMonth", "50"},
		{"/account/allowance?user=ada", "allowances.pages.included", "5"},
		{"/account/rate?user=ada&meter=pages", "amount", "0.02"},
		{"/account/add-credit?user=ada", "amount", "5"},
		{"/account/refund?user=ada&purchase=order-1", "amount", "1"},
		{"/account/reset?user=ada"},
		{"/account/tier?user=bob", "tier", "pro"},
		{"/account/close?user=ada"},
		{"/user/revoke-keys?user=eve"},
	} {
		opened := nodes[0].open(form[0])
		before := f.changes()
		answers := make([]tab, 3)
		var submissions sync.WaitGroup
		for i := range answers {
			copied := opened
			copied.client = nodes[i%2]
			submissions.Go(func() { answers[i] = copied.submit(form[1:]...) })
		}
		submissions.Wait()
		firsts := slices.DeleteFunc(answers, func(a tab) bool { return strings.Contains(a.Header().Get("Location"), "done=repeat") })
		if made := f.changes() - before; len(firsts) != 1 || made != 1 {
			t.Errorf("%s: %d answers are not repeats, and %d changes were made: %s", form[0], len(firsts), made, answers[0].Body)
		}
	}
}

func TestTwoTabsConflictAndBothChangesSurvive(t *testing.T) {
	f := newFixture(t, sellMoney)
	key := "/" + f.subscriber("ada", "pro").ID
	c := f.as(operator)
	for _, form := range []struct{ path, first, one, second, other string }{
		{key + "/caps", "caps.perDay", "50,000", "caps.perHour", "70"},
		{key + "/edit", "name", "First tab", "overrides.perDay", "50,000"},
		{"/account/caps?user=ada", "caps.named.USD.perMonth", "$100.00", "caps.perHour", "70"},
		{"/account/allowance?user=ada", "allowances.pages.included", "50,000", "overrides.perHour", "70"},
		{"/account/rate?user=ada&meter=pages", "amount", "$0.02", "per", "2"},
	} {
		first, second := c.open(form.path), c.open(form.path)
		first.submit(form.first, form.one).want(303)
		conflict := second.submit(form.second, form.other)
		conflict.want(409, "Changed meanwhile")
		conflict.submit().want(303)
		if saved := c.open(form.path).values; saved.Get(form.first) != form.one || saved.Get(form.second) != form.other {
			t.Errorf("%s now has %v", form.path, saved)
		}
		c.open(form.path).submit().next().says("Nothing was changed")
	}

	first, second := c.open(key+"/caps"), c.open(key+"/caps")
	first.submit("caps.perDay", "1").want(303)
	second.submit("caps.perDay", "2").want(409, `value="2"`, "from 50,000 to 1.")
	first, second = c.open(key+"/rotate"), c.open(key+"/rotate")
	first.submit().want(200, `id="secret"`)
	second.submit().want(409, "Secret: Changed meanwhile").lacks(`id="secret"`)
}

func TestAnEmptyBoxGoesOnFollowingTheTier(t *testing.T) {
	f := newFixture(t, sellTokens)
	key := f.subscriber("ada", "pro")
	c := f.as(operator)
	c.open("/account/allowance?user=ada").submit("allowances.tokens.included", "20,000").want(303)
	if got := f.storedAccount("ada").Meters["tokens"]; got != (apikey.Allowance{Included: 20_000, Overage: apikey.Unlimited}) {
		t.Errorf("on pro, the account has %+v", got)
	}
	c.open("/account/tier?user=ada").says("tokens 20,000 included").lacks("overage")
	c.api("GET /accounts/ada", "").want(200)

	// The tier may as well change through the payment system.
	_, err := f.SetAccount(t.Context(), "ada", apikey.AccountRequest{Tier: "free"})
	f.check(err)
	if got := f.storedAccount("ada").Meters["tokens"]; got != (apikey.Allowance{Included: 20_000, Test: 50}) {
		t.Errorf("on free, the account has %+v", got)
	}
	if all, more := f.useTokens(key, 20_000), f.useTokens(key, 1); all != "" || more != apikey.ReasonAllowanceSpent {
		t.Errorf("the allowance gets %q, and one more %q", all, more)
	}

	c.api("PUT /accounts/ada", `{"allowances": {"tokens": {"included": "tier", "overage": 5}}}`).want(200)
	f.Clock.Advance(32 * oneDay)
	if got := f.storedAccount("ada").Statement.Meters["tokens"].Allowance; got != 1000 {
		t.Errorf("the next cycle includes %d", got)
	}
	c.open("/account/tier?user=ada").submit("endDeal", "on").want(303)
	if deal := f.storedAccount("ada").Allowances; len(deal) > 0 {
		t.Errorf("the deal is still %v", deal)
	}
}

func TestTheSameCreditTypedAgainIsQuestioned(t *testing.T) {
	f := newFixture(t, sellTokens)
	f.subscriber("ada", "free")
	c := f.as(operator)
	const path = "/account/add-credit?user=ada"
	c.open(path).submit("amount", "5,000").next().says("The credit was added.")
	again := c.open(path).submit("amount", "5000")
	if got := f.storedAccount("ada").Credit["tokens"]; got != 5000 {
		t.Errorf("the credit is %d", got)
	}
	again.confirm("An entry of 5,000 tokens was made already").next().says("+ 10,000 credit")

	c.open(path).submit("amount", "12,000", "direction", "take").confirm("left is 10,000 tokens").next().says("Less was left").lacks("banner good")
	c.open(path).submit("amount", "1", "direction", "take").confirm().next().says("none was taken back").lacks("banner good")
}

func TestAFormSaysWhatItWillCost(t *testing.T) {
	f := newFixture(t, sellTokens)
	f.useTokens(f.subscriber("ada", "pro"), 8000)
	f.issue("ada", func(r *apikey.CreateRequest) { r.Permissions = []apikey.Permission{"database:write"} })
	c := f.as(operator)
	const tier = "/account/tier?user=ada"
	asked := c.open(tier).submit("tier", "free", "fromCycleStart", "on")
	if a := f.storedAccount("ada"); a.Tier != "pro" || a.Statement.Meters["tokens"].Overage != 0 {
		t.Errorf("asking changed the account: %+v", a)
	}
	asked.submit("endDeal", "on").want(200, "Nothing has been done yet") // It confirms only what was asked about.
	asked.confirm("overage goes from 0 to 7,000 tokens", "Free does not allow database:write").want(303)

	c.open("/account/close?user=ada").submit().want(303)
	c.get("/account/close?user=ada").want(409, "This account is closed.", "Go back").lacks("Close account</button>")
	c.open(tier).submit().confirm("with a whole allowance of 1,000 tokens").next().says("The account is open.")
}

func TestANewKeyThatWouldBeRefusedIsWarnedOfBeforeAndAfter(t *testing.T) {
	f := newFixture(t, sellTokens)
	f.subscriber("closed", "free")
	_, err := f.CloseAccount(t.Context(), "closed", apikey.CloseAccountRequest{})
	f.check(err)
	f.subscriber("tester", "pro")
	for _, c := range []struct{ user, environment, before, after string }{
		{"closed", "live", "The account is closed", "Requests will be refused. The account is closed."},
		{"stranger", "live", "The user has no account", "They need an account"},
		{"tester", "test", "nothing for test keys", "Test keys have no tokens left"},
	} {
		asked := f.as(operator).open("/new?user="+c.user).submit("name", "New key", "permissions", "search:read", "environment", c.environment)
		asked.confirm(c.before).want(200, `id="secret"`).says(c.after).lacks("is ready")
	}
	f.as(operator).open("/new?user=tester").submit("name", "New key", "permissions", "search:read").want(200, "Your key is ready")
}

func TestAnOperatorOpensAnAccountForANewIDAndDeletesAUsersKeys(t *testing.T) {
	f := newFixture(t, sellMoney)
	c := f.as(operator)
	c.get("/").want(200, `href="account/tier"`)
	c.get("/account/tier").want(200, `name="userId"`)
	c.get("/account/tier?userId=+new+co").wantRedirect("/account/tier?user=new+co")
	opening := c.open("/account/tier?user=new+co")
	opening.says("Professional").lacks("Old plan")
	opening.submit("tier", "pro").next().says("The account is open.", "Professional")

	f.issue("new co")
	c.get("/new").want(200, `name="userId"`).lacks(`name="tier"`)
	c.get("/new?user=new+co").want(200).lacks(`type="radio" name="tier"`)
	c.get("/new?user=other").want(200, `type="radio" name="tier"`).lacks("Old plan")

	deletion := c.open("/user/delete-keys?user=new+co")
	deletion.submit("userId", "other").want(422)
	deletion.submit("userId", "new co").next().says("were deleted").lacks("Key of new co")
}

func TestAPersonIsNamedInTheAuditLogAndSharesTheUsersRights(t *testing.T) {
	f := newFixture(t)
	alice, bob := f.as(ada.Person("alice@example.com")), f.as(ada.Person("bob"))
	key := decode[apikey.Key](alice.api("POST /keys", newKey("free", searchRead+`, "allowedIps": ["192.0.2.1"]`)).want(201))
	bob.open("/"+key.ID+"/edit").submit("allowedIps", "192.0.2.2").want(303)
	bob.api("GET /audit", "").want(200, `"actor":"user:ada (alice@example.com)"`, `"actor":"user:ada (bob)"`)
	bob.api("GET /me", "").want(200, `"person":"bob"`)
	f.as(operator).get("/activity").says("Key created · New key by ada (alice@example.com)")
}

func TestAReadOnlyCallerChangesNothingOnAnyRouteAndIsOfferedNothing(t *testing.T) {
	f := newFixture(t, sellMoney)
	key := f.subscriber("ada", "free")
	f.pay("ada", "order-1", apikey.Money)
	f.spend(key, "pages", 1_000_000) // refused, so that the pages would offer remedies
	before := f.changes()
	links := admin.WithBillingLinks(func(*apikey.Account) admin.BillingLinks {
		return admin.BillingLinks{Upgrade: "/plans", BuyCredit: "/buy"}
	})
	for _, caller := range []admin.Caller{ada, operator} {
		c := f.as(caller.ReadOnly(), links)
		c.api("GET /me", "").want(200, `"readOnly":true`, `"tiers":[]`)
		var forms []string
		for _, pattern := range slices.Concat(allRoutes(), accountPatterns()) {
			method, path, _ := strings.Cut(fill(pattern, key.ID), " ")
			if method == http.MethodGet || strings.HasSuffix(path, "/search") || pattern == "POST /keys" {
				continue
			}
			c.submit(method+" "+path, "?user=ada", accountForm).want(403, "not make changes")
			if !strings.HasPrefix(path, "/api/") && path != "/alerts" {
				forms = append(forms, path[1:]+`"`, path[1:]+"?")
			}
		}
		for _, path := range []string{"/", "/keys", "/" + key.ID, "/account", "/account/prices", "/account/credit"} {
			c.get(path).lacks(forms...)
			c.get(path+"?user=ada").want(200, "Read only").lacks(forms...).lacks("/plans", "/buy")
		}
		c.get("/" + key.ID + "/caps").want(403)
		c.post("/keys", url.Values{"q": {"of ada"}}).want(303)
	}
	f.as(operator.ReadOnly()).api("POST /search", `{"text": "ada"}`).want(200)
	if made := f.changes() - before; made != 0 {
		t.Errorf("%d changes were made", made)
	}
}
