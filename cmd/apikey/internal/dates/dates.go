// Package dates reads dates as people and databases write them, and refuses
// those that could mean two things.
package dates

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Order says which comes first in a date such as 01/02/2030.
type Order string

// The orders. Without one, only dates that need none are read.
const (
	DayFirst   Order = "dmy"
	MonthFirst Order = "mdy"
)

// ErrOrder is wrapped when a date can be read only with an Order.
var ErrOrder = errors.New("is ambiguous")

var errForm = errors.New("is not a date; write it as 2030-01-31 or 2030-01-31T12:00:00Z")

var dayAndMonth = regexp.MustCompile(`^(\d\d?)[-/. ]+(\d\d?)[-/. ]+\d{4}\b`)

// OrderOf returns the only order in which s can be read, as 31/01/2030 has one,
// and otherwise none.
func OrderOf(s string) Order {
	m := dayAndMonth.FindStringSubmatch(s)
	if m == nil {
		return ""
	}
	switch first, second := number(m[1]), number(m[2]); {
	case first > 12 && second <= 12:
		return DayFirst
	case second > 12 && first <= 12:
		return MonthFirst
	}
	return ""
}

// Reader holds what a date may leave unsaid.
type Reader struct {
	Order Order
	Zone  *time.Location // of times that name none; default UTC
}

const maxLen = 100

var (
	digits  = regexp.MustCompile(`^\d+(\.\d+)?$`)
	compact = regexp.MustCompile(`^(\d{4})(\d\d)(\d\d)(?:t(\d\d)(\d\d)(\d\d)(z|[+-]\d+)?)?$`)
	weekday = regexp.MustCompile(`^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? `)
	ordinal = regexp.MustCompile(`(\d)(st|nd|rd|th)( of)?\b`)

	// clock splits off a time of day, and what follows it.
	clock = regexp.MustCompile(`^(.+?)(?:t|,? |,? at )(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)? ?(?:([ap])\.?m\.?)? ?(.*)$`)

	// offset allows for the name that Go and JavaScript put after the figure.
	offset = regexp.MustCompile(`^(?:utc|gmt)?([+-])([01]?\d):?([0-5]\d)?(?: [a-z]+| \([a-z ]+\))?$`)

	// unixDate is the end of what date(1) prints, which has the year last.
	unixDate = regexp.MustCompile(`^(?:(\S+) )?(\d{4})$`)
)

// Read returns the instant that s names. A date alone is its first moment.
// An error reads as the rest of a sentence that begins with s.
func (r Reader) Read(s string) (time.Time, error) {
	if len(s) > maxLen {
		return time.Time{}, errForm
	}
	s = strings.ToLower(strings.Join(strings.Fields(s), " "))
	if m := compact.FindStringSubmatch(s); m != nil {
		s = fmt.Sprintf("%s-%s-%s %s:%s:%s%s", m[1], m[2], m[3], cmp.Or(m[4], "00"), cmp.Or(m[5], "00"), cmp.Or(m[6], "00"), m[7])
	}
	if digits.MatchString(s) {
		return readUnix(s)
	}
	s = ordinal.ReplaceAllString(weekday.ReplaceAllString(s, ""), "$1")

	var sinceMidnight time.Duration
	var zone string
	if m := clock.FindStringSubmatch(s); m != nil {
		var err error
		if sinceMidnight, err = readClock(m[2], m[3], m[4], m[5], m[6]); err != nil {
			return time.Time{}, err
		}
		s, zone = m[1], m[7]
		if m := unixDate.FindStringSubmatch(zone); m != nil {
			s, zone = s+" "+m[2], m[1]
		}
	}
	day, err := r.readDay(s)
	if err != nil {
		return time.Time{}, err
	}
	return r.place(day.Add(sinceMidnight), zone)
}

// readUnix takes only the lengths that seconds and milliseconds have had since 2001.
func readUnix(s string) (time.Time, error) {
	whole, _, _ := strings.Cut(s, ".")
	switch len(whole) {
	case 10:
		return time.Unix(number(whole), 0).UTC(), nil
	case 13:
		return time.UnixMilli(number(whole)).UTC(), nil
	case 5:
		return time.Time{}, errors.New("looks like a spreadsheet's count of days; format the column as a date")
	}
	return time.Time{}, errForm
}

func readClock(hours, minutes, seconds, fraction, half string) (time.Duration, error) {
	h := number(hours)
	m := number(minutes)
	s := number(seconds)
	outsideHalf := half != "" && (h < 1 || h > 12)
	if h > 23 || m > 59 || s > 59 || outsideHalf {
		return 0, errors.New("has no such time of day")
	}
	switch half {
	case "a":
		h %= 12
	case "p":
		h = h%12 + 12
	}
	nanoseconds := number((fraction + "000000000")[:9])
	return time.Duration(h*3600+m*60+s)*time.Second + time.Duration(nanoseconds), nil
}

// readDay returns midnight in UTC.
func (r Reader) readDay(s string) (time.Time, error) {
	parts := strings.FieldsFunc(s, func(c rune) bool { return strings.ContainsRune(" -/.,", c) })
	if len(parts) != 3 {
		return time.Time{}, errForm
	}
	var n [3]int64
	named := -1 // which part is the name of a month
	for i, part := range parts {
		switch month := monthNamed(part); {
		case month > 0 && named < 0 && i < 2:
			n[i], named = month, i
		case digits.MatchString(part) && len(part) != 3 && len(part) <= 4:
			n[i] = number(part)
		default:
			return time.Time{}, errForm
		}
	}
	if yearFirst := named != 0 && len(parts[0]) == 4; yearFirst {
		return calendar(n[0], n[1], n[2])
	}
	year := n[2]
	if len(parts[2]) != 4 {
		if r.Order == "" && named != 0 {
			return time.Time{}, fmt.Errorf("%w: its year has two digits", ErrOrder)
		}
		year += 2000
		if year >= 2070 {
			return time.Time{}, errors.New("could be in either century; write the year in full")
		}
	}
	switch {
	case named == 0, named < 0 && r.Order == MonthFirst:
		return calendar(year, n[0], n[1])
	case named == 1, r.Order == DayFirst, n[0] > 12, n[0] == n[1]:
		return calendar(year, n[1], n[0])
	case n[1] > 12:
		return calendar(year, n[0], n[1])
	case n[0] == 0 || n[1] == 0:
		return time.Time{}, errNoSuchDay
	}
	return time.Time{}, fmt.Errorf("%w: it could be %d %s or %d %s", ErrOrder, n[0], time.Month(n[1]), n[1], time.Month(n[0]))
}

var errNoSuchDay = errors.New("is not a day of the calendar")

func calendar(year, month, day int64) (time.Time, error) {
	t := time.Date(int(year), time.Month(month), int(day), 0, 0, 0, 0, time.UTC)
	if int64(t.Month()) != month || int64(t.Day()) != day {
		return time.Time{}, errNoSuchDay
	}
	return t, nil
}

func monthNamed(s string) int64 {
	for m := time.January; m <= time.December; m++ {
		if len(s) >= 3 && strings.HasPrefix(strings.ToLower(m.String()), s) {
			return int64(m)
		}
	}
	return 0
}

// place turns a reading of a wall clock, held as UTC, into an instant.
func (r Reader) place(wall time.Time, zone string) (time.Time, error) {
	if m := offset.FindStringSubmatch(zone); m != nil {
		east := time.Duration(number(m[2])*60+number(m[3])) * time.Minute
		if m[1] == "-" {
			east = -east
		}
		return wall.Add(-east), nil
	}
	switch {
	case zone == "z", zone == "utc", zone == "gmt", zone == "" && r.Zone == nil:
		return wall, nil
	case zone != "":
		return time.Time{}, errors.New("ends in a time zone that is not certain; write UTC or an offset such as -05:00")
	}

	// The offsets of the day before and the day after are all that can apply.
	var found []time.Time
	for _, near := range []time.Duration{-Day, Day} {
		_, east := wall.Add(near).In(r.Zone).Zone()
		t := wall.Add(-time.Duration(east) * time.Second)
		if _, actual := t.In(r.Zone).Zone(); actual == east {
			found = append(found, t)
		}
	}
	if len(found) == 0 || !found[0].Equal(found[len(found)-1]) {
		return time.Time{}, fmt.Errorf("falls in a change of the clocks in %s; write a time with its offset", r.Zone)
	}
	return found[0], nil
}

// number reads digits that a pattern has matched. No digits give zero.
func number(s string) int64 {
	n, _ := strconv.ParseInt(s, 10, 64)
	return n
}

// Day is the unit "d" of ReadDuration.
const Day = 24 * time.Hour

var days = regexp.MustCompile(`^(\d{1,5})d$`)

// ReadDuration reads a number of days, such as "90d", or what
// [time.ParseDuration] reads if it is not negative.
func ReadDuration(s string) (time.Duration, error) {
	if m := days.FindStringSubmatch(s); m != nil {
		return time.Duration(number(m[1])) * Day, nil
	}
	d, err := time.ParseDuration(s)
	if err != nil || d < 0 {
		return 0, errors.New("is not a length of time such as 30m, 12h or 90d")
	}
	return d, nil
}
