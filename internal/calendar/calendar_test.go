package calendar_test

import (
	"slices"
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/apikey/apikey/internal/calendar"
)

func TestSplitFindsEveryChangeOfDate(t *testing.T) {
	// Santiago skips a midnight, Havana has one twice, and Apia skipped 30 December 2011.
	for _, name := range []string{"UTC", "America/Santiago", "America/Havana", "Pacific/Apia", "Asia/Kathmandu", "Australia/Lord_Howe"} {
		loc, err := time.LoadLocation(name)
		if err != nil {
			t.Fatal(err)
		}
		from := time.Date(2011, time.January, 1, 9, 0, 0, 0, loc)
		to := from.AddDate(2, 0, 0)
		for unit, layout := range map[calendar.Unit]string{calendar.Day: time.DateOnly, calendar.Month: "2006-01"} {
			want := []time.Time{from}
			for at, last := from, from.Format(layout); at.Before(to); at = at.Add(15 * time.Minute) {
				if now := at.Format(layout); now != last {
					want, last = append(want, at), now
				}
			}
			if got, ok := unit.Split(from, to, len(want)); !ok || !slices.EqualFunc(got, want, time.Time.Equal) {
				t.Errorf("%s by %s: got %v, want %v", name, layout, got, want)
			}
			if _, ok := unit.Split(from, to, len(want)-1); ok {
				t.Errorf("%s by %s: the limit was not kept", name, layout)
			}
		}
	}
}

func TestHoursAreThoseOfUTC(t *testing.T) {
	from := time.Date(2030, time.May, 1, 0, 0, 0, 0, time.FixedZone("+05:30", 19800))
	got, _ := calendar.Hour.Split(from, from.Add(150*time.Minute), 10)
	if want := []time.Time{from.Add(30 * time.Minute), from.Add(90 * time.Minute)}; !slices.EqualFunc(got, want, time.Time.Equal) {
		t.Errorf("got %v, want %v", got, want)
	}
}
