package admin_test

import (
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin"
)

func TestAUserWithoutChoicesCanOnlyLookAfterTheirKeys(t *testing.T) {
	f := newFixture(t)
	c := f.as(admin.User("ada"))
	key := f.issue("ada", func(r *apikey.CreateRequest) { r.Permissions = []apikey.Permission{"search:read", "database:read"} })
	path := "/keys/" + key.ID

	c.api("GET /me", "").want(200, `"tiers":[]`)
	c.api("POST /keys", newKey("free", searchRead)).refuses(403)
	c.api("PUT "+path+"/tier", `{"tier": "pro"}`).refuses(403)
	c.get("/new").want(403)
	c.get("/").want(200).lacks("Create key")

	c.api("PATCH "+path, `{"name": "Renamed", "permissions": ["search:read"]}`).want(200)
	c.api("PATCH "+path, `{"permissions": ["search:read", "database:read"]}`).refuses(403, "permissions[1]")
	c.api("POST "+path+"/rotate", "").want(200)
	c.api("POST "+path+"/revoke", "").want(200)
}

func TestAUserGrantsOnlyWhatTheHostAllows(t *testing.T) {
	f := newFixture(t)
	c := f.as(ada)
	key := f.issue("ada", func(r *apikey.CreateRequest) { r.Tier = "pro" })
	for members, field := range map[string]string{
		`"permissions": ["search:read", "database:write"]`: "permissions[1]",
		`"permissions": ["database:*"]`:                    "permissions[0]",
		`"permissions": ["*"]`:                             "permissions[0]",
		`"permissions": ["analytics:read"]`:                "permissions[0]", // though a role of hers has it
		`"roles": ["writer"]`:                              "roles[0]",
		`"overrides": {"perHour": 0}`:                      "overrides",
		`"overrides": {"observeOnly": true}`:               "overrides",
		`"overrides": {"named": {"ai": {}}}`:               "overrides",
		`"overrides": {"entitlements": {"databases": 99}}`: "overrides",
		`"metadata": {"org": "another"}`:                   "metadata",
	} {
		c.api("POST /keys", newKey("pro", members)).refuses(403, field)
		c.api("PATCH /keys/"+key.ID, "{"+members+"}").refuses(403, field)
	}
	c.api("PATCH /keys/"+key.ID, `{"overrides": null, "metadata": null}`).refuses(403, "metadata", "overrides")
	for _, tier := range []string{"enterprise", "custom", "imaginary"} {
		c.api("POST /keys", newKey(tier, searchRead)).refuses(403, "tier")
		c.api("PUT /keys/"+key.ID+"/tier", `{"tier": "`+tier+`"}`).refuses(403, "tier")
	}
	f.as(admin.User("ada").Allow(everything)).api("POST /keys", newKey("custom", searchRead)).refuses(403, "tier")
	f.wantUntouched()

	allowed := `"permissions": ["search:*", "database:read"], "roles": ["reader"]`
	c.api("POST /keys", newKey("pro", allowed)).want(201, `"userId":"ada"`)
	c.api("PATCH /keys/"+key.ID, "{"+allowed+"}").want(200)
	c.api("PUT /keys/"+key.ID+"/tier", `{"tier": "free"}`).want(200, `"dropped":["search:advanced"]`)
	c.api("GET /me", "").want(200, `"permissions":["search:read","database:read","search:advanced"],"roles":["reader"]`).lacks("enterprise")
}

func TestChoicesDoNotReachAKeyOnAnotherTier(t *testing.T) {
	f := newFixture(t)
	key := f.issue("ada", func(r *apikey.CreateRequest) { r.Tier, r.Overrides.PerHour = "custom", new(int64(10)) })
	c := f.as(admin.User("ada").Allow(everything))
	c.api("PATCH /keys/"+key.ID, `{"permissions": ["admin:system"], "roles": ["writer"]}`).refuses(403, "permissions[0]", "roles[0]")
	c.get("/" + key.ID + "/edit").want(200).lacks("admin:system")
}

func TestAUserCannotGainByMovingAKeyThatTheyCouldNotHaveMade(t *testing.T) {
	f := newFixture(t)
	for _, edit := range []func(*apikey.CreateRequest){
		func(r *apikey.CreateRequest) { r.Permissions = []apikey.Permission{"database:*"} },    // would gain database:write
		func(r *apikey.CreateRequest) { r.Tier, r.Overrides.Total = "custom", new(int64(10)) }, // would lose its limit
	} {
		key := f.issue("ada", edit)
		f.as(ada).api("PUT /keys/"+key.ID+"/tier", `{"tier": "pro"}`).refuses(403)
		f.as(ada).get("/" + key.ID).want(200).lacks("Change tier")
	}
}

func TestAUserCannotChangeARestrictionThatSomeoneElseSet(t *testing.T) {
	for field, values := range map[string][2]string{
		"expiresAt":  {`"2031-01-01T00:00:00Z"`, `"2032-01-01T00:00:00Z"`},
		"allowedIps": {`["192.0.2.1"]`, `["0.0.0.0/0"]`},
	} {
		t.Run(field, func(t *testing.T) {
			f := newFixture(t)
			user, staff := f.as(ada), f.as(operator)
			tight, loose, none := `{"`+field+`": `+values[0]+`}`, `{"`+field+`": `+values[1]+`}`, `{"`+field+`": null}`

			own := "PATCH /keys/" + decode[apikey.Key](user.api("POST /keys", newKey("free", searchRead+`, "`+field+`": `+values[0])).want(201)).ID
			staff.api(own, `{"name": "Renamed"}`).want(200)
			user.api(own, loose).want(200)

			staff.api(own, tight).want(200)
			user.api(own, `{"name": "Renamed again"}`).want(200)
			user.api(own, tight).want(200) // is no change, and must not make it hers
			user.api(own, loose).refuses(403, field)
			user.api(own, none).refuses(403, field)

			staff.api(own, none).want(200)
			user.api(own, tight).want(200)
			user.api(own, none).want(200)

			trial := f.issue("ada", func(r *apikey.CreateRequest) {
				r.ExpiresAt, r.AllowedIPs = f.Now().Add(time.Hour), []string{"192.0.2.1"}
			})
			f.Clock.Advance(2 * time.Hour)
			user.api("PATCH /keys/"+trial.ID, loose).refuses(403, field)
		})
	}
}

func TestAUserCannotPassForTheActorThatSetARestriction(t *testing.T) {
	f := newFixture(t)
	key := f.issue(apikey.SystemActor, func(r *apikey.CreateRequest) { r.ExpiresAt = f.Now().Add(time.Hour) })
	f.as(admin.User(apikey.SystemActor)).api("PATCH /keys/"+key.ID, `{"expiresAt": null}`).refuses(403, "expiresAt")
}

func TestAUserHasNoWayRoundASuspension(t *testing.T) {
	for status, hide := range map[apikey.Status]func(*fixture, *apikey.IssuedKey){
		apikey.StatusSuspended: func(*fixture, *apikey.IssuedKey) {},
		apikey.StatusExpired:   func(f *fixture, _ *apikey.IssuedKey) { f.Clock.Advance(48 * time.Hour) },
		apikey.StatusCompromised: func(f *fixture, key *apikey.IssuedKey) {
			_, err := f.ReportLeak(f.t.Context(), key.Secret, "a public repository")
			f.check(err)
		},
	} {
		t.Run(string(status), func(t *testing.T) {
			f := newFixture(t)
			user, staff, spare := f.as(ada), f.as(operator), f.issue("ada")
			key := decode[apikey.IssuedKey](user.api("POST /keys", newKey("free", searchRead+`, "expiresAt": "2030-01-16T00:00:00Z"`)).want(201))
			path := "/keys/" + key.ID
			user.api("POST "+path+"/suspend", "").refuses(403)
			staff.api("POST "+path+"/suspend", "").want(200)
			if hide(f, &key); f.stored(key.ID).Status != status {
				t.Fatalf("the key is %s", f.stored(key.ID).Status)
			}

			user.api("POST "+path+"/resume", "").refuses(403)
			user.api("POST "+path+"/revoke", "").refuses(403)
			user.api("POST /users/ada/revoke", "").refuses(403)
			user.api("DELETE /users/ada/keys", "").refuses(403)
			user.api("PATCH "+path, `{"expiresAt": null}`).refuses(403)
			user.api("POST /keys", newKey("free", searchRead)).refuses(403)
			user.api("PUT /keys/"+spare.ID+"/tier", `{"tier": "pro"}`).refuses(403)
			user.api("PATCH /keys/"+spare.ID, `{"permissions": ["database:read"]}`).refuses(403, "permissions[0]")
			user.get("/"+key.ID).want(200, "This key is suspended").lacks("/revoke", "/resume", "/edit")
			user.post("/"+key.ID+"/resume", nil).want(403)
			rotated := decode[apikey.IssuedKey](user.api("POST "+path+"/rotate", "").want(200))
			if f.use(rotated.Secret, apikey.Usage{}) == "" {
				t.Error("rotation lifted the suspension")
			}

			staff.get("/"+key.ID).want(200, "/resume")
			staff.api("POST "+path+"/resume", "").want(200)
			user.api("POST /keys", newKey("free", searchRead)).want(201)
		})
	}
}

func TestRevokingOrDeletingASuspendedKeyFreesItsUser(t *testing.T) {
	f := newFixture(t)
	for _, route := range []string{"POST /users/ada/revoke", "DELETE /users/ada/keys"} {
		f.check(f.SuspendKey(t.Context(), f.issue("ada").ID, ""))
		f.as(ada).api("GET /me", "").want(200, `"withheld":true`)
		f.as(operator).api(route, "").want(200)
		f.as(ada).api("GET /me", "").want(200, `"withheld":false`)
	}
}

func TestAUserRecoversACompromisedKeyWithoutGrace(t *testing.T) {
	f := newFixture(t)
	key := f.issue("ada")
	_, err := f.ReportLeak(t.Context(), key.Secret, "a public repository")
	f.check(err)
	rotated := decode[apikey.IssuedKey](f.as(ada).api("POST /keys/"+key.ID+"/rotate", `{"graceSeconds": 3600}`).want(200))
	if old, current := f.use(key.Secret, apikey.Usage{}), f.use(rotated.Secret, apikey.Usage{}); old == "" || current != "" {
		t.Errorf("the old secret gets %q, and the new one %q", old, current)
	}
}

func TestAUserSeesNoNotesNamesOrMetadataOfTheStaff(t *testing.T) {
	f := newFixture(t)
	user, staff := f.as(ada), f.as(operator)
	key := f.issue("ada", func(r *apikey.CreateRequest) { r.Metadata = map[string]any{"crm": "hush-key"} })
	path := "/keys/" + key.ID
	private := []string{"hush", `grace"`, "grace (operator)"}
	everywhere := func() {
		t.Helper()
		for _, pattern := range allRoutes() {
			if pattern[:4] == "GET " && pattern != "GET /api/v1/openapi.json" && pattern != "GET /{id}/rotate" {
				user.attempt(pattern, &key.Key).lacks(private...)
			}
		}
	}

	f.use(key.Secret, apikey.Usage{Metadata: map[string]any{"trace": "hush-request"}})
	f.flush()
	user.api("PATCH "+path, `{"name": "Renamed"}`).want(200).lacks(private...)
	user.api("PUT "+path+"/tier", `{"tier": "pro"}`).want(200).lacks(private...)
	_, err := f.DetectCompromise(t.Context(), key.ID, []apikey.Indicator{{Kind: apikey.UnusualLocation, Severity: 1, Detail: "hush-evidence"}})
	f.check(err)
	staff.api("POST "+path+"/suspend", `{"reason": "hush-suspension"}`).want(200, "hush-suspension", "hush-key")
	user.api("POST "+path+"/rotate", "").want(200).lacks(private...)
	everywhere()
	staff.api("POST "+path+"/revoke", `{"reason": "hush-revocation"}`).want(200)
	user.api("POST "+path+"/revoke", "").want(200).lacks(private...)
	everywhere()

	user.api("GET /audit", "").want(200, `"actor":"operator"`, `"actor":"user:ada"`, "key.suspended")
	staff.api("GET /audit", "").want(200, `"actor":"operator:grace"`, `"actor":"user:ada"`, "hush-suspension", "hush-evidence", "hush-key")
	staff.api("GET "+path+"/requests", "").want(200, "hush-request")
}
