package dates_test

import (
	"strings"
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/apikey/apikey/cmd/apikey/internal/dates"
)

func paris(t *testing.T) *time.Location {
	t.Helper()
	zone, err := time.LoadLocation("Europe/Paris")
	if err != nil {
		t.Fatal(err)
	}
	return zone
}

func TestSpellingsOfOneInstant(t *testing.T) {
	for _, tc := range []struct {
		reader    dates.Reader
		want      string
		spellings []string
	}{
		{want: "2030-01-31T00:00:00Z", spellings: []string{
			"2030-01-31", "2030/1/31", "2030.01.31", "20300131", "31/01/2030", "1/31/2030", "31.01.2030", "31-Jan-2030",
			"31 January 2030", "Jan 31, 2030", "JANUARY 31st, 2030", "Thursday, 31st of January 2030", "2030-Jan-31", "Jan 31, 30",
			"1/31/2030 12:00 AM",
		}},
		{want: "2030-01-31T14:05:09Z", spellings: []string{
			"2030-01-31T14:05:09Z", "2030-01-31 14:05:09", "2030-01-31 14:05:09+00", "2030-01-31T19:35:09+05:30",
			"2030-01-31 09:05:09 -0500 EST", "2030-01-31 14:05:09 UTC", "20300131T140509Z", "1/31/2030 2:05:09\u202fPM",
			"Thu, 31 Jan 2030 14:05:09 GMT", "Thu Jan 31 14:05:09 UTC 2030", "Thu Jan 31 14:05:09 2030",
			"Thu Jan 31 2030 15:05:09 GMT+0100 (Central European Standard Time)", "January 31, 2030 at 2:05:09 p.m.",
			"1896098709", "1896098709000",
		}},
		{want: "2030-08-01T12:00:00.25Z", spellings: []string{"2030-08-01 12:00:00.250", "August 1st 2030 12:00:00,25 pm"}},
		{want: "2030-03-03T00:00:00Z", spellings: []string{"03/03/2030"}},
		{dates.Reader{Order: dates.DayFirst}, "2030-02-01T00:00:00Z", []string{"01/02/2030", "1.2.30", "1-Feb-30", "2030-02-01"}},
		{dates.Reader{Order: dates.MonthFirst}, "2030-01-02T00:00:00Z", []string{"01/02/2030", "1/2/30", "2 Jan 2030"}},
		{dates.Reader{Zone: paris(t)}, "2030-06-30T22:00:00Z", []string{"2030-07-01", "2030-06-30T22:00Z"}},
		{dates.Reader{Zone: paris(t)}, "2030-03-31T01:00:00Z", []string{"2030-03-31 03:00"}},
	} {
		for _, s := range tc.spellings {
			got, err := tc.reader.Read(s)
			if err != nil || got.Format(time.RFC3339Nano) != tc.want {
				t.Errorf("%+v: %q is %v, %v; want %s", tc.reader, s, got, err, tc.want)
			}
		}
	}
}

func TestNothingIsGuessed(t *testing.T) {
	for _, tc := range []struct {
		reader     dates.Reader
		text, want string
	}{
		{text: "01/02/2030", want: "1 February or 2 January"},
		{text: "01.02.2030 10:00", want: "ambiguous"},
		{text: "31/01/30", want: "two digits"},
		{text: "31-Jan-30", want: "two digits"},
		{text: "47514", want: "spreadsheet"},
		{text: "2030-02-30", want: "not a day"},
		{text: "13/13/2030", want: "not a day"},
		{text: "2030-01-31 25:00", want: "time of day"},
		{text: "2030-01-31 13:00 pm", want: "time of day"},
		{text: "2030-01-31 10:00 CST", want: "time zone"},
		{text: "2030", want: "not a date"},
		{text: "Jan 2030", want: "not a date"},
		{text: "0", want: "not a date"},
		{dates.Reader{Order: dates.DayFirst}, "1/31/2030", "not a day"},
		{dates.Reader{Order: dates.DayFirst}, "31/12/99", "century"},
		{dates.Reader{Zone: paris(t)}, "2030-03-31 02:30", "change of the clocks"},
		{dates.Reader{Zone: paris(t)}, "2030-10-27 02:30", "change of the clocks"},
	} {
		if got, err := tc.reader.Read(tc.text); err == nil || !strings.Contains(err.Error(), tc.want) {
			t.Errorf("%q is %v, %v; want an error with %q", tc.text, got, err, tc.want)
		}
	}
}

func TestReadDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{"90d": 90 * dates.Day, "1h30m": 90 * time.Minute, "0": 0} {
		if got, err := dates.ReadDuration(text); err != nil || got != want {
			t.Errorf("%q is %v, %v; want %v", text, got, err, want)
		}
	}
	for _, text := range []string{"", "30", "-1h", "9999999999d"} {
		if got, err := dates.ReadDuration(text); err == nil {
			t.Errorf("%q is %v; want an error", text, got)
		}
	}
}
