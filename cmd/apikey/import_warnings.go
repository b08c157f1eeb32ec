package main

import (
	"fmt"
	"strconv"
	"strings"
)

// The limits on the warnings that are printed. --json has them all.
const (
	maxWarningsShown = 100
	maxRunsShown     = 50
)

// warnedRows groups the rows of an import by warning, since one warning often
// holds for a whole file.
type warnedRows struct {
	order  []string
	rows   map[string]*rowSet
	others rowSet // with a warning past maxWarningsShown
}

func (w *warnedRows) add(at rowPlace, warnings []string) {
	if w.rows == nil {
		w.rows = map[string]*rowSet{}
	}
	hasOthers := false
	for _, warning := range warnings {
		if w.rows[warning] == nil && len(w.order) < maxWarningsShown {
			w.order = append(w.order, warning)
			w.rows[warning] = new(rowSet)
		}
		if rows := w.rows[warning]; rows != nil {
			rows.add(at)
		} else {
			hasOthers = true
		}
	}
	if hasOthers {
		w.others.add(at)
	}
}

func (w *warnedRows) describe(byNumber bool) []string {
	var lines []string
	for _, warning := range w.order {
		lines = append(lines, w.rows[warning].describe(byNumber)+": "+warning)
	}
	if w.others.size > 0 {
		lines = append(lines, w.others.describe(byNumber)+": there are more warnings, which --json lists")
	}
	return lines
}

// rowPlace is where a row is in its file. Both fields count from 1.
type rowPlace struct{ number, line int }

// rowRun is rows that follow one another.
type rowRun struct{ first, last rowPlace }

// rowSet is some of a file's rows, which are added in order.
type rowSet struct {
	runs    []rowRun
	size    int
	unnamed int // rows past maxRunsShown
}

func (s *rowSet) add(at rowPlace) {
	s.size++
	switch n := len(s.runs); {
	case n > 0 && s.runs[n-1].last.number+1 == at.number:
		s.runs[n-1].last = at
	case n < maxRunsShown:
		s.runs = append(s.runs, rowRun{at, at})
	default:
		s.unnamed++
	}
}

// describe gives "lines 2 to 5, 9", or by number "rows 1 to 4, 8".
func (s *rowSet) describe(byNumber bool) string {
	noun := "line"
	name := func(at rowPlace) string { return strconv.Itoa(at.line) }
	if byNumber {
		noun = "row"
		name = func(at rowPlace) string { return strconv.Itoa(at.number) }
	}
	if s.size > 1 {
		noun += "s"
	}
	runs := make([]string, len(s.runs))
	for i, run := range s.runs {
		runs[i] = name(run.first)
		if run.last != run.first {
			runs[i] += " to " + name(run.last)
		}
	}
	text := noun + " " + strings.Join(runs, ", ")
	if s.unnamed > 0 {
		text += fmt.Sprintf(" and %s more, which --json lists", count(s.unnamed))
	}
	return text
}
