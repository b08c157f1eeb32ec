package sqlite

import (
	"testing"

	"github.com/apikey/apikey/store/storetest"
)

func TestNotes(t *testing.T) {
	storetest.RunNotes(t, func(t *testing.T) *Store { return open(t, ":memory:") })
}
