package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/apikey/apikey"
)

// figure is one number of [apikey.Health].
type figure struct {
	desc  *prometheus.Desc
	kind  prometheus.ValueType
	value float64
}

func gauge[N int | int64 | float64](name, help string, value N) figure {
	return figure{prometheus.NewDesc("apikey_"+name, help, nil, nil), prometheus.GaugeValue, float64(value)}
}

func counter(name, help string, value int64) figure {
	return figure{prometheus.NewDesc("apikey_"+name, help, nil, nil), prometheus.CounterValue, float64(value)}
}

func figures(h apikey.Health) []figure {
	var unwrittenUnits float64
	for _, units := range h.UnwrittenUnits {
		unwrittenUnits += float64(units)
	}
	return []figure{
		gauge("requests_in_flight", "Requests that have begun and not ended.", h.InFlight),
		gauge("key_table_keys", "Keys in memory.", h.KeysInMemory),
		gauge("change_feed_age_seconds", "Time since this node last learnt of all changes to keys.", h.FeedAge.Seconds()),
		gauge("usage_unwritten_requests", "Allowed requests that wait in memory for a flush.", h.UnwrittenRequests),
		gauge("usage_unwritten_refusals", "Refusals that wait in memory for a flush.", h.UnwrittenRefusals),
		gauge("usage_unwritten_units", "Billable units of all meters that wait in memory for a flush.", unwrittenUnits),
		counter("usage_shed_log_records_total", "Requests counted, but left out of the request log.", h.ShedLogRecords),
		counter("usage_shed_details_total", "Requests counted without their endpoint or address.", h.ShedDetail),
		counter("store_faults_total", "Calls to the store that failed.", h.StoreFaults),
		counter("cache_faults_total", "Calls to the cache's server that failed.", h.CacheFaults),
		counter("cache_fallbacks_total", "Decisions made without the cache's server.", h.Fallbacks),
		counter("alerts_delivered_total", "Alerts that the handler accepted.", h.AlertsDelivered),
		counter("alert_failures_total", "Attempts to deliver an alert that failed.", h.AlertFailures),
		counter("alerts_given_up_total", "Alerts that were given up, and wait for an operator.", h.AlertsGivenUp),
		counter("account_changes_total", "Accounts opened, changed, closed or deleted.", h.AccountChanges),
		counter("credit_entries_total", "Times that credit was added or taken back.", h.CreditEntries),
		counter("final_statements_total", "Statements made final.", h.FinalStatements),
	}
}

var degraded = prometheus.NewDesc("apikey_degraded", "1 while a part of this node does not work, and 0 otherwise.", []string{"part"}, nil)

func describeHealth(ch chan<- *prometheus.Desc) {
	for _, f := range figures(apikey.Health{}) {
		ch <- f.desc
	}
	ch <- degraded
}

func collectHealth(ch chan<- prometheus.Metric, h apikey.Health) {
	for _, f := range figures(h) {
		ch <- prometheus.MustNewConstMetric(f.desc, f.kind, f.value)
	}
	parts := map[apikey.Part]float64{apikey.PartStore: 0, apikey.PartUsage: 0, apikey.PartCache: 0, apikey.PartUpkeep: 0, apikey.PartService: 0}
	for _, d := range h.Degraded {
		parts[d.Part] = 1
	}
	for part, value := range parts {
		ch <- prometheus.MustNewConstMetric(degraded, prometheus.GaugeValue, value, string(part))
	}
}
