package window

// This file gives each of a subject's counters its name: a letter, and then the name
// of the quota or the scope.

import "github.com/apikey/apikey/internal/counter"

// Counter names the counter of a quota in this window.
func (w Window) Counter(quota string) string { return windows[w].letter + quota }

// BucketCounter names the counter of a scope's token bucket.
func BucketCounter(scope string) string { return "B" + scope }

// SlotCounter names the counter of a scope's requests in flight.
func SlotCounter(scope string) string { return "S" + scope }

// ParseCounter is the inverse of [Window.Counter]. It reports false for any other name.
func ParseCounter(name string) (w Window, quota string, ok bool) {
	for w := range windows {
		if windows[w].letter == name[:1] {
			return Window(w), name[1:], true
		}
	}
	return 0, "", false
}

// Counts is all that a subject has used, by quota.
type Counts map[string]Count

// Floor implements [counter.Stored].
func (cs Counts) Floor(name string) (counter.Floor, bool) {
	w, quota, ok := ParseCounter(name)
	count, used := cs[quota]
	if !ok || !used {
		return counter.Floor{}, ok
	}
	return counter.Floor{Span: count.At.Span(w), At: count.At.Time().UnixMicro(), Used: min(count.In[w], counter.MaxCount)}, true
}
