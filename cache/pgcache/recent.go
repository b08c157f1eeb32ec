package pgcache

import "sync"

// recent is the rows that this node has written since the last call of age but one. It is
// safe for concurrent use. The zero value is empty.
type recent struct {
	mu         sync.Mutex
	young, old map[id]written
}

// written has the subject's name too, which the tables lack, for the sake of recalls.
type written struct {
	subject string
	stored
}

func (r *recent) find(key id) (w written, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if w, ok = r.young[key]; !ok {
		w, ok = r.old[key]
	}
	return w, ok
}

func (r *recent) put(key id, w written) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.young == nil {
		r.young = map[id]written{}
	}
	r.young[key] = w
	delete(r.old, key)
}

// age drops the rows that have not been written since its last call.
func (r *recent) age() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.old = r.young
	r.young = nil
}
