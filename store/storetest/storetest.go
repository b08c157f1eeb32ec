// Package storetest checks a back end against the contract of package store.
//
//	func TestStore(t *testing.T) {
//		storetest.Run(t, func(t *testing.T) *mystore.Store {
//			s := mystore.Open(newDatabase(t))
//			t.Cleanup(func() { s.Close() })
//			return s
//		})
//	}
//
// The suite sees a store only through its interfaces. What needs more is left
// to a back end's own tests: several processes, a database that hangs, a
// transaction that is slow between its last write and its commit, and whatever
// takes days.
package storetest

import (
	"testing"

	"github.com/apikey/apikey/store"
)

// Store is all that a back end implements.
type Store interface {
	store.Keys
	store.Usage
	store.Events
	store.Upkeep
}

// Run runs the suite as subtests of t, one after the other. Each call of open
// must return a store that is empty and shares nothing with the others.
func Run[S Store](t *testing.T, open func(t *testing.T) S) {
	for _, c := range checks {
		t.Run(c.name, func(t *testing.T) {
			c.run(&fixture{T: t, ctx: t.Context(), s: open(t), another: func() Store { return open(t) }})
		})
	}
}

var checks = []struct {
	name string
	run  func(*fixture)
}{
	{"EmptyStoreFindsNothing", emptyStoreFindsNothing},
	{"EndedContextFailsEveryCall", endedContextFailsEveryCall},
	{"WaitingEditEndsWithItsContext", waitingEditEndsWithItsContext},
	{"TextStaysText", textStaysText},
	{"TimesKeepMicroseconds", timesKeepMicroseconds},

	{"Keys/InsertAndReplace", insertAndReplace},
	{"Keys/Hashes", hashesFindKeys},
	{"Keys/Filters", keyFilters},
	{"Keys/FailedEditWritesNothing", failedEditWritesNothing},
	{"Keys/OneKeyWrittenTwice", oneKeyWrittenTwice},
	{"Keys/Delete", deleteRemovesEverything},
	{"Keys/BulkEdit", bulkEdit},
	{"Keys/RacingCreatesKeepACap", racingCreatesKeepACap},
	{"Keys/RacingEditsAllLast", racingEditsAllLast},
	{"Keys/RacingClaimsOfOneHash", racingClaimsOfOneHash},

	{"Feed/ReportsEveryWrite", feedReportsEveryWrite},
	{"Feed/ResetsUnknownCursors", feedResetsUnknownCursors},
	{"Feed/OutOfOrderCommits", feedOutOfOrderCommits},
	{"Feed/UnderRacingEdits", feedUnderRacingEdits},
	{"Feed/FarBehind", feedFarBehind},

	{"Usage/EditReadsAndWrites", usageEditReadsAndWrites},
	{"Usage/BatchesApplyOnce", batchesApplyOnce},
	{"Usage/RacingRetriesApplyOnce", racingRetriesApplyOnce},
	{"Usage/OverlappingWriters", overlappingWriters},
	{"Usage/EditExcludesDeletion", editExcludesDeletion},
	{"Usage/BucketFilters", bucketFilters},
	{"Usage/Ranking", ranking},
	{"Usage/RequestFilters", requestFilters},

	{"Events/AddSkipsKnownIDs", addSkipsKnownIDs},
	{"Events/RacingAdds", racingAdds},
	{"Events/AuditFilters", auditFilters},
	{"Events/AlertLifeCycle", alertLifeCycle},
	{"Events/RacingClaims", racingClaims},

	{"Upkeep/Lease", lease},
	{"Upkeep/RacingLeases", racingLeases},
	{"Upkeep/Prune", prune},
	{"Upkeep/ConfirmTime", confirmTime},
	{"Upkeep/HasExpired", hasExpired},
	{"Upkeep/Reseal", reseal},
	{"Upkeep/ResealSparesNewerWrites", resealSparesNewerWrites},
}
