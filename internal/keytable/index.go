package keytable

import "iter"

// index files e in the table's indexes. It is called with mu held, as are the
// other methods here.
func (t *Table[V]) index(e *entry[V]) {
	e.sibling, t.byID[e.id] = t.byID[e.id], e
	shortcuts := t.shortcuts.Load()
	shortcuts.swap(&e.digest, shortcuts.find(&e.digest), e)
	t.indexed++
	t.resize()
}

func (t *Table[V]) unindex(e *entry[V]) {
	for other := range t.withID(e.id) {
		if other.sibling == e {
			other.sibling = e.sibling
		}
	}
	if t.byID[e.id] == e {
		if t.byID[e.id] = e.sibling; e.sibling == nil {
			delete(t.byID, e.id)
		}
	}
	e.sibling = nil
	t.shortcuts.Load().swap(&e.digest, e, nil)
	t.indexed--
}

// withID yields the entries of a key: one for each of its secrets that is in use.
func (t *Table[V]) withID(id string) iter.Seq[*entry[V]] {
	return func(yield func(*entry[V]) bool) {
		for e := t.byID[id]; e != nil && yield(e); {
			e = e.sibling
		}
	}
}

// resize builds the indexes anew if they are too small, or far too large.
func (t *Table[V]) resize() {
	if t.shortcuts.Load().suit(t.indexed) {
		return
	}
	byID, shortcuts := make(map[string]*entry[V], len(t.byID)), newShortcuts[V](t.indexed) // a map never shrinks
	for id, first := range t.byID {
		byID[id] = first
		for e := range t.withID(id) {
			shortcuts.swap(&e.digest, nil, e)
		}
	}
	t.byID = byID
	t.shortcuts.Store(&shortcuts)
}
