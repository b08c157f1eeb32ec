package stripebilling_test

import (
	"context"
	"fmt"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/apikey/apikey/internal/fakestripe"
	"github.com/apikey/apikey/internal/testserver"
)

func TestTheJobMakesUpForEventsThatNeverCame(t *testing.T) {
	t.Parallel()
	for name, off := range map[string]time.Duration{"that it can list": 3 * time.Minute, "that are too old to list": 40 * day} {
		w := newWorld(t, func(w *world) { w.pageSize = 2 })
		for i := range 3 {
			w.stripe.Pay(w.checkout(fmt.Sprint(i), "price_yearly"))
			w.stripe.Pay(w.checkout(fmt.Sprint(i), "price_scans"))
		}
		w.stripe.DropEvents()
		w.wait(off)
		w.run()
		w.run() // the second page of customers
		for i := range 3 {
			account := w.account(fmt.Sprint(i))
			equal(t, "tier after events "+name, account.Tier, "pro")
			equal(t, "credit after events "+name, account.Credit["scans"], 1000)
		}
	}
}

func TestAFirstRunWithAClockAheadDoesNoLastingHarm(t *testing.T) {
	t.Parallel()
	w := newIdleWorld(t)
	w.clock.Advance(365 * day)
	w.run()
	w.clock.Advance(-365 * day)
	w.run()
	w.owing("ann")
	w.pass(month + time.Hour)
	w.wantPaid("ann", 400)
}

func TestARunCostsWhatHasChangedAndIsPaced(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		// Every customer is listed, and one in so many is ours and takes further requests.
		customers := testserver.Size(300, 100_000)
		oneIn := testserver.Size(10, 500)
		w := newIdleWorld(t, func(w *world) { w.cfg.RequestsPerSecond = 0 })
		for i := range customers {
			if i%oneIn == 0 {
				w.stripe.Subscribe(w.stripe.AddCustomer(map[string]string{"apikey_user": fmt.Sprint(i)}), "price_pro", 0)
			} else {
				w.stripe.AddCustomer(nil)
			}
		}
		w.wait(time.Hour)

		bySecond := map[int64]int{}
		w.fault = func(*http.Request) fakestripe.Fault {
			second := time.Now().Unix()
			bySecond[second]++
			if bySecond[second] > 20 {
				t.Errorf("%d requests in a second", bySecond[second])
			}
			return fakestripe.None
		}
		for range customers / 100 {
			w.run()
		}
		for i := 0; i < customers; i += oneIn {
			equal(t, "tier", w.account(fmt.Sprint(i)).Tier, "pro")
		}

		w.restart()
		w.fault = nil
		w.wait(time.Hour)
		w.requests.Store(0)
		w.run()
		equal(t, "requests with nothing to do", w.requests.Load(), 1)

		w.stripe.Cancel(w.subscription("0").ID, fakestripe.Now)
		w.wait(time.Hour)
		w.requests.Store(0)
		w.run()
		equal(t, "requests with one change", w.requests.Load(), 5)
	})
}

func TestARequestThatGets429IsRepeated(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		w.fault = func(*http.Request) fakestripe.Fault {
			if w.requests.Load()%3 > 0 {
				return fakestripe.RateLimit
			}
			return fakestripe.None
		}
		w.owing("ann")
		w.pass(month + time.Hour)
		w.wantPaid("ann", 400)

		w.fault = func(*http.Request) fakestripe.Fault { return fakestripe.RateLimit }
		w.requests.Store(0)
		contains(t, fmt.Sprint(w.billing.RunOnce(t.Context())), "429")
		equal(t, "attempts", w.requests.Load(), 5)
	})
}

func TestRunWorksEachMinuteUntilItsContextEnds(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		w.fault = func(*http.Request) fakestripe.Fault { return fakestripe.Failure }
		w.requests.Store(0)
		ctx, cancel := context.WithTimeout(t.Context(), 150*time.Second)
		defer cancel()
		w.billing.Run(ctx)
		equal(t, "runs", w.requests.Load(), 3)
		contains(t, w.log.tail(), "the job failed")
	})
}
