package tests

import (
	"errors"
	"math"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/apikey/apikey"
)

func withSecurity(edit func(*apikey.SecurityConfig)) setting {
	return func(c *apikey.Config) { edit(&c.Security) }
}

// signs returns one indicator of each kind, all of one severity.
func signs(severity float64, kinds ...apikey.IndicatorKind) (all []apikey.Indicator) {
	for _, kind := range kinds {
		all = append(all, apikey.Indicator{Kind: kind, Severity: severity})
	}
	return all
}

var allSigns = []apikey.IndicatorKind{apikey.UnusualLocation, apikey.HighFrequency, apikey.FailedRequests, apikey.IPReputation}

func TestDetectCompromiseScoresAndActs(t *testing.T) {
	t.Parallel()
	const place, rate, failures, reputation = apikey.UnusualLocation, apikey.HighFrequency, apikey.FailedRequests, apikey.IPReputation
	const none, reported, compromised = apikey.ActionNone, apikey.ActionReported, apikey.ActionCompromised
	for name, tt := range map[string]struct {
		config     apikey.SecurityConfig
		indicators []apikey.Indicator
		score      float64
		action     apikey.Action
	}{
		"nothing":                   {score: 0, action: none},
		"frequency":                 {indicators: signs(1, rate), score: 0.2, action: none},
		"location":                  {indicators: signs(1, place), score: 0.3, action: reported},
		"the application's own":     {indicators: signs(1, "paste_site", "odd_agent"), score: 0.2, action: none},
		"a kind counts once":        {indicators: append(signs(0.2, place), signs(0.9, place, place, place)...), score: 0.27, action: reported},
		"exactly the threshold":     {indicators: signs(1, rate, failures, reputation), score: 0.7, action: compromised},
		"just below it":             {indicators: signs(0.699, allSigns...), score: 0.699, action: reported},
		"never above 1":             {indicators: signs(1, place, rate, failures, reputation, "more"), score: 1, action: compromised},
		"a higher RiskThreshold":    {apikey.SecurityConfig{RiskThreshold: 0.9}, signs(0.8, allSigns...), 0.8, reported},
		"one below the alert score": {apikey.SecurityConfig{RiskThreshold: 0.2}, signs(1, rate), 0.2, compromised},
		"a higher AlertScore":       {apikey.SecurityConfig{AlertScore: 0.5}, signs(1, place), 0.3, none},
		"AlertOnly spares no key":   {apikey.SecurityConfig{AlertOnly: true}, signs(1, allSigns...), 1, compromised},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNode(t, func(c *apikey.Config) { c.Security = tt.config })
			key := n.key()
			n.get(key.Secret).want(t, "")
			verdict := must(n.DetectCompromise(t.Context(), key.ID, tt.indicators))
			equal(t, "verdict", *verdict, apikey.Assessment{KeyID: key.ID, Score: tt.score, Action: tt.action})
			n.get(key.Secret).want(t, map[apikey.Action]apikey.Reason{compromised: apikey.ReasonKeyCompromised}[tt.action])
		})
	}
}

func TestDetectCompromiseRefusesBadIndicators(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	key := n.key()
	detect := func(indicators []apikey.Indicator) error {
		return errOf(n.DetectCompromise(t.Context(), key.ID, indicators))
	}
	for _, severity := range []float64{-0.01, 1.01, math.NaN(), math.Inf(1)} {
		wantFields(t, detect(append(signs(1, allSigns...), signs(severity, "other")...)), "Indicators[4].Severity")
	}
	wantFields(t, detect(signs(1, "", "two words", apikey.IndicatorKind(key.Secret))), "Indicators[0].Kind", "Indicators[1].Kind", "Indicators[2].Kind")
	wantFields(t, detect(slices.Repeat(signs(1, "many"), 101)), "Indicators")
	n.get(key.Secret).want(t, "")

	for _, severity := range []float64{0, 1} {
		_, err := n.DetectCompromise(t.Context(), "key_"+strings.Repeat("a", 26), signs(severity, allSigns...))
		equal(t, "error for an unknown key", err, apikey.ErrNotFound)
	}
}

func TestCompromiseHappensOnceAndLastsUntilRegenerated(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store setting) {
		var inbox alertInbox
		n := newNode(t, store, inbox.receives)
		other, key, ctx := n.peer(), n.key(), apikey.WithActor(t.Context(), "fraud-team")
		other.get(key.Secret).want(t, "")

		indicators := signs(1, allSigns...)
		indicators[0].Detail = "seen in two countries"
		var racers sync.WaitGroup
		for _, racer := range []*node{n, other, n, other} {
			racers.Go(func() {
				if _, err := racer.DetectCompromise(ctx, key.ID, indicators); err != nil {
					t.Error(err)
				}
			})
		}
		racers.Wait()
		for _, each := range []*node{n, other} {
			eventually(t, "a node refuses the key", func() bool { return each.get(key.Secret).problem.Reason == string(apikey.ReasonKeyCompromised) })
		}
		equal(t, "CompromisedAt", must(n.GetKey(ctx, key.ID)).CompromisedAt, noon)

		entry := soleItem(t, n.audited(apikey.AuditCompromised))
		equal(t, "actor", entry.Actor, "fraud-team")
		equal(t, "evidence", entry.Indicators[0], indicators[0])
		alert := soleItem(t, inbox.take(n, other))
		equal(t, "alert", [3]string{string(alert.Kind), alert.KeyID, alert.KeyName}, [3]string{"key.compromised", key.ID, key.Name})

		equal(t, "what stops a resume", wantError[*apikey.StateError](t, n.ResumeKey(ctx, key.ID)).Status, apikey.StatusCompromised)
		fresh := must(n.RegenerateKey(ctx, key.ID, apikey.RegenerateRequest{Grace: time.Hour}))
		n.get(fresh.Secret).want(t, "")
		n.get(key.Secret).want(t, apikey.ReasonUnknownKey)

		check(t, n.RevokeKey(ctx, key.ID, ""))
		equal(t, "action on a revoked key", must(n.DetectCompromise(ctx, key.ID, indicators)).Action, apikey.ActionNone)
	})
}

func TestSuspicionIsReportedOnceADay(t *testing.T) {
	t.Parallel()
	var inbox alertInbox
	n := newNode(t, inbox.receives)
	other, key, ctx := n.peer(), n.key(), apikey.WithActor(t.Context(), "fraud-team")
	for range 2 {
		for _, each := range []*node{n, n, other} {
			must(each.DetectCompromise(ctx, key.ID, signs(1, apikey.UnusualLocation)))
		}
		entry := soleItem(t, must(n.AuditLog(ctx, apikey.AuditQuery{Kinds: []apikey.AuditKind{apikey.AuditSuspicious}, From: n.Now()})).Items)
		equal(t, "actor", entry.Actor, "fraud-team")
		equal(t, "alert", soleItem(t, inbox.take(n, other)).Kind, apikey.AlertSuspicious)
		n.Clock.Advance(24 * time.Hour)
	}
}

func TestReportLeak(t *testing.T) {
	t.Parallel()
	var inbox alertInbox
	n := newNode(t, inbox.receives)
	key, bystander, ctx := n.key(), n.key(), t.Context()
	n.get(key.Secret).want(t, "")

	verdict := must(n.ReportLeak(ctx, key.Secret+"\n", "https://example.com/paste?key="+key.Secret))
	equal(t, "verdict", *verdict, apikey.Assessment{KeyID: key.ID, Score: 1, Action: apikey.ActionCompromised})
	n.get(key.Secret).want(t, apikey.ReasonKeyCompromised)
	n.get(bystander.Secret).want(t, "")
	equal(t, "reason", must(n.GetKey(ctx, key.ID)).StatusReason, "the secret was leaked: https://example.com/paste?key=[redacted]")

	equal(t, "a second report", must(n.ReportLeak(ctx, key.Secret, "")).Action, apikey.ActionNone)
	soleItem(t, n.audited(apikey.AuditCompromised))
	soleItem(t, inbox.take(n))

	fresh := must(n.RegenerateKey(ctx, key.ID, apikey.RegenerateRequest{}))
	for _, harmless := range []string{key.Secret, madeUpKey(), "", key.ID, key.Hint, strings.Repeat("x", 1<<20)} {
		equal(t, "error", errOf(n.ReportLeak(ctx, harmless, "")), apikey.ErrNotFound)
	}
	n.get(fresh.Secret).want(t, "")
}

func TestLeakOfAReplacedSecretCountsOnlyDuringItsGrace(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	during, after, ctx := n.key(), n.key(), t.Context()
	for _, key := range []*apikey.IssuedKey{during, after} {
		must(n.RegenerateKey(ctx, key.ID, apikey.RegenerateRequest{Grace: time.Hour}))
	}
	equal(t, "action", must(n.ReportLeak(ctx, during.Secret, "")).Action, apikey.ActionCompromised)
	n.Clock.Advance(time.Hour)
	equal(t, "error", errOf(n.ReportLeak(ctx, after.Secret, "")), apikey.ErrNotFound)
}

func TestLeakReportedDuringAnOutageIsNotCalledUnknown(t *testing.T) {
	t.Parallel()
	db := watch(t)
	n := newNode(t, withStore(db))
	key := n.key()
	db.down.Store(true)
	if _, err := n.ReportLeak(t.Context(), key.Secret, ""); !errors.Is(err, errDown) {
		t.Errorf("error = %v, want the store's", err)
	}
	db.down.Store(false)
}
