package engine

import (
	"testing"
	"time"
)

func TestDirectCallsShareContextForOneTick(t *testing.T) {
	const tick = time.Second
	d := newDirectCalls(nil, ticksPerDeadline*tick)
	first := d.contextAt(0)
	if d.contextAt(tick) != first {
		t.Error("a call within the tick got a context of its own")
	}
	if d.contextAt(tick+1) == first {
		t.Error("a later call got a context that would cut its deadline short")
	}
}
