package ledger

// table is a map that is a plain list while it is short, as nearly all are. It
// holds its keys by pointer, so that tables can share them.
type table[K comparable, V any] struct {
	rows  []row[K, V]
	index map[K]int
}

type row[K comparable, V any] struct {
	key   *K // never changes
	value V
}

const maxUnindexed = 8

// find returns the value of key, or nil. The pointer is good until the next add.
func (t *table[K, V]) find(key *K) *V {
	if t.index != nil {
		if i, ok := t.index[*key]; ok {
			return &t.rows[i].value
		}
		return nil
	}
	for i := range t.rows {
		if *t.rows[i].key == *key {
			return &t.rows[i].value
		}
	}
	return nil
}

// add inserts a key that is absent, and keeps it.
func (t *table[K, V]) add(key *K) *V {
	t.rows = append(t.rows, row[K, V]{key: key})
	if len(t.rows) > maxUnindexed {
		if t.index == nil {
			t.index = map[K]int{}
		}
		for i := len(t.index); i < len(t.rows); i++ {
			t.index[*t.rows[i].key] = i
		}
	}
	return &t.rows[len(t.rows)-1].value
}
