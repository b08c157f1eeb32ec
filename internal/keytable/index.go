package keytable

import "iter"

// All that is in this file is called with mu held.

// index files e under its key's ID and among the shortcuts.
func (t *Table[V]) index(e *loaded[V]) {
	e.sibling = t.byID[e.id]
	t.byID[e.id] = e
	t.indexed++
	t.shortcuts.Load().add(e)
	if !t.shortcuts.Load().suit(t.indexed) {
		t.rebuild()
	}
}

// unindex is called by the cache when it drops or replaces e.
func (t *Table[V]) unindex(e *loaded[V]) {
	for other := range t.withID(e.id) {
		if other.sibling == e {
			other.sibling = e.sibling
		}
	}
	if t.byID[e.id] == e {
		t.byID[e.id] = e.sibling
	}
	if t.byID[e.id] == nil {
		delete(t.byID, e.id)
	}
	e.sibling = nil
	t.shortcuts.Load().remove(e)
	t.indexed--
	t.removed++
}

// withID yields a key once for each of its secrets that is loaded, the latest
// reading first.
func (t *Table[V]) withID(id string) iter.Seq[*loaded[V]] {
	return func(yield func(*loaded[V]) bool) {
		for e := t.byID[id]; e != nil && yield(e); {
			e = e.sibling
		}
	}
}

// rebuild makes the indexes anew, in a size that suits. A map never shrinks, and
// the shortcuts never forget an overflow.
func (t *Table[V]) rebuild() {
	byID := make(map[string]*loaded[V], len(t.byID))
	shortcuts := newShortcuts[V](t.indexed)
	for id, first := range t.byID {
		byID[id] = first
		for e := range t.withID(id) {
			// A secret is indexed twice while a new reading replaces the old.
			if other, _ := shortcuts.find(&e.digest); other == nil || other.readAt < e.readAt {
				shortcuts.add(e)
			}
		}
	}
	t.byID = byID
	t.shortcuts.Store(shortcuts)
	t.removed = 0
}
