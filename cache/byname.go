package cache

// byName is a map that is a plain list while it is short, as nearly all are. With
// many subjects in use, a request then waits for one or two blocks of memory and not
// for four. A pointer to a value is good until the next is added.
//
// The zero value is empty, and takes one word, as most subjects have nothing named.
type byName[T any] struct{ *namedList[T] }

type namedList[T any] struct {
	list  []named[T]
	index map[string]int // nil while the list is short
	room  [1]named[T]    // where the list starts out
}

type named[T any] struct {
	name  string
	value T
}

const maxUnindexed = 8

// find returns nil if there is no such value.
func (b *byName[T]) find(name string) *T {
	if b.namedList == nil {
		return nil
	}
	if b.index != nil {
		if i, ok := b.index[name]; ok {
			return &b.list[i].value
		}
		return nil
	}
	for i := range b.list {
		if b.list[i].name == name {
			return &b.list[i].value
		}
	}
	return nil
}

func (b *byName[T]) findOrAdd(name string) *T {
	if value := b.find(name); value != nil {
		return value
	}
	if b.namedList == nil {
		b.namedList = new(namedList[T])
		b.list = b.room[:0]
	}
	b.list = append(b.list, named[T]{name: name})
	if len(b.list) > maxUnindexed {
		if b.index == nil {
			b.index = map[string]int{}
		}
		for i := len(b.index); i < len(b.list); i++ {
			b.index[b.list[i].name] = i
		}
	}
	return &b.list[len(b.list)-1].value
}

func (b *byName[T]) all(yield func(string, *T) bool) {
	if b.namedList == nil {
		return
	}
	for i := range b.list {
		if !yield(b.list[i].name, &b.list[i].value) {
			return
		}
	}
}

func (b *byName[T]) clone() (clone byName[T]) {
	for name, value := range b.all {
		*clone.findOrAdd(name) = *value
	}
	return clone
}
