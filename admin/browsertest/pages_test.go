package browsertest

import (
	"testing"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin"
)

func TestThePagesOfAHostWithoutAccounts(t *testing.T) {
	b, w := newBrowser(t), newWorld(t)
	choices := admin.Choices{Tiers: []string{"free", "pro"}, Permissions: []apikey.Permission{"*"}, Roles: []string{"reader"}}
	site := w.serve(map[string]admin.Caller{
		"/ada/":      admin.User("ada").Allow(choices),
		"/linus/":    admin.User("linus").Allow(choices),
		"/newcomer/": admin.User("alan").Allow(choices),
		"/operator/": admin.Operator("grace"),
		"/nobody/":   {},
	})
	b.inspect(site, []page{
		{"overview-keys", "/operator/", nil, 200},
		{"list", "/ada/", nil, 200},
		{"list-operator", "/operator/keys", nil, 200},
		{"list-suspended", "/linus/", nil, 200},
		{"list-empty", "/newcomer/", nil, 200},
		{"list-no-match", "/operator/?q=zzz", nil, 200},
		{"key", "/operator/" + w.busy, nil, 200},
		{"key-24-hours", "/ada/" + w.busy + "?period=hour", nil, 200},
		{"key-12-months", "/ada/" + w.busy + "?period=month", nil, 200},
		{"key-unused", "/ada/" + w.unused, nil, 200},
		{"key-suspended", "/operator/" + w.suspended, nil, 200},
		{"key-compromised", "/ada/" + w.compromised, nil, 200},
		{"key-revoked", "/ada/" + w.revoked, nil, 200},
		{"key-long-name", "/ada/" + w.awkward, nil, 200},
		{"key-requests", "/ada/" + w.busy + "/requests", nil, 200},
		{"key-activity", "/ada/" + w.busy + "/activity", nil, 200},
		{"activity", "/operator/activity", nil, 200},
		{"new", "/newcomer/new", nil, 200},
		{"new-refused", "/operator/new?user=alan", b.submit, 422},
		{"whose", "/operator/new", nil, 200},
		{"keys-of-user", "/operator/keys?user=ada", nil, 200},
		{"delete-keys", "/operator/user/delete-keys?user=ada", nil, 200},
		{"edit", "/ada/" + w.busy + "/edit", nil, 200},
		{"tier", "/operator/" + w.busy + "/tier", nil, 200},
		{"rotate", "/ada/" + w.busy + "/rotate", nil, 200},
		{"secret", "/ada/" + w.unused + "/rotate", b.submit, 200},
		{"suspend", "/operator/" + w.busy + "/suspend", nil, 200},
		{"resume", "/operator/" + w.suspended + "/resume", nil, 200},
		{"revoke", "/ada/" + w.busy + "/revoke", nil, 200},
		{"not-found", "/newcomer/" + w.busy, nil, 404},
		{"signed-out", "/nobody/", nil, 401},
	})
}
