package keyfile_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey/cmd/apikey/internal/keyfile"
)

var (
	hexDigest    = strings.Repeat("ab", 32)
	base64Digest = strings.Repeat("A", 43) + "="
)

// summary gives what a test may expect of a row, on one line.
func summary(row keyfile.Row) string {
	switch {
	case row.Err != nil:
		return "refused: " + row.Err.Error()
	case row.Inactive:
		return "inactive"
	}
	k := row.Key
	parts := []string{"user=" + k.UserID}
	add := func(present bool, name string, value any) {
		if present {
			parts = append(parts, fmt.Sprint(name, "=", value))
		}
	}
	add(k.Secret != "", "secret", k.Secret)
	add(k.SHA256 != "", "sha256", k.SHA256)
	add(k.Hint != "", "hint", k.Hint)
	add(k.Environment != "", "env", k.Environment)
	add(len(k.Permissions) > 0, "may", k.Permissions)
	add(!k.ExpiresAt.IsZero(), "expires", k.ExpiresAt.Format(time.RFC3339))
	add(k.Metadata != nil, "metadata", k.Metadata)
	overrides, _ := json.Marshal(k.Overrides)
	add(string(overrides) != "{}", "overrides", string(overrides))
	add(row.Repairs != nil, "repairs", row.Repairs)
	return strings.Join(parts, " ")
}

func TestExportsAreRecognised(t *testing.T) {
	sanctum := "id,tokenable_type,tokenable_id,token,abilities\n12,User,7," + hexDigest + ",\"[\"\"*\"\"]\"\n"
	sanctumRow := "user=7 sha256=" + hexDigest + " hint=12|… may=[*]"
	for name, tc := range map[string]struct {
		text     string
		opts     keyfile.Options
		format   string
		rows     []string // in full, or the start of a refusal
		warnings []string
	}{
		"Sanctum": {text: sanctum, format: "Laravel Sanctum", rows: []string{sanctumRow}},
		"Sanctum, mapped by flags": {
			text: sanctum, format: "Laravel Sanctum", rows: []string{sanctumRow},
			opts: keyfile.Options{Rename: map[string]string{"tokenable_id": "userId", "token": "secret"}, Ignore: []string{"tokenable_type"}},
		},
		"Sanctum, as JSON": {
			text:   `[{"id":12,"tokenable_type":"User","tokenable_id":7,"token":"` + hexDigest + `","abilities":"[\"*\"]"}]`,
			format: "Laravel Sanctum", rows: []string{sanctumRow},
		},
		"Sanctum, with the tokens themselves": {
			text: "tokenable_id,token\n7,12|abc\n", format: "Laravel Sanctum", rows: []string{"user=7 secret=12|abc"},
		},
		"Sanctum, with teams": {
			text: "tokenable_type,tokenable_id,token\nUser,7,a\nTeam,7,b\n", format: "Laravel Sanctum",
			rows: []string{"user=User:7 secret=a", "user=Team:7 secret=b"}, warnings: []string{"several models"},
		},
		"Sanctum, with the wrong prefix": {
			text: sanctum, opts: keyfile.Options{Prefixes: []string{"old_"}},
			format: "Laravel Sanctum", rows: []string{sanctumRow}, warnings: []string{"importedPrefixes"},
		},
		"Kong's API": {
			text:   `{"next":"/key-auths?offset=x","offset":"x","data":[{"key":"k","consumer":{"id":"c"},"created_at":1700000000,"ttl":60,"tags":["a"]}]}`,
			format: "Kong key-auth", rows: []string{"user=c secret=k expires=2030-01-15T12:01:00Z metadata=map[tags:[a]]"},
			warnings: []string{"next page"},
		},
		"Kong's pages, joined": {
			text:   `{"data":[{"key":"k","consumer":{"id":"c"},"ttl":null}],"next":"/2"}{"data":[{"key":"l","consumer":{"id":"d"},"ttl":null}],"next":null}`,
			format: "Kong key-auth", rows: []string{"user=c secret=k", "user=d secret=l"},
		},
		"Kong's table": {
			text:   "id,created_at,consumer_id,key,tags,ttl,ws_id\n1,2024-01-01 00:00:00+00,c,k,,2031-01-01 00:00:00+00,w\n2,,c,l,,soon,w\n",
			format: "Kong key-auth", rows: []string{"user=c secret=k expires=2031-01-01T00:00:00Z", "refused: ttl: "},
		},
		"Django's table": {
			text: "key,created,user_id\nk,2024-01-01 00:00:00.123456+00,7\n", format: "Django REST framework", rows: []string{"user=7 secret=k"},
		},
		"Django's whole dump": {
			text:   `[{"model":"sessions.session","pk":"s","fields":{"user":1}},{"model":"authtoken.token","pk":"k","fields":{"user":7,"created":"2024-01-01T00:00:00Z"}}]`,
			format: "Django REST framework", rows: []string{"user=7 secret=k"}, warnings: []string{"other models"},
		},
		"Django's API Key package": {
			text:   "id,prefix,hashed_key,created,name,revoked,expiry_date\n1,p,pbkdf2_sha256$600000$salt$" + base64Digest + ",,n,f,\n",
			format: "Django REST framework API Key", rows: []string{"refused: hashed_key: looks like a hash made by pbkdf2_sha256, which cannot be verified"},
		},
		"Unkey's table": {
			text: strings.ReplaceAll("id,hash,start,owner_id,for_workspace_id,deleted_at_m,remaining_requests,refill_amount,ratelimit_limit,environment,pending_migration_id\n"+
				"k1,#,a_1,u,,,5,,,production,\nk2,"+hexDigest+",a_1,u,,,0,,,,\nk3,"+hexDigest+",a_1,u,,1700000000000,,,,,\nk4,#,a_1,,,,0,10,3,,\nk5,#,a_1,u,ws,,,,,,\nk6,#,a_1,u,,,,,,,m\n", "#", base64Digest),
			opts: keyfile.Options{Rename: map[string]string{"hash": "secret"}}, format: "Unkey",
			rows: []string{
				"user=u sha256=" + base64Digest + ` hint=a_1 env=live overrides={"total":5}`, "inactive", "inactive",
				"user=k4 sha256=" + base64Digest + " hint=a_1", "refused: is a root key", "refused: is still being migrated",
			},
			warnings: []string{"no owner ID"},
		},
		"Unkey's API": {
			text: `{"meta":{"requestId":"r"},"data":[{"keyId":"k1","start":"a_1","enabled":true,"createdAt":1700000000000},` +
				`{"keyId":"k2","start":"a_2","plaintext":"a_22","identity":{"id":"i","externalId":"u"},"credits":{"remaining":9},"expires":1924992000000,"ratelimits":[]}],` +
				`"pagination":{"cursor":"k2","hasMore":true}}`,
			format: "Unkey", warnings: []string{"next page"},
			rows: []string{"refused: has neither a hash nor a plaintext", `user=u secret=a_22 hint=a_2 expires=2031-01-01T00:00:00Z overrides={"total":9}`},
		},
		"secrets that look like hashes": {
			text: "user,API key\nu," + hexDigest + "\nv," + base64Digest + "\n", format: "CSV",
			rows: []string{"user=u secret=" + hexDigest, "user=v secret=" + base64Digest}, warnings: []string{`--column "API key=sha256"`},
		},
		"dates that show their order": {
			text: "secret,expires\na,01/02/2031\nb,31/01/2031\n", format: "CSV", warnings: []string{"--date-order dmy"},
			rows: []string{"user= secret=a expires=2031-02-01T00:00:00Z", "user= secret=b expires=2031-01-31T00:00:00Z"},
		},
		"dates in both orders": {
			text: "secret,expires,created\na,01/02/2031,\nb,31/01/2031,01/31/2024\n", format: "CSV",
			rows: []string{`refused: expires: "01/02/2031" is ambiguous`, "user= secret=b expires=2031-01-31T00:00:00Z"},
		},
		"typed words and cosmetic faults": {
			text: `{"secret":"a","user":7.0,"env":"Ｌｉｖｅ.","active":"Yes.","name":{},"created":"Monday","remarks":"x"}`, format: "JSON",
			rows: []string{"user=7 secret=a env=live repairs=[name: left out, since it must be a single value " +
				"created: left out, since it is not a date; write it as 2030-01-31 or 2030-01-31T12:00:00Z]"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			tc.opts.Now = time.Date(2030, 1, 15, 12, 0, 0, 0, time.UTC)
			if tc.opts.Prefixes == nil {
				tc.opts.Prefixes = []string{""}
			}
			file, rows := open(t, tc.text, tc.opts)
			if file.Format != tc.format || len(rows) != len(tc.rows) || len(file.Warnings) != len(tc.warnings) {
				t.Fatalf("got %d rows of %q with warnings %q", len(rows), file.Format, file.Warnings)
			}
			for i, want := range tc.rows {
				got := summary(rows[i])
				if refusedSo := rows[i].Err != nil && strings.HasPrefix(got, want); got != want && !refusedSo {
					t.Errorf("row %d:\n got %s\nwant %s", i, got, want)
				}
			}
			for i, want := range tc.warnings {
				if !strings.Contains(file.Warnings[i], want) {
					t.Errorf("the warning is %q, want one with %q", file.Warnings[i], want)
				}
			}
		})
	}
}
