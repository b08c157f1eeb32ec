package main

import (
	"crypto/sha256"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/keyfile"
)

func manyKeys(n int) string {
	var out strings.Builder
	out.WriteString("user,secret\n")
	for i := range n {
		fmt.Fprintf(&out, "u1,old_%016d\n", i)
	}
	return out.String()
}

func TestImport(t *testing.T) {
	const plain, hashed, off, misplaced = "old_1111111111111111", "old_2222222222222222", "old_3333333333333333", "old_4444444444444444"
	onEachDatabase(t, func(s *shell) {
		s.configure(`{"importedPrefixes": ["old_"]}`)
		file := s.write("keys.csv", strings.Join([]string{
			"\uFEFFKeys in 2030;;;;;",
			"Customer;API Key;Key Hash;Plan;Expires;Active",
			"u1;" + plain + ";;Pro;2030-12-31;yes",
			"u2;" + off + ";;;;no",
			"u3;old_5555555555555555;;;01.02.2031;yes",
			";;;;;",
			"u4;old_6666666666666666;;" + misplaced + ";;yes",
			fmt.Sprintf("u5;;%x;;;yes", sha256.Sum256([]byte(hashed))),
			"",
		}, "\r\n"))
		args := []string{"import", file, "--column", "Customer=userId", "--tier", "free", "--env", "live", "--permission", "search:read"}

		s.exits(exitPartial, append(args, "--dry-run")...).
			has("Would import 2", "Inactive, skipped 1", "5 Expires: \"01.02.2031\" is ambiguous", "7 tier: ", "refused 2 of 5 rows").lacks(misplaced)
		s.ok("list").has("No keys match")

		report := decode[importReport](s.exits(exitPartial, append(args, "--json")...))
		var got []string
		for _, row := range report.Rows {
			got = append(got, fmt.Sprint(row.Line, " ", row.Result))
		}
		if want := "3 imported, 4 inactive, 5 refused, 7 refused, 8 imported"; strings.Join(got, ", ") != want {
			s.Fatalf("got %q, want %s", got, want)
		}
		s.verify(exitOK, plain).has(report.Rows[0].KeyID, "Tier pro", "Expires 2030-12-31")
		s.verify(exitOK, hashed).has(report.Rows[4].KeyID, "User u5", "Tier free")
		s.verify(exitRefused, off).has("unknown_key")

		s.exits(exitPartial, append(args, "--date-order", "dmy")...).has("Imported 1", "Already there 2", "Refused 1")
		if reason := s.request(s.server(apikey.Config{ImportedPrefixes: []string{"old_"}}), hashed, apikey.Usage{}); reason != "" {
			s.Errorf("a server refuses an imported key for %s", reason)
		}
	})
}

func TestADryRunCreatesNoFile(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.configure(`{"importedPrefixes": ["old_"]}`)
	s.stdin = manyKeys(250)
	s.exits(exitPartial, "import", "-", "-n", "--tier", "free", "--env", "live", "--permission", "search:read").
		has("Would import 100", "102 a user may hold at most 100 keys", "50 more")
	s.stdin = "user,secret,ip_ranges\n"
	s.exits(exitInvalid, "import", "-").has("standard input: line 1", "ip_ranges")
	if _, err := os.Stat(s.env["APIKEY_DB"]); !os.IsNotExist(err) {
		t.Errorf("the database exists, or %v", err)
	}
}

// importing returns a shell that imports any secret, and the arguments to import a file.
func importing(t *testing.T, content string) (*shell, []string) {
	s := newShell(t)
	s.configure(`{"importedPrefixes": [""]}`)
	return s, []string{"import", s.write("keys", content), "--tier", "free", "--env", "live", "--permission", "search:read"}
}

func TestImportWarnsOfSecretsThatLookLikeHashes(t *testing.T) {
	t.Parallel()
	digest := strings.Repeat("ab", 32)
	s, args := importing(t, "user,token\nu1,"+digest+"\n")
	s.ok(args...).has("warning: 1 of 1 secrets look like SHA-256", "--column token=sha256", "Imported 1").lacks(digest)
	s.verify(exitOK, digest)
	s.ok(append(args, "--column", "token=sha256")...).lacks("look like")
}

func TestImportWarnsOfANextPage(t *testing.T) {
	t.Parallel()
	s, args := importing(t, `{"data": [{"key": "old_1111111111111111", "consumer": {"id": "c"}, "created_at": 1700000000, "ttl": null, "tags": null}], "next": "/key-auths?offset=x"}`)
	report := decode[importReport](s.ok(append(args, "--json")...).has("warning: the file is one page"))
	if report.Format != "Kong key-auth" || report.Imported != 1 || len(report.Warnings) != 1 {
		t.Errorf("got %+v", report)
	}
}

func TestImportReportsRepairs(t *testing.T) {
	t.Parallel()
	s, args := importing(t, "user,secret,name,created,plan,scope\nu1,old_1111111111111111,CI,45355,Ｐｒｏ.,Search:Advanced\n")
	s.ok(args...).has("2 created: left out", `name: was too short, and is now "CI key"`, "Imported 1 Of those, repaired 1")
	s.verify(exitOK, "old_1111111111111111").has("Name CI key", "Tier pro", "Permissions search:advanced")
	s.ok(args...).has("Already there 1").lacks("REPAIRED")
}

func TestADryRunRemembersEarlierParts(t *testing.T) {
	t.Parallel()
	s, args := importing(t, manyKeys(300)+"u1,old_0000000000000000\n")
	s.exits(exitPartial, append(args, "-n")...).has("Would import 100", "Already there 1", "Refused 200")
}

func TestAFaultOfTheWholeFileImportsNothing(t *testing.T) {
	t.Parallel()
	s, args := importing(t, manyKeys(300)+strings.Repeat(",", 2<<20))
	s.exits(exitInvalid, args...).has("line 302 is longer than 1 MiB")
	if _, err := os.Stat(s.env["APIKEY_DB"]); !os.IsNotExist(err) {
		t.Errorf("the database exists, or %v", err)
	}
}

func TestLargeRowsAreNotHeldInHundreds(t *testing.T) {
	t.Parallel()
	var text strings.Builder
	text.WriteString("user,secret,id\n")
	for i := range 6 {
		fmt.Fprintf(&text, "u1,old_%016d,%s\n", i, strings.Repeat("x", 600<<10))
	}
	file, err := keyfile.Open(strings.NewReader(text.String()), keyfile.Options{})
	if err != nil {
		t.Fatal(err)
	}
	var sizes []int
	for part, err := range partsOf(file) {
		if err != nil {
			t.Fatal(err)
		}
		sizes = append(sizes, len(part))
	}
	if fmt.Sprint(sizes) != "[2 2 2]" {
		t.Errorf("the parts have %v rows", sizes)
	}
}
