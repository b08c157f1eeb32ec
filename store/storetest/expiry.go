package storetest

import (
	"time"

	"github.com/apikey/apikey/store"
)

func (f *fixture) expiry() store.Expiry {
	expiry, ok := f.s.(store.Expiry)
	if !ok {
		f.Skip("the store does not implement store.Expiry")
	}
	return expiry
}

func confirmTime(f *fixture) {
	expiry := f.expiry()
	for _, step := range []struct {
		what      string
		now, want int // hours
	}{
		{"the first reading", 0, 0},
		{"one within the probation", 24, 24},
		{"a leap", 9000, 24},
		{"the same leap, soon after", 9023, 24},
		{"the clock put right", 30, 30},
		{"that leap again, which starts afresh", 9030, 30},
		{"a true reading after a long sleep", 2000, 30},
		{"one that bears it out", 2024, 2024},
		{"a weekly run", 2200, 2024},
		{"the next, which bears out only the last", 2400, 2200},
		{"a step back", 100, 100},
	} {
		got, err := expiry.ConfirmTime(f.ctx, hour(step.now), 24*time.Hour)
		f.must(err)
		equal(f, step.what, got, hour(step.want))
	}
}

func hasExpired(f *fixture) {
	expiry := f.expiry()
	has := func(before store.Cutoffs) bool {
		found, err := expiry.HasExpired(f.ctx, before)
		f.must(err)
		return found
	}
	f.must(f.s.AddEvents(f.ctx, []store.AuditEntry{{ID: "a", Time: hour(0), Kind: "kind", KeepUntil: hour(1)}}, nil))
	expired := store.Cutoffs{Events: hour(2)}
	equal(f, "without cutoffs", has(store.Cutoffs{}), false)
	equal(f, "before its time", has(store.Cutoffs{Events: hour(1)}), false)
	equal(f, "after its time", has(expired), true)
	_, err := f.s.Prune(f.ctx, expired, 10)
	f.must(err)
	equal(f, "after pruning", has(expired), false)
}
