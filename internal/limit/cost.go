package limit

// MoneySpent returns what the request has cost since its decision. The currency is
// empty if none of its meters has a rate.
func (c *Charge) MoneySpent() (amount int64, currency string) {
	for meter := range c.pricedMeters {
		return meter.purse.spentSince, meter.purse.Name // they all have the same
	}
	return 0, ""
}
