package postgres

import (
	"testing"

	"github.com/apikey/apikey/store/storetest"
)

func TestTraffic(t *testing.T) {
	storetest.RunTraffic(t, func(t *testing.T) *Store { return open(t, migrated(t)) })
}
