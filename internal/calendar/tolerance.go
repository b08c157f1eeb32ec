package calendar

import "time"

// ClockTolerance is how far two clocks may differ and still count as the same.
// Every rule that allows for another node's clock uses this one figure.
const ClockTolerance = 2 * time.Minute
