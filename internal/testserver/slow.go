package testserver

import (
	"flag"
	"os"
	"runtime/debug"
	"slices"
	"testing"
)

// slowSwitch is the environment variable that turns on the slow tests.
const slowSwitch = "APIKEY_TEST_SLOW"

func slowIsOn() bool { return os.Getenv(slowSwitch) == "1" }

// Slow skips the test unless the environment has APIKEY_TEST_SLOW=1. It is for
// a test that starts a fleet of processes, waits for seconds, or holds real
// servers to a promise in seconds, which a busy machine could break.
func Slow(tb testing.TB) {
	tb.Helper()
	if !slowIsOn() {
		tb.Skipf("this test is slow: set %s=1 to run it", slowSwitch)
	}
}

// Size returns how much work a seeded test or a load test does: full if the
// environment has APIKEY_TEST_SLOW=1, and otherwise small. Under the race detector
// it is always small, since more of the same work would only take minutes there.
func Size[T any](small, full T) T {
	if slowIsOn() && !detectsRaces() {
		return full
	}
	return small
}

// OverlapWaits runs more tests at once than a small machine has cores, unless -parallel
// says otherwise. The TestMain of a package whose quick tests mostly wait calls it. Slow
// tests need their share of the machine, so with those it does nothing.
func OverlapWaits() {
	if !slowIsOn() {
		_ = flag.Set("test.parallel", "8") // Package testing has defined the flag.
	}
}

func detectsRaces() bool {
	build, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(build.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}
