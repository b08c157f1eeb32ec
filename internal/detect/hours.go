package detect

// weekHours has a bit for each hour of the week, in UTC, in which a key was used.
type weekHours [7]uint32

// allHours is a day with every bit set.
const allHours = 1<<24 - 1

func hourOfWeek(t int64) (weekday int64, bit uint32) {
	return t % week / day, 1 << (t % day / hour)
}

func (w *weekHours) mark(t int64) {
	weekday, bit := hourOfWeek(t)
	w[weekday] |= bit
}

// covers reports whether the key has been used at this hour of the week, give or
// take half an hour, or with anyDay at this hour of any day.
func (w *weekHours) covers(t int64, anyDay bool) bool {
	// Adding a week names the same hour, and keeps the time positive.
	for _, near := range [...]int64{t + week - hour/2, t, t + hour/2} {
		weekday, bit := hourOfWeek(near)
		for d, hours := range w {
			dayMatches := anyDay || int64(d) == weekday
			if dayMatches && hours&bit != 0 {
				return true
			}
		}
	}
	return false
}
