package apikey

import (
	"cmp"
	"context"
	"encoding/base64"
	"strconv"
	"time"

	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/store"
)

// AccountOrder is an order in which accounts are listed.
type AccountOrder string

// The orders. All but the first are rankings of the accounts that have use in
// their open cycle, as of the last flush. A ranking moves while it is read, so its
// pages may repeat or miss an account, and each takes longer than the one before.
const (
	AccountsByUserID   AccountOrder = "user"     // byte for byte, rising
	AccountsByRequests AccountOrder = "requests" // by Statement.Requests, the busiest first
	AccountsByShare    AccountOrder = "share"    // by Statement.Share, the highest first
)

// AccountQuery selects accounts. Fields left empty do not filter.
type AccountQuery struct {
	UserIDPrefix string // how the user's ID begins, in the same letter case
	Tier         string
	Status       AccountStatus

	// MinShare keeps the accounts whose [Statement.Share] is at least this: 0.8
	// finds those near their allowance, and those over it.
	MinShare float64

	Order  AccountOrder // default AccountsByUserID
	Cursor string
	Limit  int // default 50, at most 1,000
}

// ListAccounts returns a page of accounts.
func (s *Service) ListAccounts(ctx context.Context, q AccountQuery) (*Page[Account], error) {
	if err := s.needBooks(); err != nil {
		return nil, err
	}
	now := s.Now()
	var m fieldErrors
	limit := m.pageLimit(q.Limit)
	filter, passed := m.accountFilter(&q, now)
	if err := m.err(); err != nil {
		return nil, err
	}
	filter.Limit = passed + limit + 1 // to learn whether there is another page
	found, err := s.books.Accounts(ctx, filter, now)
	if err != nil {
		return nil, fault.In("read accounts", err)
	}
	next := func(a **billing.Account) string {
		if filter.Order != store.OrderByUserID {
			return cursor(int64(passed + limit))
		}
		return base64.RawURLEncoding.EncodeToString([]byte((*a).UserID))
	}
	show := func(a **billing.Account) (*Account, error) { return accountOf(s.catalog, *a, now), nil }
	return paginate(found[min(passed, len(found)):], limit, show, next)
}

// maxRank bounds the accounts that one page of a ranking passes over.
const maxRank = 100_000

var accountOrders = map[AccountOrder]store.AccountOrder{
	AccountsByUserID:   store.OrderByUserID,
	AccountsByRequests: store.OrderByRequests,
	AccountsByShare:    store.OrderByFullness,
}

// accountFilter also returns how many accounts of a ranking are on earlier pages.
func (m *fieldErrors) accountFilter(q *AccountQuery, now time.Time) (filter store.AccountFilter, passed int) {
	filter = store.AccountFilter{UserIDPrefix: m.filterText("UserIDPrefix", q.UserIDPrefix), Tier: m.filterText("Tier", q.Tier)}
	m.check(q.Status == "" || q.Status == AccountOpen || q.Status == AccountClosed, "Status", "must be open or closed")
	if q.Status != "" {
		filter.Closed = new(q.Status == AccountClosed)
	}

	order, known := accountOrders[cmp.Or(q.Order, AccountsByUserID)]
	m.check(known, "Order", "must be user, requests or share")
	m.check(q.MinShare >= 0 && q.MinShare <= billing.MaxShare, "MinShare", "must be from 0 to "+strconv.Itoa(billing.MaxShare))
	filter.Order = order
	filter.MinFullness = billing.Fullness(q.MinShare)
	if order != store.OrderByUserID || q.MinShare > 0 {
		filter.RankedAt = now
	}

	if order != store.OrderByUserID {
		var rank int64
		m.readCursor(q.Cursor, &rank)
		m.check(rank >= 0 && rank <= maxRank, "Cursor", "is past the end of a ranking")
		return filter, int(rank)
	}
	if q.Cursor != "" {
		after, err := base64.RawURLEncoding.DecodeString(text.Head(q.Cursor, 2*maxFilterLen))
		filter.AfterUserID = string(after)
		m.check(err == nil && text.Storable(filter.AfterUserID), "Cursor", "is not a NextCursor of this list")
	}
	return filter, 0
}
