package main

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"

	"github.com/apikey/apikey"
)

func hashOf(secret string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(secret))) }

func TestASanctumTokenWithoutAbilitiesGainsNoneUnsaid(t *testing.T) {
	t.Parallel()
	const token = "Xq7LmN2pR8sT4vW6yZ1aB3cD5eF9gH0jKuIoPwEr"
	s, args := importing(t, "id,tokenable_type,tokenable_id,token,abilities\n12,User,7,"+hashOf(token)+",[]\n")
	s.exits(exitPartial, args...).has("2 has an empty list of permissions", "Imported 0")
	s.verify(exitRefused, "12|"+token)
	s.ok(append(args, "--ignore-column", "abilities")...).has(`warning: line 2: the column "abilities" is left out`, "Imported 1")
	s.verify(exitOK, "12|"+token)
}

func TestUnkeysKeysFromTwoKeyspacesAreEachNamedInWarnings(t *testing.T) {
	t.Parallel()
	file := "id,key_auth_id,hash,start,owner_id\n"
	for i, keyspace := range []string{"ks_1", "ks_1", "ks_4Zq9XbT7mW2pL8vN3cR6", "ks_1"} {
		file += fmt.Sprintf("key_%d,%s,%s,acme_,u\n", i, keyspace, hashOf(fmt.Sprint("acme_000000000000000", i)))
	}
	s, args := importing(t, file)
	s.ok(append(args, "--dry-run")...).has(
		"warning: lines 2 to 3, 5: the key worked only for the API of keyspace ks_1",
		"warning: line 4: the export does not say whether the API of keyspace ks_4Zq9XbT7mW2pL8vN3cR6 was deleted",
		"warning: lines 2 to 5: what Unkey keeps in other tables", "IP allow-list, permissions", "with a warning 4")

	report := decode[importReport](s.ok(append(args, "--json")...))
	if report.Warned != 4 || len(report.Rows[2].Warnings) != 3 {
		t.Errorf("got %+v", report)
	}
	s.ok(args...).has("Already there 4").lacks("warning")
}

func TestWarningsNameRowsByNumberWhereTheyShareALine(t *testing.T) {
	t.Parallel()
	s, args := importing(t, `[{"user":"u","key":"old_1111111111111111","scope":"search:read"},{"user":"u","key":"old_2222222222222222"}]`)
	s.ok(args...).has("warning: row 2: the key has no permissions")
}

func TestWarningsAreBoundedAndSayWhereTheRestAre(t *testing.T) {
	t.Parallel()
	file := "key_auth_id,plaintext,start,owner_id,api_deleted_at_m,enabled\n"
	for i := range 120 {
		file += fmt.Sprintf("ks_%d,old_%016d,old_,u%d,,%s\n", i, i, i, []string{"", "1"}[i%2])
	}
	s, args := importing(t, file)
	out := s.ok(append(args, "--dry-run")...).has("98, 100 and 10 more, which --json lists: the status is empty", "lines 100 to 121: there are more warnings")
	if got := strings.Count(out.stderr, "warning: line"); got != maxWarningsShown+1 {
		t.Errorf("got %d warnings", got)
	}
}

func TestASecondImportSaysThatItRevokesNothing(t *testing.T) {
	t.Parallel()
	const file = "user,secret,active\nu,old_1111111111111111,yes\nu,old_2222222222222222,"
	s, args := importing(t, file+"yes\n")
	s.ok(args...).lacks("warning: line")
	s.write("keys", file+"no\n")
	s.ok(args...).has("warning: line 3: the key is inactive in the file, but an import revokes nothing")
}

func TestAKeyThatJoinsAnAccountOnAnotherTierHasAWarning(t *testing.T) {
	t.Parallel()
	s, args := importing(t, "user,secret,scope\nu1,old_1111111111111111,*\nu2,old_2222222222222222,*\nu3,old_3333333333333333,*\n")
	s.ok("migrate")
	svc := s.server(apikey.Config{})
	for user, tier := range map[string]string{"u1": "pro", "u2": "free"} {
		_, err := svc.SetAccount(t.Context(), user, apikey.AccountRequest{Tier: tier})
		s.check(err)
	}
	const warning = `warning: line 2: the key is on the tier of its user's account, "pro", and not on "free"`
	s.ok(append(args, "--dry-run")...).has(warning, "with a warning 1")
	s.ok(args...).has(warning, "with a warning 1")
}

func TestADjangoDumpThatCannotBeImportedSaysWhy(t *testing.T) {
	t.Parallel()
	hash := "sha512$$" + strings.Repeat("ab", 64)
	for _, model := range []string{"rest_framework_api_key.apikey", "shop.partnerkey"} {
		s, args := importing(t, `[{"model": "`+model+`", "pk": "Ab3dEf9h.`+hash+`", "fields": {"prefix": "Ab3dEf9h", "hashed_key": "`+hash+
			`", "created": "2024-03-04T10:00:00.057Z", "name": "CI", "revoked": false, "expiry_date": null}}]`)
		s.exits(exitPartial, args...).has("Django REST framework API Key", "made by sha512, which cannot be verified", "issue a new key")
	}
	s, args := importing(t, `[{"model": "knox.authtoken", "pk": "d", "fields": {"token_key": "abc", "user": 7}}]`)
	s.exits(exitInvalid, args...).has(`only other models such as "knox.authtoken"`).lacks("no rows")
}
