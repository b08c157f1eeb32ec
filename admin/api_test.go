package admin_test

import (
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin"
)

func TestAnOperatorTakesAKeyThroughItsLife(t *testing.T) {
	f := newFixture(t)
	c := f.as(operator)
	created := c.api("POST /keys", newKey("pro", searchRead+`, "userId": "ada", "description": "Ours", "roles": ["writer"],
		"expiresAt": "2031-01-01T00:00:00Z", "metadata": {"n": 9007199254740993},
		"overrides": {"perHour": 5, "burstWindowNs": 2000000000, "named": {"ai": {"perDay": 3}}, "entitlements": {"databases": 2}}`,
	)).want(201, `"n":9007199254740993`)
	key := decode[apikey.IssuedKey](created)
	path := "/keys/" + key.ID
	if got := created.Header().Get("Location"); "/"+got != path {
		t.Errorf("Location is %q", got)
	}
	expect := func(secret string, want apikey.Reason) {
		t.Helper()
		if got := f.use(secret, apikey.Usage{}); got != want {
			t.Errorf("the key gets %q, want %q", got, want)
		}
	}
	expect(key.Secret, "")
	c.api("GET "+path+"/limits", "").want(200, `"name":"hour","limit":5,"used":1,"remaining":4`, `"name":"ai:day"`)
	f.flush()
	c.api("GET "+path, "").want(200, `"totalRequests":1`).lacks(key.Secret)

	c.api("PATCH "+path, `{"name": "Renamed", "expiresAt": null, "overrides": null}`).
		want(200, `"name":"Renamed"`, `"description":"Ours"`, `"overrides":{}`).lacks("expiresAt")
	c.api("PUT "+path+"/tier", `{"tier": "free"}`).want(200, `"dropped":["database:write"]`)

	rotated := decode[apikey.IssuedKey](c.api("POST "+path+"/rotate", `{"graceSeconds": 60}`).want(200))
	expect(key.Secret, "")
	f.Clock.Advance(time.Minute)
	expect(key.Secret, apikey.ReasonUnknownKey)

	c.api("POST "+path+"/suspend", `{"reason": "Unpaid"}`).want(200, `"status":"suspended"`)
	expect(rotated.Secret, apikey.ReasonKeySuspended)
	c.api("POST "+path+"/resume", "").want(200, `"status":"active"`)
	expect(rotated.Secret, "")
	c.api("POST "+path+"/revoke", "").want(200, `"status":"revoked"`)
	expect(rotated.Secret, apikey.ReasonKeyRevoked)
	c.api("POST "+path+"/rotate", "").want(409, `"reason":"key_revoked"`)

	c.api("GET /audit?userId=ada", "").want(200).lacks(key.Secret, rotated.Secret)
	c.api("DELETE /users/ada/keys", "").want(200, `"count":1`)
	c.api("GET "+path, "").refuses(404)
	log := decode[apikey.Page[apikey.AuditEntry]](c.api("GET /audit?kind=key.revoked,key.deleted&keyId="+key.ID, "").want(200))
	if len(log.Items) != 2 || log.Items[0].Actor != "operator:grace" {
		t.Errorf("the audit log has %+v", log.Items)
	}
}

func TestReportsCountRequests(t *testing.T) {
	f := newFixture(t)
	key := f.issue("ada", func(r *apikey.CreateRequest) {
		r.ExpiresAt, r.Overrides.PerHour = f.Now().Add(time.Hour), new(int64(3))
	})
	for _, status := range []int{200, 200, 500, 200} {
		f.use(key.Secret, apikey.Usage{
			Endpoint: "/search", Method: "GET", Status: status, Duration: time.Millisecond,
			Country: "FR", ClientIP: netip.MustParseAddr("192.0.2.1"), UserAgent: "curl",
		})
	}
	f.flush()
	c, path := f.as(ada), "/keys/"+key.ID
	counts := `"totalRequests":3,"successfulRequests":2,"failedRequests":1,"refusedRequests":1`
	c.api("GET "+path+"/usage?period=hour&topEndpoints=1", "").want(200, counts, "GET /search")
	c.api("GET "+path+"/usage?from=2030-01-15T00:00:00+01:00&to=2030-01-16T00:00:00Z&interval=day&timeZone=UTC", "").want(200, counts)
	c.api("GET "+path+"/usage?to=2030-01-15T00:00:00Z", "").want(200).lacks(counts)
	c.api("GET "+path+"/analytics", "").want(200, counts, `"name":"FR"`, "expiring_key")
	c.api("GET "+path+"/limits", "").want(200, `"exceeded":"hour"`)
	c.api("GET "+path+"/requests", "").want(200, `"refusal":"rate_limited"`, `"clientIp":"192.0.2.1"`)
	c.api("GET "+path+"/requests?minStatus=500&maxStatus=599&endpoint=GET+/search", "").want(200, `"status":500`).lacks(`"status":200`)
	c.api("GET /users/ada/usage", "").want(200, counts)
	c.api("GET /audit?kind=limit.exceeded", "").want(200, `"reason":"rate_limited"`)
	c.api("GET /export", "").want(200, "2030-01-15,"+key.ID+",Key of ada,ada,free,3,2,1,1,")
	c.api("GET /export?format=jsonl&keyId="+key.ID, "").want(200, counts)
	c.api("GET /export?format=jsonl&to=2030-01-01T00:00:00Z", "").want(200).lacks(key.ID)
	f.as(operator).api("GET /ranking?by=errors", "").want(200, key.ID)
}

func TestCursorsWalkAListOnce(t *testing.T) {
	f := newFixture(t)
	var want, got []string
	for range 5 {
		want = slices.Insert(want, 0, f.issue("ada").ID)
		f.issue("eve")
	}
	for cursor, more := "", true; more; more = cursor != "" {
		page := decode[apikey.Page[apikey.Key]](f.as(ada).api("GET /keys?limit=2&cursor="+cursor, "").want(200))
		for _, key := range page.Items {
			got = append(got, key.ID)
		}
		cursor = page.NextCursor
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestMistakesAreNamedAsInJSON(t *testing.T) {
	f := newFixture(t)
	c, key := f.as(operator), f.issue("ada")
	path := "/keys/" + key.ID
	c.api("POST /keys", `{"name": "x", "tier": "gold", "expiresAt": "2001-01-01T00:00:00Z", "allowedIps": ["::1", "nowhere"]}`).
		refuses(422, "userId", "tier", "environment", "name", "expiresAt", "permissions", "allowedIps[1]")
	c.api("PATCH "+path, `{"overrides": {"perHour": -1, "burstWindowNs": 1, "named": {"ai": {"perDay": -1}}}}`).
		refuses(422, "overrides.perHour", "overrides.burstWindowNs", `overrides.named["ai"].perDay`)
	c.api("PATCH "+path, `{"Name": "abc", "name": 1, "expiresAt": "tomorrow", "permissions": [true], "overrides": {"burst": 1.5}, "tier": "pro"}`).
		lacks("Go ", "apikey.").refuses(422, "Name", "expiresAt", "name", "overrides.burst", "permissions", "tier")
	c.api("PATCH "+path, `{"overrides": {"perYear": 1}}`).want(422, `has no field \"perYear\"`)
	c.api("PATCH "+path, `{"`+key.Secret+`": 1}`).want(422).lacks(key.Secret)
	for _, grace := range []string{"-1", "18446744074", "9223372036854775807", `"1h"`} { // The second wraps round to a moment.
		c.api("POST "+path+"/rotate", `{"graceSeconds": `+grace+`}`).refuses(422, "graceSeconds")
	}
	c.api("GET /keys?user=ada&status=active&status=revoked&limit=many", "").refuses(422, "limit", "status", "user")
	c.api("POST "+path+"/rotate?graceSeconds=60", "").refuses(422, "graceSeconds")
	c.api("DELETE /users/ada/keys?status=revoked", "").refuses(422, "status")
	f.wantUntouched()
}

func TestWhatIsNotARequestIsRefusedAsAProblem(t *testing.T) {
	f := newFixture(t)
	c := f.as(operator)
	for _, body := range []string{"{", "[]", "null", `"text"`, "{} {}", "{\"name\": \"\xff\"}", strings.Repeat("[", 100_000)} {
		c.api("POST /keys", body).refuses(400)
	}
	c.api("POST /keys", `{"name": "`+strings.Repeat("a", 128<<10)+`"}`).want(413, "131072 bytes")
	c.post("/new", url.Values{"name": {strings.Repeat("a", 128<<10)}}).want(413)
	c.send("POST /api/v1/keys", "{}", "Content-Type", "text/plain").refuses(415)
	c.api("GET /keys?name=%zz", "").refuses(400)
	c.get("/?q=%zz").want(400)
	for _, path := range []string{"/nothing", "/keys/", "//keys", "/keys/../me", "/keys/not-an-id"} {
		c.api("GET "+path, "").refuses(404)
	}
	r := c.api("DELETE /keys/"+f.issue("ada").ID, "")
	if r.refuses(405); r.Header().Get("Allow") != "GET, HEAD, PATCH" {
		t.Errorf("Allow is %q", r.Header().Get("Allow"))
	}
}

func TestConflictsHaveReasonsOfTheirOwn(t *testing.T) {
	f := newFixture(t, func(cfg *apikey.Config) {
		cfg.MaxKeysPerUser, cfg.Disable = 1, apikey.Switches{Rotation: true, RequestLog: true}
	})
	c, key := f.as(ada), f.issue("ada")
	c.api("POST /keys", newKey("free", searchRead)).want(409, "too_many_keys")
	c.api("POST /keys/"+key.ID+"/rotate", "").want(409, "feature_disabled", "Rotation is switched off")
	c.get("/"+key.ID+"/requests").want(200, "The request log is switched off")
}

func TestAUserIDMayHoldAnyText(t *testing.T) {
	f := newFixture(t)
	const id = "org/7 ü%?#"
	key := f.issue(id)
	f.as(admin.User(id)).api("GET /users/"+url.PathEscape(id)+"/usage", "").want(200, key.ID)
}
