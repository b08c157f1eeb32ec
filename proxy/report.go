package proxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strconv"
	"strings"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/text"
)

// routeMeters reads what the upstream reports on one route.
type routeMeters struct {
	pattern   string
	estimates map[string]int64
	logger    *slog.Logger
}

// units is one item of a report.
type units struct {
	meter  string
	amount int64
}

// reportingBody is a response's body, which spends what the trailer reports. That
// happens before the client is sent the end of the response.
type reportingBody struct {
	io.ReadCloser
	res    *http.Response
	meters *routeMeters
	spent  []units
}

// takeReports spends the report in a response's header, and prepares for one in its
// trailer. It takes both out of the response.
func (m *routeMeters) takeReports(res *http.Response) error {
	body := &reportingBody{ReadCloser: res.Body, res: res, meters: m}
	body.takeReport(res.Header)
	delete(res.Trailer, spendHeader) // so far it is only announced

	// The body of an upgrade is the connection, which ReverseProxy also writes to.
	if res.StatusCode != http.StatusSwitchingProtocols {
		res.Body = body
	}
	return nil
}

func (b *reportingBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if err != nil {
		b.takeReport(b.res.Trailer)
	}
	return n, err
}

func (b *reportingBody) takeReport(h http.Header) {
	lines := h[spendHeader]
	delete(h, spendHeader)
	if len(lines) == 0 {
		return
	}
	ctx := b.res.Request.Context()
	report, err := b.meters.parse(strings.Join(lines, ","))
	if err != nil {
		b.meters.log(ctx, "proxy: the upstream's "+spendHeader+" is unreadable, so the estimate is charged", err)
		report = b.restOfEstimates()
	}
	for _, item := range report {
		if err := apikey.Spend(ctx, item.meter, item.amount); err != nil {
			b.meters.log(ctx, fmt.Sprintf("proxy: %d units of %s are not charged", item.amount, item.meter), err)
		}
	}
	b.spent = report
}

// restOfEstimates returns what an earlier report has left of each estimate.
func (b *reportingBody) restOfEstimates() (rest []units) {
	for meter, left := range b.meters.estimates {
		for _, item := range b.spent {
			if item.meter == meter {
				left = max(0, left-item.amount)
			}
		}
		rest = append(rest, units{meter, left})
	}
	return rest
}

// parse reads a whole report, or none of it.
func (m *routeMeters) parse(list string) (report []units, err error) {
	for item := range strings.SplitSeq(list, ",") {
		item = strings.TrimSpace(item)
		if item == "" { // which HTTP allows in a list
			continue
		}
		equals := strings.LastIndexByte(item, '=')
		amount, err := strconv.ParseUint(strings.TrimSpace(item[equals+1:]), 10, 63)
		if equals < 0 || err != nil || int64(amount) > billing.MaxAmount {
			return nil, fmt.Errorf(`%s is not a meter, "=" and a whole number from 0 to 10^15`, text.Quote(item))
		}
		meter := strings.TrimSpace(item[:equals])
		if _, ok := m.estimates[meter]; !ok {
			return nil, fmt.Errorf("%s is not a meter of the route", text.Quote(meter))
		}
		report = append(report, units{meter, int64(amount)})
	}
	if len(report) == 0 {
		return nil, errors.New("it is empty")
	}
	return report, nil
}

func (m *routeMeters) log(ctx context.Context, message string, err error) {
	id, _ := apikey.IdentityFromContext(ctx)
	m.logger.Error(message, "route", m.pattern, "key", id.KeyID, "error", err)
}
