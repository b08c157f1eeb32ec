// Package observe keeps a list of functions that is read far more often than
// it is changed.
package observe

import (
	"slices"
	"sync"
	"sync/atomic"
)

// List is safe for concurrent use, and takes no lock to be read. The zero value
// is empty.
type List[T any] struct {
	mu      sync.Mutex                 // held to replace current
	current atomic.Pointer[[]*func(T)] // nil if the list is empty
}

// Add adds fn to the list until remove is called.
func (l *List[T]) Add(fn func(T)) (remove func()) {
	l.edit(func(list []*func(T)) []*func(T) { return append(list, &fn) })
	return func() {
		l.edit(func(list []*func(T)) []*func(T) {
			return slices.DeleteFunc(list, func(other *func(T)) bool { return other == &fn })
		})
	}
}

func (l *List[T]) edit(change func([]*func(T)) []*func(T)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	var list []*func(T)
	if old := l.current.Load(); old != nil {
		list = slices.Clone(*old)
	}
	list = change(list)
	if len(list) == 0 {
		l.current.Store(nil)
	} else {
		l.current.Store(&list)
	}
}

// Any reports whether the list has a function.
func (l *List[T]) Any() bool { return l.current.Load() != nil }

// Tell calls each function with event.
func (l *List[T]) Tell(event T) {
	if list := l.current.Load(); list != nil {
		for _, fn := range *list {
			(*fn)(event)
		}
	}
}
