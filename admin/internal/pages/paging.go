package pages

import (
	"maps"
	"strconv"
)

// Every list either pages, by a cursor or through partOfList, or is cut by firstOf, and
// then leads on to one that does.

const (
	pageSize = 25
	topRows  = 6 // in the short lists on a page
)

// With returns the URL of the same page with one parameter changed. It starts
// again from the first page, unless that parameter says where the page starts.
func (v *view) With(name, value string) string {
	query := maps.Clone(v.Query)
	query.Del("cursor")
	query.Del("from")
	query.Del("done")
	query.Set(name, value)
	maps.DeleteFunc(query, func(_ string, values []string) bool { return values[0] == "" })
	return "?" + query.Encode()
}

// pager has the links to other pages of a list, where there are any.
type pager struct {
	First, Next link
	Position    string // if it is known
}

// Pager returns the links to other pages of a list that has the newest first.
func (v *view) Pager(next string) pager { return v.cursorPager(next, "← Newest", "Older →") }

// OrderedPager is Pager for a list in any other order.
func (v *view) OrderedPager(next string) pager { return v.cursorPager(next, "← First", "Next →") }

func (v *view) cursorPager(next, firstLabel, nextLabel string) (p pager) {
	if v.Query.Get("cursor") != "" {
		p.First = link{v.With("cursor", ""), firstLabel}
	}
	if next != "" {
		p.Next = link{v.With("cursor", next), nextLabel}
	}
	return p
}

// part is one page of a list that is all in memory.
type part[T any] struct {
	Items []T
	Pager pager
}

// partOfList returns the page of a list that starts where a parameter says.
func partOfList[T any](v *view, parameter string, all []T) (p part[T]) {
	start, _ := strconv.Atoi(v.Query.Get(parameter)) // Anything else is the first page.
	if start < 0 || start >= len(all) {
		start = 0
	}
	end := min(len(all), start+pageSize)
	p.Items = all[start:end]
	if start > 0 {
		p.Pager.First = link{v.With(parameter, ""), "← First"}
	}
	if end < len(all) {
		p.Pager.Next = link{v.With(parameter, strconv.Itoa(end)), "Next →"}
	}
	p.Pager.Position = strconv.Itoa(start+1) + "–" + strconv.Itoa(end) + " of " + unit{}.Exact(int64(len(all)))
	return p
}

// firstOf returns the start of a list, and whether there is more.
func firstOf[T any](all []T, n int) (first []T, more bool) {
	return all[:min(len(all), n)], len(all) > n
}
