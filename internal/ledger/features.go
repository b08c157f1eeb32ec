package ledger

import (
	"iter"
	"slices"
	"strings"

	"github.com/apikey/apikey/internal/rollup"
)

// Features is the set of permissions and named limits that a route asked for.
// It is a string, so that a request can compare it without a loop: sorted items
// with spaces between them, each the digit of its rollup.Kind and then a name.
type Features string

// With returns f with names of one kind added. Names hold no spaces.
func (f Features) With(kind rollup.Kind, names ...string) Features {
	items := strings.Fields(string(f))
	for _, name := range names {
		items = append(items, string(rune('0'+kind))+name)
	}
	return join(items)
}

// Union returns the features that are in f or other.
func (f Features) Union(other Features) Features {
	if f == "" || f == other {
		return other
	}
	return join(strings.Fields(string(f) + " " + string(other)))
}

func join(items []string) Features {
	slices.Sort(items)
	return Features(strings.Join(slices.Compact(items), " "))
}

func (f Features) labels() iter.Seq[rollup.Label] {
	return func(yield func(rollup.Label) bool) {
		for item := range strings.FieldsSeq(string(f)) {
			if !yield(rollup.Label{Kind: rollup.Kind(item[0] - '0'), Name: item[1:]}) {
				return
			}
		}
	}
}
