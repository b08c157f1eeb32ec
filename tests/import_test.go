package tests

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
)

func withImports(prefixes ...string) setting {
	return func(c *apikey.Config) { c.ImportedPrefixes = prefixes }
}

func legacySecret(i int) string { return fmt.Sprintf("old-%024d", i) }

func legacyRow(i int, edits ...func(*apikey.ImportRow)) apikey.ImportRow {
	row := apikey.ImportRow{UserID: "user-1", CreateRequest: keyRequest(), Secret: legacySecret(i)}
	for _, edit := range edits {
		edit(&row)
	}
	return row
}

// byHash replaces a row's secret with its SHA-256.
func byHash(encode func([]byte) string) func(*apikey.ImportRow) {
	return func(row *apikey.ImportRow) {
		sum := sha256.Sum256([]byte(row.Secret))
		row.Secret, row.SHA256 = "", encode(sum[:])
	}
}

func (n *node) importRows(rows ...apikey.ImportRow) []apikey.ImportResult {
	n.tb.Helper()
	results, err := n.ImportKeys(n.tb.Context(), apikey.ImportRequest{Rows: rows})
	check(n.tb, err)
	return results
}

func TestImportedKeysWorkUnderEveryHash(t *testing.T) {
	forms := []func(*apikey.ImportRow){
		func(row *apikey.ImportRow) { row.Secret = " " + row.Secret + "\r\n" },
		byHash(hex.EncodeToString),
		byHash(func(sum []byte) string { return fmt.Sprintf(`\x%X`, sum) }),
		byHash(base64.StdEncoding.EncodeToString),
		byHash(base64.RawURLEncoding.EncodeToString),
	}
	onEachStore(t, func(t *testing.T, store setting) {
		for i, hash := range []apikey.Hash{apikey.HashSHA256, apikey.HashSHA512, apikey.HashHMAC} {
			n := newNode(t, store, withImports("old-"), func(c *apikey.Config) { c.Hash, c.Peppers = hash, [][]byte{bytes.Repeat([]byte("p"), 16)} })
			for j, form := range forms {
				number := 10*i + j
				n.get(legacySecret(number)).want(t, apikey.ReasonUnknownKey)
				first := n.importRows(legacyRow(number, form))[0]
				check(t, first.Err)
				n.get(legacySecret(number), apikey.Require("search:read")).want(t, "")
				equal(t, "the same key as plain text", n.importRows(legacyRow(number))[0], apikey.ImportResult{KeyID: first.KeyID, Existed: true})
			}
			equal(t, "imported under an earlier hash", n.importRows(legacyRow(0))[0].Existed, true)
		}
	})
}

func TestAltus4KeysGoOnWorking(t *testing.T) {
	const secret = "altus4_sk_live_Jx0-4mQ_vT9bLw2ZcR7nYs5KdH1uEo8gAf3iPq6tVBN"
	n := newNode(t, withImports("altus4_sk_"), func(c *apikey.Config) { c.Prefix = "altus4_sk" })
	created := noon.AddDate(-2, 0, 0)
	id := n.importRows(legacyRow(0, func(row *apikey.ImportRow) {
		row.Secret, row.Hint, row.CreatedAt = secret, secret[:20], created
	}, byHash(hex.EncodeToString)))[0].KeyID

	n.get(secret).want(t, "")
	n.get(n.key().Secret).want(t, "")
	key := must(n.GetKey(t.Context(), id))
	equal(t, "key", fmt.Sprint(key.Imported, key.Hint, key.CreatedAt), fmt.Sprint(true, secret[:20], created))
	equal(t, "audited", soleItem(t, n.audited(apikey.AuditImported)).KeyID, id)

	must(n.ReportLeak(t.Context(), secret, "in "+secret))
	n.get(secret).want(t, apikey.ReasonKeyCompromised)
	equal(t, "reason", must(n.GetKey(t.Context(), id)).StatusReason, "the secret was leaked: in [redacted]")
}

func TestImportingAgainBringsNothingBack(t *testing.T) {
	n, ctx := newNode(t, withImports("old-")), t.Context()
	first := n.importRows(legacyRow(0), legacyRow(1), legacyRow(0))
	equal(t, "a repeated row", first[2], apikey.ImportResult{KeyID: first[0].KeyID, Existed: true})
	check(t, n.RevokeKey(ctx, first[0].KeyID, ""))
	fresh := must(n.RegenerateKey(ctx, first[1].KeyID, apikey.RegenerateRequest{}))

	for i, again := range n.importRows(legacyRow(0), legacyRow(1)) {
		equal(t, "result", again, apikey.ImportResult{KeyID: first[i].KeyID, Existed: true})
	}
	n.get(legacySecret(0)).want(t, apikey.ReasonKeyRevoked)
	n.get(legacySecret(1)).want(t, apikey.ReasonUnknownKey)
	n.get(fresh.Secret).want(t, "")
	equal(t, "audit entries", len(n.audited(apikey.AuditImported)), 2)
}

func TestImportReportsEachBadRow(t *testing.T) {
	type row = apikey.ImportRow
	const odd = `old-<"needs&escaping">`
	bad := []struct {
		field string
		edit  func(*row)
	}{
		{"Secret", func(r *row) { r.Secret = "" }},
		{"Secret", func(r *row) { r.Secret = "old-short" }},
		{"Secret", func(r *row) { r.Secret = "new" + r.Secret }},
		{"Secret", func(r *row) { r.Secret += " and more" }},
		{"Secret", func(r *row) { r.Secret += strings.Repeat("x", 256) }},
		{"Secret", func(r *row) { r.Secret, r.Metadata = odd, map[string]any{"was": odd} }},
		{"Secret", func(r *row) { r.UserID, r.Secret = "user-2", legacySecret(0) }},
		{"SHA256", func(r *row) { r.Secret, r.SHA256 = "", r.Secret }},
		{"SHA256", byHash(func(sum []byte) string { return hex.EncodeToString(sum[:20]) })},
		{"SHA256", func(r *row) { r.SHA256 = strings.Repeat("0", 64) }},
		{"UserID", func(r *row) { r.UserID = "a\x00b" }},
		{"Tier", func(r *row) { r.Tier = r.Secret }},
		{"AllowedIPs[0]", func(r *row) { r.AllowedIPs = []string{r.Secret} }},
		{"ExpiresAt", func(r *row) { r.ExpiresAt = time.Unix(0, 0) }},
	}
	rows := []row{legacyRow(0)}
	for i, tt := range bad {
		rows = append(rows, legacyRow(i+1, tt.edit))
	}
	rows = append(rows, legacyRow(100, func(r *row) { r.ExpiresAt = noon.Add(-time.Hour) }))

	n := newNode(t, withImports("old-"))
	results := n.importRows(rows...)
	for i, tt := range bad {
		result := results[i+1]
		wantFields(t, result.Err, tt.field)
		if result.KeyID != "" || strings.Contains(result.Err.Error(), "old-0") {
			t.Errorf("row %d: got %+v, want no key and no secret", i+1, result)
		}
	}
	n.get(legacySecret(0)).want(t, "")
	n.get(legacySecret(100)).want(t, apikey.ReasonKeyExpired)
	equal(t, "keys", len(must(n.ListKeys(t.Context(), apikey.KeyQuery{})).Items), 2)
}

func TestDryRunForetellsABulkImport(t *testing.T) {
	onEachStore(t, func(t *testing.T, store setting) {
		n := newNode(t, store, withImports("old-"))
		n.importRows(legacyRow(1))
		var rows []apikey.ImportRow
		for i := range 550 {
			row := legacyRow(i)
			if row.UserID = fmt.Sprint("user-", i%50); i%3 == 0 {
				row.UserID = "the one with 184 keys"
			}
			rows = append(rows, row)
		}
		rows = append(rows, rows[:50]...)
		outcomes := func(dryRun bool) (all []string) {
			var done []int
			for _, r := range must(n.ImportKeys(t.Context(), apikey.ImportRequest{Rows: rows, DryRun: dryRun, Progress: func(n int) { done = append(done, n) }})) {
				all = append(all, fmt.Sprintf("%v %T", r.Existed, r.Err))
			}
			equal(t, "progress", fmt.Sprint(done), "[250 500 600]")
			return all
		}

		foretold := outcomes(true)
		equal(t, "audit entries after a dry run", len(n.audited()), 1)
		n.get(legacySecret(0)).want(t, apikey.ReasonUnknownKey)
		equal(t, "the dry run was right", slices.Equal(foretold, outcomes(false)), true)
		counts := map[string]int{}
		for _, outcome := range foretold {
			counts[outcome]++
		}
		equal(t, "outcomes", fmt.Sprint(counts), "map[false *apikey.KeyLimitError:84 false <nil>:465 true <nil>:51]")
	})
}

func TestImportCanBeRunAgainAfterTheStoreFails(t *testing.T) {
	db := &frozenKeysStore{Store: openSQLite(t, ":memory:")}
	n := newNode(t, withStore(db), withImports("old-"), func(c *apikey.Config) { c.MaxKeysPerUser = 300 })
	var rows []apikey.ImportRow
	for i := range 300 {
		rows = append(rows, legacyRow(i))
	}
	done, err := n.ImportKeys(t.Context(), apikey.ImportRequest{Rows: rows, Progress: func(int) { db.frozen.Store(true) }})
	if len(done) != 250 || !errors.Is(err, errDown) {
		t.Fatalf("got %d results and %v, want 250 and the store's error", len(done), err)
	}
	db.frozen.Store(false)
	for i, result := range n.importRows(rows...) {
		check(t, result.Err)
		equal(t, "Existed", result.Existed, i < len(done))
	}
}

func TestOnlyImportedPrefixesCostALookUp(t *testing.T) {
	for _, tt := range []struct {
		prefixes []string
		lookUps  int64
	}{{nil, 0}, {[]string{"other-"}, 0}, {[]string{"other-", "old-"}, 1}, {[]string{""}, 1}} {
		db := watch(t)
		n := newNode(t, withStore(db), withImports(tt.prefixes...))
		n.get("old-short").want(t, apikey.ReasonMalformedKey)
		n.get(legacySecret(0)).want(t, []apikey.Reason{apikey.ReasonMalformedKey, apikey.ReasonUnknownKey}[tt.lookUps])
		equal(t, "look-ups", db.lookUps.Load(), tt.lookUps)
	}
	_, err := newNode(t).ImportKeys(t.Context(), apikey.ImportRequest{Rows: []apikey.ImportRow{legacyRow(0)}})
	equal(t, "setting", wantError[*apikey.DisabledError](t, err).Setting, "ImportedPrefixes")
}

func TestImportRepairsCosmeticFields(t *testing.T) {
	type row = apikey.ImportRow
	name := func(k *apikey.Key) string { return k.Name }
	description := func(k *apikey.Key) string { return k.Description }
	hint := func(k *apikey.Key) string { return k.Hint }
	created := func(k *apikey.Key) string { return k.CreatedAt.String() }
	n := newNode(t, withImports("old-"))
	for i, tt := range []struct {
		edit         func(*row)
		field        func(*apikey.Key) string
		want, report string
	}{
		{func(r *row) { r.Name = "CI" }, name, "CI key", "name: was too short"},
		{func(r *row) { r.Name = " " }, name, "Imported key", "name: was empty"},
		{func(r *row) { r.Name = strings.Repeat("é", 101) }, name, strings.Repeat("é", 100), "name: cut to 100"},
		{func(r *row) { r.Name = "a" + strings.Repeat(" ", 200) + "b" }, name, "a key", "name: cut to 100"},
		{func(r *row) { r.Name = "a\x00b\xff" }, name, "a\uFFFDb\uFFFD", "name: bytes"},
		{func(r *row) { r.Name = "was " + r.Secret }, name, "was [redacted]", "name: a secret"},
		{func(r *row) { r.Description = madeUpKey() }, description, "ak_live_[redacted]", "description: a secret"},
		{func(r *row) { r.Description = strings.Repeat("x", 995) + r.Secret }, description, strings.Repeat("x", 995) + "[reda", "cut to 1000"},
		{func(r *row) { r.Hint = r.Secret; byHash(hex.EncodeToString)(r) }, hint, "", "hint: left out"},
		{func(r *row) { r.Hint = strings.Repeat("h", 300); byHash(hex.EncodeToString)(r) }, hint, "", "hint: left out"},
		{func(r *row) { r.CreatedAt = noon.AddDate(1, 0, 0) }, created, noon.String(), "createdAt: "},
		{func(r *row) { r.CreatedAt = time.Unix(0, 0) }, created, noon.String(), "createdAt: "},
	} {
		result := n.importRows(legacyRow(i, tt.edit))[0]
		check(t, result.Err)
		if !strings.Contains(result.Repairs, tt.report) {
			t.Errorf("row %d: the repairs are %q, want %q among them", i, result.Repairs, tt.report)
		}
		equal(t, "repaired field", tt.field(must(n.GetKey(t.Context(), result.KeyID))), tt.want)
		n.get(legacySecret(i)).want(t, "")
	}
	equal(t, "repairs of a good row", n.importRows(legacyRow(99))[0].Repairs, "")
}

func TestImportedSanctumTokensWorkWithTheirID(t *testing.T) {
	for _, prefix := range []string{"", "old-"} {
		n := newNode(t, withImports(prefix), func(c *apikey.Config) {
			c.Hash, c.Peppers = apikey.HashHMAC, [][]byte{bytes.Repeat([]byte("p"), 16)}
		})
		row := legacyRow(0, byHash(hex.EncodeToString))
		id := n.importRows(row)[0].KeyID
		n.get("12|"+legacySecret(0)).want(t, "")
		n.get(legacySecret(0)).want(t, "")
		for _, wrong := range []string{row.SHA256, "12|" + row.SHA256, "12|" + legacySecret(1), "12|" + n.key().Secret} {
			result := must(n.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: wrong, DryRun: true}))
			equal(t, "allowed with "+wrong, result.Allowed, false)
		}

		row.Secret = "12|" + legacySecret(0)
		equal(t, "the same key as plain text", n.importRows(row)[0], apikey.ImportResult{KeyID: id, Existed: true})
		must(n.ReportLeak(t.Context(), row.Secret, ""))
		n.get(row.Secret).want(t, apikey.ReasonKeyCompromised)
	}
}

func TestASecretImportedWithABarIsNeededWhole(t *testing.T) {
	n := newNode(t, withImports(""))
	check(t, n.importRows(legacyRow(0, func(r *apikey.ImportRow) { r.Secret = "12|" + r.Secret }))[0].Err)
	n.get("12|"+legacySecret(0)).want(t, "")
	n.get("13|"+legacySecret(0)).want(t, apikey.ReasonUnknownKey)
	n.get(legacySecret(0)).want(t, apikey.ReasonUnknownKey)
}
