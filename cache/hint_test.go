package cache_test

import (
	"sync"
	"testing"

	"github.com/apikey/apikey/cache"
)

func TestHintHoldsTheLatestState(t *testing.T) {
	var h cache.Hint
	if got := cache.LoadHint[int](&h); got != nil {
		t.Errorf("an empty hint holds %d", *got)
	}
	for i := range 3 {
		cache.StoreHint(&h, &i)
		if got := cache.LoadHint[int](&h); got != &i {
			t.Errorf("after store %d the hint holds %p, want %p", i, got, &i)
		}
	}
	cache.StoreHint(&h, new("another cache's"))
	if got := cache.LoadHint[int](&h); got != nil {
		t.Errorf("a hint of another type gave %d", *got)
	}
}

func TestNilHintHoldsNothing(t *testing.T) {
	cache.StoreHint(nil, new(1))
	if got := cache.LoadHint[int](nil); got != nil {
		t.Errorf("a nil hint holds %d", *got)
	}
}

func TestHintIsStoredConcurrently(t *testing.T) {
	for range 100 {
		var h cache.Hint
		var callers sync.WaitGroup
		for range 4 {
			callers.Go(func() {
				if cache.StoreHint(&h, new(1)); cache.LoadHint[int](&h) == nil {
					t.Error("the hint is empty after a store")
				}
			})
		}
		callers.Wait()
	}
}
