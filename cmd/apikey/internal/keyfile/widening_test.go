package keyfile_test

import (
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey/cmd/apikey/internal/keyfile"
)

// wantOutcomes compares each row with texts that are separated by "!": the first
// is part of its summary, and each other is part of one of its warnings, in order.
func wantOutcomes(t *testing.T, text string, opts keyfile.Options, want ...string) {
	t.Helper()
	opts.Prefixes = []string{""}
	opts.Now = time.Date(2030, 1, 15, 12, 0, 0, 0, time.UTC)
	rows := read(t, strings.ReplaceAll(text, "#", base64Digest), opts)
	if len(rows) != len(want) {
		t.Fatalf("got %d rows, want %d", len(rows), len(want))
	}
	for i, row := range rows {
		got := []string{summary(row)}
		if row.Err == nil && !row.Inactive {
			got = append(got, row.Warnings...)
		}
		parts := strings.Split(want[i], "!")
		matches := len(got) == len(parts)
		for j := 0; matches && j < len(parts); j++ {
			matches = strings.Contains(got[j], strings.TrimSpace(parts[j]))
		}
		if !matches {
			t.Errorf("row %d:\n got %s\nwant %s", i+1, strings.Join(got, " ! "), want[i])
		}
	}
}

func TestARowThatLosesNothingHasNoWarning(t *testing.T) {
	wantOutcomes(t, "user,secret\nu,a\n", keyfile.Options{}, "user=u")
	wantOutcomes(t, "user,secret,scope,role,active,expires,allowlist\nu,a,x:read,,t,,\nu,b,[],editor,t,,\n", keyfile.Options{}, "user=u", "user=u")
}

func TestAKeyWithoutPermissionsGainsNoneUnsaid(t *testing.T) {
	const refused, gains = "refused: has an empty list of permissions", "user= ! gains those of --permission"
	wantOutcomes(t, "secret,scopes\na,[]\nb,{}\nc,\nd,NULL\ne\n", keyfile.Options{}, refused, refused, gains, gains, gains)
	wantOutcomes(t, "secret,roles\na,[]\n", keyfile.Options{}, gains)
	wantOutcomes(t, `{"secret":"a"}{"secret":"b","roles":["r"]}{"secret":"c","scopes":[]}`, keyfile.Options{}, gains, "user=", refused)
}

func TestAnEmptyRestrictionIsNotLiftedUnsaid(t *testing.T) {
	wantOutcomes(t, `{"secret":"a","active":null}{"secret":"b","allowedIps":[]}{"secret":"c","overrides":{"perDay":0}}`+
		`{"secret":"d","overrides":{"named":{"ai":{"perHour":0}}}}{"secret":"e","overrides":{"perDay":1}}`, keyfile.Options{},
		"user= ! taken to be active", "user= ! admits every address", "user= ! means no limit", "user= ! means no limit", "user=")
}

func TestARestrictionThatAnOptionLeavesOutIsNamed(t *testing.T) {
	opts := keyfile.Options{
		Ignore: []string{"expires", "active", "deleted_at", "ip whitelist", "team", "name"},
		Rename: map[string]string{"scopes": "description", "role": "permissions"},
	}
	wantOutcomes(t, "secret,role,expires,active,deleted_at,IP whitelist,scopes,team,name\n"+
		"a,r,never,yes,0,,,t,n\nb,r,2031-01-01,,,,,,\nc,r,,no,2024-01-01,,,,\nd,r,,,,10.0.0.1,[],,\n", opts,
		"user=", `user= ! "expires"`, `user= ! "active" ! "deleted_at"`, `user= ! "IP whitelist" ! "scopes"`)
	wantOutcomes(t, "key,consumer_id,ttl\nk,c,60\n", keyfile.Options{Ignore: []string{"ttl"}}, `user=c ! plugins ! "ttl"`)
}

func TestAKeyThatAnotherRowStopsIsRefused(t *testing.T) {
	const hashOfB = "3e23e8160039594a33894f6564e1b1348bbd7a0088d42c4acb73eeaed59c009d"
	wantOutcomes(t, "secret,hash,active\na,,t\na,,f\n,"+hashOfB+",f\nb,,t\nc,,t\n", keyfile.Options{},
		"refused: line 3 has the same key", "inactive", "inactive", "refused: line 4 has the same key", "secret=c")
}

func TestSanctumsAbilitiesAreNotWidenedUnsaid(t *testing.T) {
	wantOutcomes(t, "tokenable_id,token,abilities\n7,a,[]\n7,b,NULL\n7,c,posts:*\n7,d,*\n", keyfile.Options{},
		"refused: has an empty list", "user=7 ! expiration ! gains", "user=7 ! expiration ! wildcard", "user=7 ! expiration")
}

func TestTheEarlierOfKongsExpiriesStands(t *testing.T) {
	wantOutcomes(t, "key,consumer_id,ttl,expires\na,c,60,2031-01-01\nb,c,2032-01-01,2031-01-01\n", keyfile.Options{},
		"expires=2030-01-15T12:01:00Z ! plugins ! counted from now", "expires=2031-01-01T00:00:00Z ! plugins")
}

func TestUnkeysTableAloneWarnsOfWhatItCannotShow(t *testing.T) {
	const lost = "IP allow-list, permissions, named rate limits"
	wantOutcomes(t, "hash,start,owner_id,key_auth_id,remaining_requests,refill_amount,ratelimit_limit\n#,a,u,ks_1,,,\n#,a,u,ks_2,1,5,9\n", keyfile.Options{},
		"user=u ! only for the API of keyspace ks_1 ! keyspace ks_1 was deleted ! "+lost,
		"user=u ! rate limits are not imported ! only for the API of keyspace ks_2 ! keyspace ks_2 was deleted ! "+lost+" ! refill")
}

func TestUnkeysJoinedTablesStopTheKeysOfADeletedAPI(t *testing.T) {
	wantOutcomes(t, "plaintext,start,owner_id,key_auth_id,api_deleted_at_m,key_auth_deleted_at_m,workspace_enabled,ip_whitelist,permissions,ratelimits,remaining,overrides\n"+
		"a,a,u,ks_1,NULL,NULL,1,10.0.0.1,x:read,[],3,\"{\"\"total\"\":9}\"\n"+
		"b,a,u,ks_2,1700000000000,NULL,1,,x:read,[],,\n"+
		"c,a,u,ks_3,NULL,1700000000000,1,,x:read,[],,\n"+
		"d,a,u,ks_4,NULL,NULL,0,,x:read,[],,\n"+
		"e,a,u,ks_1,NULL,NULL,1,,x:read,[],0,\"{\"\"total\"\":9}\"\n", keyfile.Options{},
		`may=[x:read] overrides={"total":3}`, "inactive", "inactive", "inactive", "inactive")
}

func TestTheTokenOfAnInactiveDjangoUserStaysStopped(t *testing.T) {
	const tokens = `{"model":"authtoken.token","pk":"a","fields":{"user":7,"created":"2024-01-01T00:00:00Z"}},` +
		`{"model":"authtoken.token","pk":"b","fields":{"user":8,"created":"2024-01-01T00:00:00Z"}}`
	const users = `{"model":"shop.customer","pk":7,"fields":{"password":"!","is_active":false}},` +
		`{"model":"shop.customer","pk":8,"fields":{"password":"!","is_active":true}}`
	wantOutcomes(t, "["+tokens+","+users+"]", keyfile.Options{}, "inactive", "user=8")
	wantOutcomes(t, "["+tokens+"]", keyfile.Options{}, "user=7 ! user is active", "user=8 ! user is active")
}

func TestARowsErrorDoesNotGrowWithItsColumns(t *testing.T) {
	rows := read(t, "secret"+strings.Repeat(",", 10_000)+"\ns"+strings.Repeat(",x", 10_000)+"\n", keyfile.Options{})
	if got := summary(rows[0]); len(got) > 200 || !strings.Contains(got, "column 2 has a value but no name") {
		t.Errorf("got %d bytes: %.200s", len(got), got)
	}
}
