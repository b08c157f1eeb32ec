package keyfile_test

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/keyfile"
)

const (
	plainCSV = "userId,name,secret,permissions,expiresAt\n" +
		"007,Café,old_1,a:read b:write,2030-01-31\n" +
		"u2,,old_2,a:read,\n"
	plainJSON = `{"userId":"007","name":"Café","secret":"old_1","permissions":["a:read","b:write"],"expiresAt":"2030-01-31"}` + "\n" +
		`{"userId":"u2","name":null,"secret":"old_2","permissions":["a:read"]}` + "\n"
	realSecret = "zq_8f3a9c1d77b2e04d58a6"
)

var plainKeys = []apikey.ImportRow{
	{UserID: "007", Secret: "old_1", CreateRequest: apikey.CreateRequest{
		Name: "Café", Permissions: []apikey.Permission{"a:read", "b:write"}, ExpiresAt: time.Date(2030, 1, 31, 0, 0, 0, 0, time.UTC),
	}},
	{UserID: "u2", Secret: "old_2", CreateRequest: apikey.CreateRequest{Permissions: []apikey.Permission{"a:read"}}},
}

func encode(tb testing.TB, e encoding.Encoding, s string) string {
	tb.Helper()
	out, err := e.NewEncoder().String(s)
	if err != nil {
		tb.Fatal(err)
	}
	return out
}

func readAll(in io.Reader, opts keyfile.Options) (*keyfile.File, []keyfile.Row, error) {
	file, err := keyfile.Open(in, opts)
	if err != nil {
		return nil, nil, err
	}
	var rows []keyfile.Row
	for row, err := range file.Rows() {
		if err != nil {
			return nil, nil, fmt.Errorf("in the second pass: %w", err)
		}
		rows = append(rows, row)
	}
	return file, rows, nil
}

func open(t *testing.T, text string, opts keyfile.Options) (*keyfile.File, []keyfile.Row) {
	t.Helper()
	file, rows, err := readAll(strings.NewReader(text), opts)
	if err != nil {
		t.Fatal(err)
	}
	if file.Len != len(rows) {
		t.Errorf("counted %d rows, and read %d", file.Len, len(rows))
	}
	return file, rows
}

func read(t *testing.T, text string, opts keyfile.Options) []keyfile.Row {
	t.Helper()
	_, rows := open(t, text, opts)
	return rows
}

func wantPlainKeys(t *testing.T, rows []keyfile.Row) {
	t.Helper()
	var got []apikey.ImportRow
	for _, row := range rows {
		if row.Err != nil || row.Inactive {
			t.Errorf("line %d: inactive %v, error %v", row.Line, row.Inactive, row.Err)
		}
		got = append(got, row.Key)
	}
	if diff := cmp.Diff(plainKeys, got); diff != "" {
		t.Error(diff)
	}
}

// savedForms returns ways to save the same two keys.
func savedForms(tb testing.TB) map[string]string {
	swap := func(s string, pairs ...string) string { return strings.NewReplacer(pairs...).Replace(s) }
	list := func(s string) string { return swap(plainCSV, "a:read b:write", s) }
	forms := map[string]string{
		"semicolons":      swap(plainCSV, ",", ";", "a:read b:write", "a:read, b:write"),
		"tabs":            swap(plainCSV, ",", "\t"),
		"pipes, padded":   swap(plainCSV, ",", " | "),
		"sep line":        "sep=;\n" + swap(plainCSV, ",", ";"),
		"title":           "API key\n\"Exported, 5\" disk\",,,,\n\n" + plainCSV,
		"empty rows":      swap(plainCSV, "\n", "\n,,,,\n \n"),
		"empty columns":   swap(plainCSV, "\n", ",,\n"),
		"short row":       swap(plainCSV, "a:read,\n", "a:read\n"),
		"other names":     swap(plainCSV, "userId,name,secret,permissions,expiresAt", "USER_ID,Key Name,API key,Scopes,Expiry date"),
		"other order":     "secret,id,expires,user,scope,name\nold_1,1,31 Jan 2030,007,a:read|b:write,Café\nold_2,2,never,u2,a:read,\n",
		"nulls":           swap(plainCSV, "u2,,old_2,a:read,", `u2,NULL,old_2,a:read,\N`),
		"end of time":     swap(plainCSV, "a:read,\n", "a:read,9999-12-31 23:59:59\n"),
		"text formula":    swap(plainCSV, "007", `="007"`),
		"pasted spaces":   swap(plainCSV, "old_1", "\u00a0old_1\u200b"),
		"joined files":    swap(plainCSV, "u2,", "\uFEFFuserId,name,secret,permissions,expiresAt\nu2,"),
		"JSON list":       list(`"[""a:read"", ""b:write""]"`),
		"PostgreSQL list": list(`"{a:read,b:write}"`),
		"Python list":     list(`"['a:read', 'b:write']"`),
		"list on lines":   list("\"a:read\nb:write\""),
		"JSON array":      "[\n" + swap(plainJSON, "}\n{", "},\n{", `,"`, ",\n  \"") + "]",
		"JSON last comma": swap(plainJSON, "}\n", ", }\n"),
		"wrapped":         `{"status":"ok","count":2,"credentials":[` + swap(plainJSON, "}\n{", "},{") + `],"next":null}`,
		"wrapped twice":   `{"meta":{"n":2},"result":{"keys":[` + swap(plainJSON, "}\n{", "},{") + `],"total":2},"ok":true}`,
		"wrapped pages":   `{"data":[` + swap(plainJSON, "}\n{", `}],"next":"/2"}`+"\n"+`{"data":[{`) + `]}{"data":[]}`,
		"JSON as text":    swap(plainJSON, `["a:read","b:write"]`, `"a:read, b:write"`, "userId", "User ID"),
	}
	for kind, text := range map[string]string{"CSV": plainCSV, "JSON": plainJSON} {
		forms[kind] = text
		forms[kind+" BOM"] = "\uFEFF" + text
		forms[kind+" CRLF"] = swap(text, "\n", "\r\n") + "\x1a"
		forms[kind+" CR"] = swap(text, "\n", "\r")
		forms[kind+" no line end"] = strings.TrimSpace(text)
		forms[kind+" remarks"] = "```\n# keys\n" + text + "// end\n```\n"
		forms[kind+" UTF-16LE"] = encode(tb, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), text)
		forms[kind+" UTF-16BE"] = encode(tb, unicode.UTF16(unicode.BigEndian, unicode.UseBOM), text)
		forms[kind+" UTF-16 unmarked"] = encode(tb, unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), text)
		forms[kind+" UTF-32"] = encode(tb, utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), text)
	}
	return forms
}

func TestEverySavedFormGivesTheSameKeys(t *testing.T) {
	for name, text := range savedForms(t) {
		t.Run(name, func(t *testing.T) { wantPlainKeys(t, read(t, text, keyfile.Options{})) })
	}
}

func TestOptionsSupplyWhatTheFileCannotSay(t *testing.T) {
	text := "Kunde;name;secret;permissions;expiresAt;Team;\n007;Café;old_1;a:read b:write;2030-01-31;x;1\nu2;;old_2;a:read;;y;2\n"
	wantPlainKeys(t, read(t, encode(t, charmap.Windows1252, text), keyfile.Options{
		Encoding: "windows-1252", Rename: map[string]string{"kunde": "user_id"}, Ignore: []string{"team", ""},
	}))
}

func TestNumbersKeepTheirDigits(t *testing.T) {
	key := read(t, `{"userId":9007199254740993,"secret":"s","metadata":{"n":9007199254740993},"overrides":{"perHour":5}}`, keyfile.Options{})[0].Key
	if key.UserID != "9007199254740993" || key.Metadata["n"] != json.Number("9007199254740993") || *key.Overrides.PerHour != 5 {
		t.Errorf("got %+v", key)
	}
}

func TestKeysThatWereSwitchedOffAreInactive(t *testing.T) {
	for cells, want := range map[string]bool{
		"TRUE,": false, "active,NULL": false, "1,0": false, ",": false,
		"f,": true, "0,": true, "Revoked,": true, "t,2024-01-31": true, "t,01/02/2024": true, ",yes": true,
	} {
		row := read(t, "secret,is_active,revoked_at\ns,"+cells+"\n", keyfile.Options{})[0]
		if row.Err != nil || row.Inactive != want {
			t.Errorf("%s: inactive %v, error %v; want inactive %v", cells, row.Inactive, row.Err, want)
		}
	}
}

func TestABadRowIsNamedAndDoesNotStopTheNext(t *testing.T) {
	const csvHead, jsonHead = "Title\nsecret,user,expires,active\n\n", "\n\n\n"
	for _, tc := range []struct{ head, row, want string }{
		{csvHead, "s,u,01/02/2030,t", "--date-order"},
		{csvHead, "s,1.23457E+11,,t", "spreadsheet rewrote"},
		{csvHead, "s,7.000,,t", "spreadsheet rewrote"},
		{csvHead, "s,1234567890123456.0,,t", "spreadsheet rewrote"},
		{csvHead, "$2y$10$" + strings.Repeat("a", 53) + ",u,,t", "bcrypt, which cannot be verified"},
		{csvHead, "s," + strings.Repeat("u", 70_000) + ",,t", "user: is longer than 64 KiB"},
		{jsonHead, `{"hash":"` + strings.Repeat("a", 128) + `"}`, "SHA-512, which cannot be verified"},
		{jsonHead, `{"secret":"s","metadata":{"a":` + strings.Repeat("[", 100) + strings.Repeat("]", 100) + "}}", "nested more than 100"},
		{jsonHead, `{"secret":"s","metadata":` + strings.Repeat("[", 50_000), "nested more than 100"},
		{csvHead, "s,u,,pending", "whether the key is active"},
		{csvHead, "s,Smith, J,,t", "5 cells under a header of 4"},
		{csvHead, `s,"u"x,,t`, "stray quote"},
		{csvHead, ",u,,t", "neither a secret nor"},
		{csvHead, "s,u," + realSecret + ",t", `expires: "zq_8…" is not a date`},
		{jsonHead, `{"secret":"s"`, "not valid JSON"},
		{jsonHead, `{"secret":"s","expires":"never","expires":"2030-01-31"}`, "both give the field expiresAt"},
		{jsonHead, `{"secret":"s","expirs":"2030-01-31"}`, `no field is known as "expirs"`},
		{jsonHead, `{"secret":"s","user":{"id":1}}`, "single value"},
		{jsonHead, `{"secret":"s","permissions":{"admin":false}}`, "list of strings"},
		{jsonHead, `{"secret":"s","overrides":{"perHour":"5"}}`, "whole number"},
		{jsonHead, `{"secret":"s","overrides":{"hourly":5}}`, `unknown field "hourly"`},
		{jsonHead, `{"secret":"s","metadata":"none"}`, "one JSON object"},
		{jsonHead, `{"secret":"` + strings.Repeat("s", 70_000) + `"}`, "longer than 64 KiB"},
	} {
		next := map[string]string{csvHead: "next,u,,t\n", jsonHead: `{"secret":"next"}`}[tc.head]
		rows := read(t, tc.head+tc.row+"\n"+next, keyfile.Options{})
		if len(rows) != 2 || rows[0].Line != 4 || rows[1].Line != 5 || rows[1].Err != nil || rows[1].Key.Secret != "next" {
			t.Errorf("%.60s: got %+v", tc.row, rows)
		} else if err := rows[0].Err; err == nil || !strings.Contains(err.Error(), tc.want) {
			t.Errorf("%.60s: the error is %v, want one with %q", tc.row, err, tc.want)
		}
	}
}

func TestRowsAreNeverLostInSilence(t *testing.T) {
	for text, want := range map[string]string{
		"secret,user\na,\"u\nb,u\nc,u\n":  "nothing up to line 4",
		"secret,user,expires\na,u":        "cut short",
		`{"secret":"a","expires":"2030-0`: "ends before",
	} {
		if rows := read(t, text, keyfile.Options{}); len(rows) != 1 || rows[0].Err == nil || !strings.Contains(rows[0].Err.Error(), want) {
			t.Errorf("%q: got %+v, want one row with an error that has %q", text, rows, want)
		}
	}
}

func TestAFileThatCannotBeReadSaysWhy(t *testing.T) {
	for _, tc := range []struct {
		text string
		opts keyfile.Options
		want string
	}{
		{text: " \n", want: "empty"},
		{text: "PK\x03\x04", want: "workbook"},
		{text: "u1," + realSecret + "\n", want: "is a header"},
		{text: "u1,key," + realSecret + "\n", want: "no field is known"},
		{text: encode(t, charmap.Windows1252, plainCSV), want: "line 2 is not valid UTF-8"},
		{text: "secret,ip_ranges\n", want: `line 1: no field is known as "ip_ranges"`},
		{text: "secret,key\n", want: "both give the field secret"},
		{text: strings.Repeat("{\"a\" x\n", 1001), want: "not JSON"},
		{text: `{"keys":[{"secret":"a"},`, want: "cut short"},
		{text: `{"keys":[{"secret":"a"},{"secret" "b"},{"secret":"c"}]}`, want: "line 1 is not valid JSON"},
		{text: `{"keys":[{"secret":"a"}],"expires":"2030-01-31"}`, want: `"expires", which is read only in a row`},
		{text: `{"active":false,"keys":[{"secret":"a"}]}`, want: `"active", which is read only in a row`},
		{text: `{"banned":[{"secret":"a"}],"keys":[{"secret":"b"}]}`, want: "second list of keys"},
		{plainCSV, keyfile.Options{Encoding: "ansi"}, "not an encoding"},
		{plainCSV, keyfile.Options{Rename: map[string]string{"a": "colour"}}, "not a field"},
	} {
		_, err := keyfile.Open(strings.NewReader(tc.text), tc.opts)
		if err == nil || !strings.Contains(err.Error(), tc.want) || strings.Contains(err.Error(), realSecret) {
			t.Errorf("%.40q: the error is %v, want one with %q", tc.text, err, tc.want)
		}
	}
}

func FuzzRead(f *testing.F) {
	for _, text := range savedForms(f) {
		f.Add(text)
	}
	f.Add("secret,created,metadata,revoked\ns,\"Thu, 31 Jan 2030 2:05 pm +01:00\",{},1/2/30\n")
	f.Fuzz(func(t *testing.T, text string) {
		_, rows, err := readAll(strings.NewReader(text), keyfile.Options{})
		if err != nil && strings.HasPrefix(err.Error(), "in the second pass") {
			t.Fatal(err)
		}
		line, last := 1, 1+strings.Count(text, "\n")+strings.Count(text, "\r")
		for _, row := range rows {
			if row.Line < line || row.Line > last {
				t.Fatalf("a row on line %d follows line %d, of at most %d", row.Line, line, last)
			}
			line = row.Line
			k := row.Key
			if row.Err == nil && !row.Inactive && (k.Secret+k.SHA256 == "" || !utf8.ValidString(k.UserID+k.Name+k.Secret)) {
				t.Fatalf("accepted %+v", k)
			}
		}
	})
}
