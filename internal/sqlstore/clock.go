package sqlstore

import (
	"context"
	"time"

	"github.com/apikey/apikey/store"
)

var _ store.Clock = (*Store)(nil)

// Now implements [store.Clock]. A wait behind reports would make the answer late.
func (s *Store) Now(ctx context.Context) (time.Time, error) {
	now, err := SelectOne[int64](ctx, s.db.Urgent(), "SELECT "+s.dialect.Now)
	if err != nil {
		return time.Time{}, s.dialect.wrap("read the clock", err)
	}
	return timeOf(now), nil
}
