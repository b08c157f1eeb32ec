package limit

// This file reads the answer to a Charge as the states of limits.

import (
	"time"

	"github.com/apikey/apikey/internal/counter"
	"github.com/apikey/apikey/internal/window"
)

// State is the state of one limit. It converts to apikey.LimitState, and is stored
// in alerts.
type State struct {
	Name      string        `json:"name"`
	Limit     int64         `json:"limit"`
	Used      int64         `json:"used"`
	Remaining int64         `json:"remaining"`
	Window    time.Duration `json:"windowNs,omitempty"`
	ResetAt   time.Time     `json:"resetAt,omitzero"`
}

// heldWait is the guess at when a running request will give back what it holds.
const heldWait = time.Second

// after returns what a draw's counter has used and holds, with the charge's own part.
func (c *Charge) after(i int) (used, held int64) {
	d, meter := &c.list.Draws[i], c.parts[i].meter
	switch {
	case meter != nil:
		return d.Met.Used + meter.spentSince, d.Met.Held + meter.held + meter.heldForUnits
	case !c.Taken:
		return d.Met.Used, d.Met.Held
	case d.Kind == counter.Slot:
		return d.Met.Used, d.Met.Held + 1
	default:
		return d.Met.Used + d.Takes(), d.Met.Held
	}
}

// left returns how much of a draw's limit is left after the charge.
func (c *Charge) left(i int) int64 {
	d := &c.list.Draws[i]
	if d.Met.CoolOff > 0 {
		return 0
	}
	used, held := c.after(i)
	return max(0, d.Limit-max(used, c.parts[i].forgiven)-held)
}

// state returns the state of one draw's limit, and hides that a Reset has raised that.
func (c *Charge) state(i int) State {
	d, p := &c.list.Draws[i], &c.parts[i]
	used, held := c.after(i)
	s := State{Name: p.name, Limit: d.Limit - p.forgiven, Used: max(0, used-p.forgiven) + held, Remaining: c.left(i)}
	switch d.Kind {
	case counter.Token:
		s.Used = min(s.Used, s.Limit)
		s.Window = timeToGain(d, float64(d.Limit))
		s.ResetAt = c.tokensAt(i, d.Limit).UTC()
	case counter.Slot:
		s.ResetAt = c.now.Add(heldWait).UTC()
	default:
		start, end := p.window.Bounds(c.DecidedAt())
		if p.window == window.Cycle {
			start, end = c.terms.From, c.terms.To
		}
		s.Window = time.Duration(end.Unix()-start.Unix()) * time.Second
		s.ResetAt = end
	}
	return s
}

// tokensAt returns when the bucket of a draw will give n tokens.
func (c *Charge) tokensAt(i int, n int64) time.Time {
	d := &c.list.Draws[i]
	used, held := c.after(i)
	tokens := max(0, float64(d.Limit-used-held)+d.Met.Drained)
	coolOff := time.Duration(d.Met.CoolOff) * time.Microsecond
	return c.DecidedAt().Add(max(coolOff, timeToGain(d, float64(n)-tokens)))
}

func timeToGain(bucket *counter.Draw, tokens float64) time.Duration {
	seconds := max(0, tokens) / bucket.Rate
	return time.Duration(seconds * float64(time.Second)).Round(time.Microsecond)
}

// isLimit reports whether users see a draw as a limit. An allowance is none.
func (c *Charge) isLimit(i int) bool {
	return c.parts[i].kind != Allowance && c.list.Draws[i].Limit != counter.Unlimited
}

// States visits the state of every limit that is set, windows first.
func (c *Charge) States(yield func(State) bool) {
	for _, windows := range [...]bool{true, false} {
		for i := range c.parts {
			if c.isLimit(i) && c.parts[i].isWindow() == windows && !yield(c.state(i)) {
				return
			}
		}
	}
}

// Window is one window that has a limit, as the charge left it.
type Window struct {
	Kind        Kind
	Window      window.Window
	Limit, Used int64

	draw int
}

// Windows visits the windows that have a limit.
func (c *Charge) Windows(yield func(Window) bool) {
	for i := range c.parts {
		p := &c.parts[i]
		if !c.isLimit(i) || !p.isWindow() {
			continue
		}
		used, _ := c.after(i)
		if !yield(Window{Kind: p.kind, Window: p.window, Limit: p.draw.Limit, Used: max(0, used-p.forgiven), draw: i}) {
			return
		}
	}
}

// State returns the state of one of the charge's windows.
func (c *Charge) State(w Window) State { return c.state(w.draw) }

// tightest returns the draw on the window with least left. Of those that are used up
// it is the longest. Failing a window it is another limit, and failing that -1.
func (c *Charge) tightest() (draw int, left int64) {
	draw = -1
	for i := range c.parts {
		p := &c.parts[i]
		if !c.isLimit(i) || (draw >= 0 && !p.isWindow()) {
			continue
		}
		here := c.left(i)
		first := draw < 0 || !c.parts[draw].isWindow()
		if first || here < left || (here == 0 && p.window.Outlasts(c.parts[draw].window)) {
			draw = i
			left = here
		}
	}
	return draw, left
}

// Tightest returns the state for headers. It is the zero State if there is no limit.
func (c *Charge) Tightest() State {
	if draw, _ := c.tightest(); draw >= 0 {
		return c.state(draw)
	}
	return State{}
}
