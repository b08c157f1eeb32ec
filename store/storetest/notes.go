package storetest

import (
	"testing"
	"time"

	"github.com/apikey/apikey/store"
)

// NotesStore is a back end that also implements [store.Notes].
type NotesStore interface {
	Store
	store.Notes
}

// RunNotes checks the optional interface [store.Notes], as [Run] checks the others.
func RunNotes[S NotesStore](t *testing.T, open func(t *testing.T) S) {
	s := open(t)
	f := &fixture{T: t, ctx: t.Context(), s: s}
	put := func(holder, note string) bool {
		t.Helper()
		written, err := s.PutNote(f.ctx, "job", holder, []byte(note))
		f.must(err)
		return written
	}
	read := func(name string) string {
		t.Helper()
		note, err := s.Note(f.ctx, name)
		f.must(err)
		return string(note)
	}

	const binary = "\x00\xff'"
	equal(f, "writing without a lease", put("a", "early"), false)
	equal(f, "the note of a lease that was never taken", read("job"), "")
	f.lease("job", "a", time.Hour)
	f.lease("other", "a", time.Hour)
	equal(f, "the note of a new lease", read("job"), "")
	equal(f, "writing as the holder", put("a", binary), true)
	equal(f, "writing the same again", put("a", binary), true)
	equal(f, "writing as another", put("b", "foreign"), false)
	equal(f, "another lease's note", read("other"), "")

	f.lease("job", "a", 0)
	f.prune(store.Cutoffs{}, 100)
	f.lease("job", "b", time.Hour)
	equal(f, "writing as an earlier holder", put("a", "late"), false)
	equal(f, "what the next holder finds", read("job"), binary)
	equal(f, "emptying", put("b", ""), true)
	equal(f, "an emptied note", read("job"), "")
}
