package record

import (
	"net/netip"
	"reflect"
	"slices"
	"testing"
)

func TestPackingKeepsAllButHashes(t *testing.T) {
	k := Key{
		Seq: 1, ID: "id", UserID: "user", Name: "naïve", Tier: "pro", Environment: "live", ExpiresAt: Instant(2).Time(),
		Public: Public{
			Hint: "…abcd", Permissions: []string{"a:b", "c:*"}, Roles: []string{"r"}, Overrides: []byte(`{"perHour":1}`),
			Secrets: []Secret{{Hash: []byte{1}}, {Hash: []byte{2}, Until: 3}}, Generation: 4, Origin: []byte{3},
			Caps: []byte(`{"perDay":1}`), Created: 5, Updated: 6, Rotated: 7, Suspension: &Mark{8, "unpaid"}, Compromise: &Mark{9, ""}, Revocation: &Mark{10, "left"},
		},
		Private: Private{Description: "d", Metadata: []byte(`{"m":1}`), AllowedIPs: []string{"192.0.2.1"}},
	}
	use := Use{Requests: 11, Failed: 12, Attempts: 13, Last: 14, LastAddr: netip.MustParseAddr("2001:db8::1")}
	neverShown := []string{"Version", "Sealed", "Reset", "Account", "unknown"}
	for _, part := range []any{k, k.Public, k.Private, use} {
		for field, value := range reflect.ValueOf(part).Fields() {
			if value.IsZero() && !slices.Contains(neverShown, field.Name) {
				t.Errorf("set %s here, to show that it is packed", field.Name)
			}
		}
	}

	got, gotUse := Pack(&k, use).Unpack()
	k.Secrets, k.Origin = []Secret{{Until: 3}}, []byte{}
	if !reflect.DeepEqual(got, k) || gotUse != use {
		t.Errorf("unpacked %+v and %+v, want %+v and %+v", got, gotUse, k, use)
	}
}
