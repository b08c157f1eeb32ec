package display

import (
	"fmt"
	"io"
	"time"
)

// Progress reports on work that turns out to be long: in place on a terminal,
// and elsewhere as a line now and then, so that a log stays short.
type Progress struct {
	out     io.Writer
	now     func() time.Time
	inPlace bool
	due     time.Time
	drawn   bool
}

const (
	firstReport = 500 * time.Millisecond
	redrawEvery = 100 * time.Millisecond
	logEvery    = 5 * time.Second
)

// NewProgress starts the clock.
func NewProgress(out io.Writer, now func() time.Time) *Progress {
	_, inPlace := Terminal(out)
	return &Progress{out: out, now: now, inPlace: inPlace, due: now().Add(firstReport)}
}

// Report shows a status, if it is time for one. No status may be shorter than
// the one before.
func (p *Progress) Report(status string) {
	switch now := p.now(); {
	case now.Before(p.due):
	case p.inPlace:
		_, _ = io.WriteString(p.out, "\r"+status)
		p.due, p.drawn = now.Add(redrawEvery), true
	default:
		_, _ = fmt.Fprintln(p.out, status)
		p.due = now.Add(logEvery)
	}
}

// Done erases the status.
func (p *Progress) Done() {
	if p.drawn {
		_, _ = io.WriteString(p.out, "\r\x1b[K")
	}
}
