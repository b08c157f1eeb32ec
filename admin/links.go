package admin

import (
	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/pages"
)

// BillingLinks are the URLs of the application's own pages on which a customer
// pays, such as "/billing/plans". A link that is empty has no button.
type BillingLinks struct {
	Upgrade   string
	BuyCredit string
}

// WithBillingLinks puts the buttons "Upgrade" and "Buy credit" on a customer's
// page. The function is called for each such page, and so can leave out Upgrade
// on the highest tier. The dashboard itself never lets customers change their
// tier or their credit.
func WithBillingLinks(links func(*apikey.Account) BillingLinks) Option {
	return func(s *settings) {
		s.links = nil
		if links != nil {
			s.links = func(account *apikey.Account) pages.Links { return pages.Links(links(account)) }
		}
	}
}
