// Package chart lays out series in a box of 100 by 100, with the origin at the
// top left as SVG has it. The page stretches the box, and sets all text itself.
package chart

import (
	"fmt"
	"math"
	"strings"
)

// Series is one row of figures, with a value for each label of its chart. A
// line has a gap at NaN.
type Series struct {
	Name   string
	Class  string // in the style sheet, for its colour
	Values []float64
	Filled bool // the area under its line is shaded
}

// Scale writes a value: exactly, and briefly for the axis.
type Scale struct {
	Exact, Brief func(float64) string
}

// Chart is what a template needs to draw one.
type Chart struct {
	Title  string
	Series []Series
	Empty  bool

	YTicks  []string // evenly spaced, from the top down to zero
	Columns []Column
	Bars    []Bar
	Lines   []Line
}

// Column is one point in time.
type Column struct {
	Label  string
	Tick   bool     // the label is also on the axis
	Late   bool     // in the right half
	Values []string // by series
}

// Bar is one part of a stack.
type Bar struct {
	Class               string
	X, Y, Width, Height float64
}

// Line is one series as SVG paths.
type Line struct {
	Class string
	Path  string
	Dots  string // the points with a gap on both sides, which a line cannot show
	Area  string // under the line, if the series is filled
}

const (
	size     = 100.0
	ySteps   = 4    // between the rules of the template
	xTicks   = 5    // at most
	barWidth = 0.68 // of a column
)

// Stacked draws the series as bars, one on another.
func Stacked(title string, labels []string, scale Scale, series ...Series) Chart {
	var highest float64
	for i := range labels {
		var sum float64
		for _, s := range series {
			sum += s.Values[i]
		}
		highest = max(highest, sum)
	}
	c, top := frame(title, labels, scale, series, highest)
	columnWidth := size / float64(len(labels))
	for i := range labels {
		y := size
		for _, s := range series {
			if s.Values[i] > 0 {
				height := s.Values[i] / top * size
				y -= height
				x := columnWidth * (float64(i) + (1-barWidth)/2)
				c.Bars = append(c.Bars, Bar{s.Class, round(x), round(y), round(columnWidth * barWidth), round(height)})
			}
		}
	}
	return c
}

// Lined draws each series as a line.
func Lined(title string, labels []string, scale Scale, series ...Series) Chart {
	var highest float64
	for _, s := range series {
		for _, v := range s.Values {
			if v > highest { // unlike max, false for NaN
				highest = v
			}
		}
	}
	c, top := frame(title, labels, scale, series, highest)
	for _, s := range series {
		c.Lines = append(c.Lines, lineOf(s, top))
	}
	return c
}

// lineOf draws a series through the middles of its columns, in a chart whose top
// stands for the value top.
func lineOf(s Series, top float64) Line {
	var path, dots, area strings.Builder
	columnWidth := size / float64(len(s.Values))
	gap := func(i int) bool { return i < 0 || i == len(s.Values) || math.IsNaN(s.Values[i]) }
	for i, v := range s.Values {
		if gap(i) {
			continue
		}
		x := round(columnWidth * (float64(i) + 0.5))
		y := round(size - v/top*size)
		starts := gap(i - 1)
		ends := gap(i + 1)
		switch {
		case starts && ends:
			fmt.Fprintf(&dots, "M%g %gh0", x, y)
		case starts:
			fmt.Fprintf(&path, "M%g %g", x, y)
			fmt.Fprintf(&area, "M%g %gV%g", x, size, y)
		default:
			fmt.Fprintf(&path, "L%g %g", x, y)
			fmt.Fprintf(&area, "L%g %g", x, y)
			if ends {
				fmt.Fprintf(&area, "V%gZ", size)
			}
		}
	}
	line := Line{Class: s.Class, Path: path.String(), Dots: dots.String()}
	if s.Filled {
		line.Area = area.String()
	}
	return line
}

// frame returns a chart's axes and columns, and the value at its top.
func frame(title string, labels []string, scale Scale, series []Series, highest float64) (Chart, float64) {
	c := Chart{Title: title, Series: series, Empty: highest == 0}
	step := roundUp(max(highest/ySteps, 1))
	for i := ySteps; i >= 0; i-- {
		c.YTicks = append(c.YTicks, scale.Brief(step*float64(i)))
	}
	every := (len(labels) + xTicks - 1) / xTicks
	for i, label := range labels {
		column := Column{Label: label, Tick: i%every == every/2, Late: 2*i >= len(labels)}
		for _, s := range series {
			value := "–"
			if !math.IsNaN(s.Values[i]) {
				value = scale.Exact(s.Values[i])
			}
			column.Values = append(column.Values, value)
		}
		c.Columns = append(c.Columns, column)
	}
	return c, step * ySteps
}

// roundUp returns the next whole number that reads well on an axis.
func roundUp(v float64) float64 {
	magnitude := math.Pow(10, math.Floor(math.Log10(v)))
	for _, factor := range []float64{1, 1.5, 2, 2.5, 3, 4, 5, 6, 8} {
		if step := factor * magnitude; step >= v && step == math.Trunc(step) {
			return step
		}
	}
	return 10 * magnitude
}

func round(v float64) float64 { return math.Round(v*100) / 100 }
