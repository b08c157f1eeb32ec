package tests

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/internal/testserver"
)

// alertInbox keeps every alert that its handler is given.
type alertInbox struct {
	answer func(context.Context) error // nil accepts

	mu     sync.Mutex
	alerts []apikey.Alert
}

// receives is a setting.
func (in *alertInbox) receives(c *apikey.Config) {
	c.Alerts.Handler = func(ctx context.Context, alert apikey.Alert) error {
		in.mu.Lock()
		in.alerts = append(in.alerts, alert)
		in.mu.Unlock()
		if in.answer == nil {
			return nil
		}
		return in.answer(ctx)
	}
}

// take has the nodes deliver what is due, and empties the inbox.
func (in *alertInbox) take(nodes ...*node) (alerts []apikey.Alert) {
	for _, n := range nodes {
		check(n.tb, n.Flush(n.tb.Context()))
	}
	for _, n := range nodes {
		check(n.tb, n.Maintain(n.tb.Context()))
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	alerts, in.alerts = in.alerts, nil
	return alerts
}

// withOwnRedisCache gives a node its own client of a server.
func withOwnRedisCache(tb testing.TB, server *testserver.Redis) setting {
	client := redis.NewClient(&redis.Options{Addr: server.Addr()})
	tb.Cleanup(func() { check(tb, client.Close()) })
	return withCache(rediscache.New(client, rediscache.WithDeadline(30*time.Second)))
}

func expiringIn(d time.Duration) func(*apikey.CreateRequest) {
	return func(req *apikey.CreateRequest) { req.ExpiresAt = noon.Add(d) }
}

func TestThreeNodesRaiseOneAlertForEachOccurrence(t *testing.T) {
	t.Parallel()
	var inbox alertInbox
	dsn, server := migratedDatabase(t), testserver.NewRedis(t, testserver.RedisOptions{})
	first := newNode(t, withStore(openPostgres(t, dsn)), withOwnRedisCache(t, server), withLimits(apikey.Limits{PerDay: 100}), inbox.receives)
	another := func() *node { return first.peer(withStore(openPostgres(t, dsn)), withOwnRedisCache(t, server)) }
	nodes, key := []*node{first, another(), another()}, first.key(expiringIn(8*24*time.Hour))
	together := func(requests int) {
		var all sync.WaitGroup
		for _, n := range nodes {
			all.Go(func() {
				for range requests {
					n.get(key.Secret)
				}
				if err := errors.Join(n.Flush(t.Context()), n.Maintain(t.Context())); err != nil {
					t.Error(err)
				}
			})
		}
		all.Wait()
	}

	together(26)
	equal(t, "alerts at 78%", len(inbox.take(nodes...)), 0)
	together(6)
	equal(t, "threshold", soleItem(t, inbox.take(nodes...)).Threshold, 0.8)
	together(10)
	full := soleItem(t, inbox.take(nodes...))
	equal(t, "alert", fmt.Sprint(full.Kind, " ", full.KeyID, " ", full.Message), "quota.threshold "+key.ID+` The key has used 100% of its "day" limit of 100.`)

	first.Clock.Advance(24 * time.Hour)
	together(0)
	expiry := soleItem(t, inbox.take(nodes...))
	equal(t, "kind", expiry.Kind, apikey.AlertExpiring)
	equal(t, "ExpiresAt", expiry.ExpiresAt, key.ExpiresAt)

	first.Clock.Advance(6 * 24 * time.Hour)
	equal(t, "alerts from a node that has just started", len(inbox.take(first, another())), 0)
}

func TestQuotaAlertSettings(t *testing.T) {
	t.Parallel()
	for want, change := range map[string]setting{
		"8:0.8 10:1 ":   func(*apikey.Config) {},
		"3:0.25 7:0.7 ": func(c *apikey.Config) { c.Alerts.QuotaThresholds = []float64{0.7, 0.25} },
		"":              func(c *apikey.Config) { c.Disable.UsageAlerts = true },
	} {
		var inbox alertInbox
		n := newNode(t, withLimits(apikey.Limits{PerHour: 10}), inbox.receives, change)
		key := n.key()
		for range 2 { // Each window has its own alerts.
			var got string
			for used := 1; used <= 12; used++ {
				n.get(key.Secret)
				for _, alert := range inbox.take(n) {
					got += fmt.Sprintf("%d:%v ", used, alert.Threshold)
				}
			}
			equal(t, "alerts", got, want)
			n.Clock.Advance(time.Hour)
		}
	}
}

func TestPrepaidCreditAlertsOnceUntilItIsToppedUp(t *testing.T) {
	t.Parallel()
	var inbox alertInbox
	n := newNode(t, withLimits(apikey.Limits{Total: 1}), inbox.receives)
	key := n.key()
	n.get(key.Secret).want(t, "")
	soleItem(t, inbox.take(n))

	n.Clock.Advance(500 * 24 * time.Hour)
	check(t, n.Maintain(t.Context()))
	n = n.restart()
	n.get(key.Secret).want(t, apikey.ReasonRateLimited)
	equal(t, "alerts", len(inbox.take(n)), 0)

	must(n.UpdateKey(t.Context(), key.ID, apikey.UpdateRequest{Overrides: &apikey.Overrides{Total: new(int64(2))}}))
	n.get(key.Secret).want(t, "")
	equal(t, "limit", soleItem(t, inbox.take(n)).Quota.Limit, 2)
}

func TestSharedAllowanceAlertsOnceForAllItsKeys(t *testing.T) {
	t.Parallel()
	var inbox alertInbox
	n := newNode(t, withLimits(apikey.Limits{PerHour: 1}), inbox.receives, func(c *apikey.Config) { c.Tiers[0].Shared = true })
	n.get(n.key().Secret).want(t, "")
	n.get(n.key().Secret).want(t, apikey.ReasonRateLimited)
	equal(t, "user", soleItem(t, inbox.take(n)).UserID, "user-1")
}

func TestExpiryWarning(t *testing.T) {
	t.Parallel()
	var inbox alertInbox
	n := newNode(t, inbox.receives, func(c *apikey.Config) { c.Alerts.ExpiryWarning = time.Hour })
	key := n.key(expiringIn(2 * time.Hour))
	n.key()
	n.key(expiringIn(time.Hour + time.Minute))
	check(t, n.RevokeKey(t.Context(), n.key(expiringIn(2*time.Hour)).ID, ""))
	equal(t, "alerts", len(inbox.take(n)), 0)

	n.Clock.Advance(90 * time.Minute)
	equal(t, "key", soleItem(t, inbox.take(n)).KeyID, key.ID)

	must(n.UpdateKey(t.Context(), key.ID, apikey.UpdateRequest{ExpiresAt: new(noon.Add(3 * time.Hour))}))
	n.Clock.Advance(time.Hour)
	equal(t, "the extended expiry", soleItem(t, inbox.take(n)).ExpiresAt, noon.Add(3*time.Hour))
}

func TestFailedAlertIsRetriedUnderOneID(t *testing.T) {
	t.Parallel()
	for name, answer := range map[string]func(context.Context) error{
		"error": func(context.Context) error { return errors.New("the pager is down") },
		"panic": func(context.Context) error { panic("a bug") },
	} {
		t.Run(name, func(t *testing.T) {
			broken := alertInbox{answer: answer}
			n := newNode(t, broken.receives)
			must(n.ReportLeak(t.Context(), n.key().Secret, ""))
			id := soleItem(t, broken.take(n)).ID
			for _, seconds := range []int{5, 10, 20, 40, 80, 160, 320, 640, 1280, 2560, 3600, 3600} {
				n.Clock.Advance(time.Duration(seconds-1) * time.Second)
				equal(t, "attempts before their time", len(broken.take(n)), 0)
				n.Clock.Advance(time.Second)
				equal(t, "ID", soleItem(t, broken.take(n)).ID, id)
			}

			var mended alertInbox
			n = n.restart(mended.receives)
			n.Clock.Advance(time.Hour)
			equal(t, "ID after a restart", soleItem(t, mended.take(n)).ID, id)
			n.Clock.Advance(time.Hour)
			equal(t, "attempts after delivery", len(mended.take(n)), 0)
		})
	}
}

func TestAlertsSurviveARestart(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store setting) {
		n := newNode(t, store) // has no Handler
		must(n.ReportLeak(t.Context(), n.key().Secret, ""))

		entered := make(chan struct{})
		stuck := alertInbox{answer: func(ctx context.Context) error {
			close(entered)
			<-ctx.Done()
			return ctx.Err()
		}}
		n = n.restart(stuck.receives)
		<-entered

		var inbox alertInbox
		n = n.restart(inbox.receives)
		equal(t, "ID", soleItem(t, inbox.take(n)).ID, soleItem(t, stuck.take()).ID)
	})
}

func TestBacklogOfAlertsSparesAReceiverThatIsDown(t *testing.T) {
	t.Parallel()
	const backlog = 30
	n := newNode(t)
	for range backlog {
		must(n.ReportLeak(t.Context(), n.key().Secret, ""))
	}
	down := alertInbox{answer: func(context.Context) error { return errDown }}
	n = n.restart(down.receives)
	if tried := len(down.take(n)); tried == 0 || tried >= backlog {
		t.Errorf("%d of %d alerts were tried, want a few", tried, backlog)
	}

	var inbox alertInbox
	n = n.restart(inbox.receives)
	n.Clock.Advance(time.Hour)
	equal(t, "alerts delivered", len(inbox.take(n)), backlog)
}
