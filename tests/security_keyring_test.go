package tests

import (
	"bytes"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"
	"testing"

	"github.com/apikey/apikey"
)

// withKeyring gives a node a key for each ID, made of that ID's first letter.
func withKeyring(primary string, others ...string) setting {
	ring := apikey.Keyring{Primary: primary, Keys: map[string][]byte{}}
	for _, id := range append(others, primary) {
		if id != "" {
			ring.Keys[id] = bytes.Repeat([]byte{id[0]}, 32)
		}
	}
	return func(c *apikey.Config) { c.Security.Keyring = ring }
}

func describedAs(description string) func(*apikey.CreateRequest) {
	return func(req *apikey.CreateRequest) { req.Description = description }
}

// privateReads tries each way of reading what is private about a key.
func (n *node) privateReads(key *apikey.IssuedKey) map[string]error {
	ctx := n.tb.Context()
	return map[string]error{
		"GetKey":      errOf(n.GetKey(ctx, key.ID)),
		"ListKeys":    errOf(n.ListKeys(ctx, apikey.KeyQuery{})),
		"AuditLog":    errOf(n.AuditLog(ctx, apikey.AuditQuery{Limit: 1000})),
		"RequestLog":  errOf(n.RequestLog(ctx, key.ID, apikey.RequestQuery{Limit: 1000})),
		"ValidateKey": errOf(n.ValidateKey(ctx, apikey.ValidateRequest{Secret: key.Secret, DryRun: true})),
	}
}

func TestMissingOrWrongEncryptionKeyIsAClearError(t *testing.T) {
	t.Parallel()
	for want, keyring := range map[string]setting{
		`needs key "alpha", which is not in the keyring`: withKeyring(""),
		`key "alpha" is the wrong key`: func(c *apikey.Config) {
			c.Security.Keyring.Keys = map[string][]byte{"alpha": make([]byte, 32)}
		},
	} {
		n, ctx := newNode(t, withKeyring("alpha")), t.Context()
		key := n.key(describedAs("private"))
		n.get(key.Secret).want(t, "")
		check(t, n.Flush(ctx))

		blind := n.peer(keyring)
		calls := blind.privateReads(key)
		calls["UpdateKey"] = errOf(blind.UpdateKey(ctx, key.ID, apikey.UpdateRequest{Name: new("Renamed")}))
		calls["RegenerateKey"] = errOf(blind.RegenerateKey(ctx, key.ID, apikey.RegenerateRequest{}))
		for call, err := range calls {
			if !errors.Is(err, apikey.ErrDecrypt) || !strings.Contains(err.Error(), want) {
				t.Errorf("%s: error = %v, want ErrDecrypt and %q", call, err, want)
			}
		}
		blind.get(key.Secret).want(t, apikey.ReasonUnavailable)
	}
}

func TestKeysCanBeStoppedWithoutTheKeyring(t *testing.T) {
	t.Parallel()
	n, ctx := newNode(t, withKeyring("alpha")), t.Context()
	blind, key := n.peer(withKeyring("")), n.key(describedAs("private"))
	for _, step := range []struct {
		stop func() error
		want apikey.Status
	}{
		{func() error { return blind.SuspendKey(ctx, key.ID, "") }, apikey.StatusSuspended},
		{func() error { return errOf(blind.ReportLeak(ctx, key.Secret, "")) }, apikey.StatusCompromised},
		{func() error { return blind.RevokeKey(ctx, key.ID, "") }, apikey.StatusRevoked},
	} {
		check(t, step.stop())
		got := must(n.GetKey(ctx, key.ID))
		equal(t, "status", got.Status, step.want)
		equal(t, "description", got.Description, "private")
	}
	equal(t, "keys deleted", must(blind.DeleteUserKeys(ctx, "user-1")), 1)
}

func TestCiphertextIsBoundToItsRecord(t *testing.T) {
	t.Parallel()
	for table, call := range map[string]string{"apikey_keys": "GetKey", "apikey_totals": "GetKey", "apikey_audit": "AuditLog", "apikey_requests": "RequestLog"} {
		path := filepath.Join(t.TempDir(), "keys.db")
		n := newNode(t, withStore(openSQLite(t, path)), withKeyring("alpha"))
		keys := []*apikey.IssuedKey{n.key(describedAs("one")), n.key(describedAs("two"))}
		for _, key := range keys {
			n.get(key.Secret).want(t, "")
		}
		check(t, n.Flush(t.Context()))

		db := must(sql.Open("sqlite", path))
		var copied []byte
		check(t, db.QueryRowContext(t.Context(), "SELECT private FROM "+table).Scan(&copied))
		must(db.ExecContext(t.Context(), "UPDATE "+table+" SET private = ?", copied))
		check(t, db.Close())
		if err := errors.Join(n.privateReads(keys[0])[call], n.privateReads(keys[1])[call]); !errors.Is(err, apikey.ErrDecrypt) {
			t.Errorf("%s after a row of %s was copied: error = %v, want ErrDecrypt", call, table, err)
		}
	}
}

// interruptedResealStore fails every second step of a re-encryption.
type interruptedResealStore struct {
	apikey.Store
	steps int
}

func (s *interruptedResealStore) Reseal(ctx context.Context, cursor string, limit int, rewrite func([]byte) ([]byte, error)) (string, error) {
	if s.steps++; s.steps%2 == 0 {
		return "", errDown
	}
	return s.Store.Reseal(ctx, cursor, limit, rewrite)
}

func TestReencryptResumesAndLeavesNothingUnderTheOldKey(t *testing.T) {
	t.Parallel()
	for name, rings := range map[string]struct{ before, during, after setting }{
		"rotate":  {withKeyring("alpha"), withKeyring("beta", "alpha"), withKeyring("beta")},
		"encrypt": {withKeyring(""), withKeyring("beta"), withKeyring("beta")},
		"decrypt": {withKeyring("alpha"), withKeyring("", "alpha"), withKeyring("")},
	} {
		t.Run(name, func(t *testing.T) {
			onEachStore(t, func(t *testing.T, store setting) {
				const requests = 600 // more than one step takes
				n, ctx := newNode(t, store, withLimits(apikey.Limits{}), rings.before), t.Context()
				key := n.key(describedAs("private"))
				for range requests {
					n.get(key.Secret).want(t, "")
				}
				must(n.ReportLeak(ctx, key.Secret, ""))

				n = n.restart(rings.during, withStore(&interruptedResealStore{Store: n.cfg.Store}))
				var rewritten int
				for progress, err := (apikey.Reencryption{}), errDown; err != nil; rewritten += progress.Rewritten {
					if progress, err = n.Reencrypt(ctx, progress.Cursor); err != nil && (!errors.Is(err, errDown) || progress.Cursor == "") {
						t.Fatalf("got %+v and %v, want a cursor and the store's error", progress, err)
					}
				}
				equal(t, "rewritten", rewritten, requests+5) // the key, its totals, two audit entries and an alert

				var inbox alertInbox
				n = n.restart(rings.after, inbox.receives)
				for _, err := range n.privateReads(key) {
					check(t, err)
				}
				equal(t, "description", must(n.GetKey(ctx, key.ID)).Description, "private")
				soleItem(t, inbox.take(n))
			})
		})
	}
}

func TestReencryptNamesTheRecordThatItCannotRead(t *testing.T) {
	t.Parallel()
	n := newNode(t, withKeyring("alpha"))
	key := n.key(describedAs("private"))
	equal(t, "progress with nothing to do", must(n.Reencrypt(t.Context(), "")), apikey.Reencryption{})
	if _, err := n.peer(withKeyring("beta")).Reencrypt(t.Context(), ""); !errors.Is(err, apikey.ErrDecrypt) || !strings.Contains(err.Error(), key.ID) {
		t.Errorf("error = %v, want ErrDecrypt and the key's ID", err)
	}
	equal(t, "description", must(n.GetKey(t.Context(), key.ID)).Description, "private")
	equal(t, "setting", wantError[*apikey.DisabledError](t, errOf(n.peer(withKeyring("")).Reencrypt(t.Context(), ""))).Setting, "Security.Keyring")
}

func TestKeyringIsCheckedAndNeverPrinted(t *testing.T) {
	t.Parallel()
	cfg := newNode(t).cfg
	cfg.Security.Keyring = apikey.Keyring{Primary: "absent", Keys: map[string][]byte{"short": []byte("hunter2"), "a b": make([]byte, 32)}}
	_, err := apikey.New(t.Context(), cfg)
	wantFields(t, err, "Security.Keyring.Primary", `Security.Keyring.Keys["short"]`, `Security.Keyring.Keys["a b"]`)

	var out strings.Builder
	fmt.Fprintf(&out, "%v %+v %#[2]v", err, cfg.Security)
	slog.New(slog.NewJSONHandler(&out, nil)).Info("starting", "keyring", cfg.Security.Keyring)
	for _, form := range []string{"hunter2", "104 117", "0x68, 0x75", "aHVudGVy"} {
		equal(t, "printed as "+form, strings.Contains(out.String(), form), false)
	}
}
