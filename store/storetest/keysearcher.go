package storetest

import (
	"testing"

	"github.com/apikey/apikey/store"
)

// KeySearcherStore is a back end that also implements [store.KeySearcher].
type KeySearcherStore interface {
	Store
	store.KeySearcher
}

// RunKeySearcher checks the optional interface [store.KeySearcher], as [Run]
// checks the others.
func RunKeySearcher[S KeySearcherStore](t *testing.T, open func(t *testing.T) S) {
	s := open(t)
	f := &fixture{T: t, ctx: t.Context(), s: s}
	put := func(key store.Key, name, hint string) {
		f.Helper()
		key.Name = name
		key.Data = []byte(`{"v":1,"hint":"` + hint + `","roles":["zzzz","b"]}`)
		f.must(f.write(store.KeyWrite{Key: key, Audit: store.AuditEntry{ID: key.ID + name}}))
	}
	found := func(ids []string, err error) []string {
		f.Helper()
		f.must(err)
		return ids
	}
	byHint := func(end string, limit int) []string {
		f.Helper()
		return found(s.KeysByHintEnd(f.ctx, [4]byte([]byte(end)), limit))
	}
	put(newKey("1", "ada"), "Édition b", "ak_live_…a1B2")
	put(newKey("2", "ada"), "édition A", "…a1B2")
	put(newKey("3", "adam"), "100%_done", "ak_live_…a1b2")
	put(newKey("4", "Adele"), "Old édition", "ak_live_…9999")
	f.create("b", "5") // Its Data has no hint.

	equal(f, "users", found(s.UsersByPrefix(f.ctx, "ad", 10)), []string{"ada", "adam"})
	equal(f, "users, limited", found(s.UsersByPrefix(f.ctx, "a", 1)), []string{"ada"})
	equal(f, "users by a wildcard", found(s.UsersByPrefix(f.ctx, "%", 10)), nil)

	equal(f, "names", distinct(found(s.KeysByNamePrefix(f.ctx, "ÉDI", 10))), []string{"1", "2"})
	equal(f, "names, limited", found(s.KeysByNamePrefix(f.ctx, "édition", 1)), []string{"2"})
	equal(f, "names with wildcards", found(s.KeysByNamePrefix(f.ctx, "100%_", 10)), []string{"3"})
	equal(f, "names by a wildcard", found(s.KeysByNamePrefix(f.ctx, "_", 10)), nil)

	equal(f, "hints", byHint("a1B2", 10), []string{"2", "1"})
	equal(f, "hints, limited", byHint("a1B2", 1), []string{"2"})
	equal(f, "hints by other data", byHint("zzzz", 10), nil)

	put(f.key("1"), "Renamed", "ak_live_…c3D4")
	equal(f, "the old hint", byHint("a1B2", 10), []string{"2"})
	equal(f, "the new hint", byHint("c3D4", 10), []string{"1"})
	equal(f, "the new name", found(s.KeysByNamePrefix(f.ctx, "ren", 10)), []string{"1"})
}
