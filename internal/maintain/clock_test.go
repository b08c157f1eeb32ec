package maintain

import (
	"context"
	"testing"
	"time"
)

var noon = time.Date(2030, time.January, 15, 12, 0, 0, 0, time.UTC)

type storeClock time.Time

func (c storeClock) Now(context.Context) (time.Time, error) { return time.Time(c), nil }

func TestAJumpForwardIsBelievedOnlyOnceItHasLasted(t *testing.T) {
	const year = 365 * day
	now := reading{wall: noon}
	clock := &cautiousClock{probation: day, read: func() reading { return now }, steady: now}
	for _, step := range []struct {
		what               string
		passed, wall, want time.Duration // since noon
	}{
		{"a drift", time.Hour, time.Hour + time.Minute, time.Hour + time.Minute},
		{"a jump", 2 * time.Hour, 10 * year, 2*time.Hour + time.Minute},
		{"still ahead", 20 * time.Hour, 10 * year, 20*time.Hour + time.Minute},
		{"put right", 21 * time.Hour, 21 * time.Hour, 21 * time.Hour},
		{"another jump starts afresh", 30 * time.Hour, year, 30 * time.Hour},
		{"it has lasted a day", 54 * time.Hour, year + day, year + day},
		{"a step back", 55 * time.Hour, time.Hour, time.Hour},
	} {
		now = reading{wall: noon.Add(step.wall), monotonic: step.passed}
		if got, err := clock.Now(t.Context()); err != nil || got.Sub(noon) != step.want {
			t.Errorf("%s: noon + %v, %v; want noon + %v", step.what, got.Sub(noon), err, step.want)
		}
	}
}

func TestANodeThatStartedAheadFollowsTheStore(t *testing.T) {
	for node, want := range map[time.Time]time.Time{noon.AddDate(2, 0, 0): noon, noon.Add(-day): noon.Add(-day)} {
		now := reading{wall: node}
		clock := &cautiousClock{probation: day, read: func() reading { return now }, steady: now, store: storeClock(noon)}
		if got, err := clock.Now(t.Context()); err != nil || !got.Equal(want) {
			t.Errorf("a node at %v: %v, %v; want %v", node, got, err, want)
		}
	}
}
