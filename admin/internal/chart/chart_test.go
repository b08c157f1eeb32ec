package chart_test

import (
	"fmt"
	"math"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/apikey/apikey/admin/internal/chart"
)

func write(v float64) string { return fmt.Sprintf("%.0f", v) }

var scale = chart.Scale{Exact: write, Brief: write}

func TestBarsStackFromTheBottom(t *testing.T) {
	c := chart.Stacked("", []string{"a", "b"}, scale,
		chart.Series{Class: "low", Values: []float64{10, 0}}, chart.Series{Class: "high", Values: []float64{30, 20}})
	want := []chart.Bar{
		{Class: "low", X: 8, Y: 75, Width: 34, Height: 25},
		{Class: "high", X: 8, Y: 0, Width: 34, Height: 75},
		{Class: "high", X: 58, Y: 50, Width: 34, Height: 50},
	}
	if diff := cmp.Diff(want, c.Bars); diff != "" {
		t.Error(diff)
	}
}

func TestTheAxisCoversTheHighestValueInWholeSteps(t *testing.T) {
	for highest, want := range map[float64]string{
		0: "[4 3 2 1 0]", 1: "[4 3 2 1 0]", 5: "[8 6 4 2 0]", 41: "[60 45 30 15 0]", 400: "[400 300 200 100 0]", 3900: "[4000 3000 2000 1000 0]",
	} {
		c := chart.Stacked("", []string{"a"}, scale, chart.Series{Values: []float64{highest}})
		if got := fmt.Sprint(c.YTicks); got != want || c.Empty != (highest == 0) {
			t.Errorf("up to %v: the axis is %s, want %s; empty: %v", highest, got, want, c.Empty)
		}
	}
}

func TestALineBreaksAtGapsAndALonePointIsADot(t *testing.T) {
	c := chart.Lined("", []string{"a", "b", "c", "d"}, scale, chart.Series{Values: []float64{1, 2, math.NaN(), 4}})
	if diff := cmp.Diff([]chart.Line{{Path: "M12.5 75L37.5 50", Dots: "M87.5 0h0"}}, c.Lines); diff != "" {
		t.Error(diff)
	}
	if got := c.Columns[2].Values[0]; got != "–" {
		t.Errorf("the gap reads %q", got)
	}
}

func TestAFilledLineIsShadedDownToTheAxis(t *testing.T) {
	c := chart.Lined("", []string{"a", "b", "c", "d"}, scale, chart.Series{Filled: true, Values: []float64{1, 2, 4, math.NaN()}})
	if got, want := c.Lines[0].Area, "M12.5 100V75L37.5 50L62.5 0V100Z"; got != want {
		t.Errorf("the area is %s, want %s", got, want)
	}
}
