// Package cachetest checks that a cache keeps the contract of package cache.
//
//	func TestConformance(t *testing.T) {
//		cachetest.Run(t, func(t *testing.T) cachetest.Cache { return mycache.New(addr) })
//	}
//
// [Run] checks what every cache must do. Each optional ability has a suite of its
// own: [RunClocks], [RunMeters], [RunForgetter] and [RunRefiller].
//
// Where two nodes must agree at once, the suite stays within 1,000 of a quota.
// Further from its limits, a cache may let its nodes spend shares by themselves.
//
// Run cannot make a cache forget a subject. If yours uses [cache.Hint],
// test that a hint from before then is not trusted.
package cachetest

import (
	"testing"

	"github.com/apikey/apikey/cache"
)

// Cache is what the suite tests.
type Cache interface {
	cache.Limiter
	cache.Notifier
	cache.Attacher
}

// Run runs the suite as subtests of t, one at a time.
//
// Each call of newNode returns an unattached cache that shares its state with
// the others. A cache for a single process returns the same value every time.
// The state need not be empty, since every subtest makes up its own subjects.
func Run(t *testing.T, newNode func(t *testing.T) Cache) {
	runAll(t, newNode, []subtest{
		{"EachWindowLimitsAndEnds", eachWindowLimitsAndEnds},
		{"UnlimitedWindowsCount", unlimitedWindowsCount},
		{"AllLimitsOrNone", allLimitsOrNone},
		{"NamedQuotasAreSeparate", namedQuotasAreSeparate},
		{"ChangedLimitAppliesAtOnce", changedLimitAppliesAtOnce},
		{"ReadingChangesNothing", readingChangesNothing},
		{"ObserveAdmitsAndCounts", observeAdmitsAndCounts},
		{"TimeNeverRunsBackwards", timeNeverRunsBackwards},
		{"SubjectsHoldAnyBytes", subjectsHoldAnyBytes},
		{"LargeNumbersAreExact", largeNumbersAreExact},
		{"ArgumentsStayTheCallers", argumentsStayTheCallers},
		{"HintsCannotMislead", hintsCannotMislead},
		{"BucketRefills", bucketRefills},
		{"ReshapedBucketLacksAsMany", reshapedBucketLacksAsMany},
		{"CoolOff", coolOff},
		{"SlotsAreShared", slotsAreShared},
		{"RequestWaitsForSlot", requestWaitsForSlot},
		{"Refund", refund},
		{"RefundSkipsEndedWindows", refundSkipsEndedWindows},
		{"ParallelChargesAreExact", parallelChargesAreExact},
		{"CancelledChargesLeaveNothing", cancelledChargesLeaveNothing},
		{"StartsFromStoredUsage", startsFromStoredUsage},
		{"FailedRestoreChargesNothing", failedRestoreChargesNothing},
		{"NoticesReachEveryHost", noticesReachEveryHost},
		{"DetachKeepsCountsAndReattaches", detachKeepsCountsAndReattaches},
		{"MatchesModel", matchesModel},
	})
}

type subtest struct {
	name string
	run  func(*fleet)
}

func runAll(t *testing.T, newNode func(t *testing.T) Cache, tests []subtest) {
	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) { test.run(newFleet(t, newNode)) })
	}
}
