package sqlite

import (
	"testing"

	"github.com/apikey/apikey/store/storetest"
)

func TestAccounts(t *testing.T) {
	storetest.RunAccounts(t, func(t *testing.T) *Store { return open(t, tempFile(t)) })
}
