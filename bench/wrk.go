package main

import (
	"errors"
	"fmt"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

// wrkScript sends the keys in turn, and ends with a line of figures.
const wrkScript = `
local requests, turn = {}, 0
function init(args)
  for key in io.lines(args[1]) do
    requests[#requests + 1] = wrk.format("GET", "/search", { Host = "bench", Authorization = "Bearer " .. key })
  end
end
function request()
  turn = turn % #requests + 1
  return requests[turn]
end
function done(summary, latency)
  local e = summary.errors
  print(string.format("figures %d %d %d %d", summary.requests, e.status + e.connect + e.read + e.write + e.timeout,
    latency:percentile(50), latency:percentile(99)))
end
`

// overHTTP measures real requests over loopback. The client shares the cores.
func overHTTP(l *lab) error {
	secrets := newSecrets(*manyKeys)
	run, err := l.wrk(secrets)
	for _, b := range []backEnd{embedded, fleet} {
		if err == nil {
			title := fmt.Sprintf("%s, HTTP with wrk, keys: %d, connections: %d", b, len(secrets), callers)
			enter := func() ([]contender, error) { return l.contenders(load{backEnd: b}, secrets) }
			err = l.race(title, secrets, enter, run)
		}
	}
	return err
}

// wrk returns a function that runs one round with these secrets.
func (l *lab) wrk(secrets []string) (func(contender) (round, error), error) {
	script, keys := filepath.Join(l.dir, "keys.lua"), filepath.Join(l.dir, "keys.txt")
	err := errors.Join(os.WriteFile(script, []byte(wrkScript), 0o600), os.WriteFile(keys, []byte(strings.Join(secrets, "\n")), 0o600))
	return func(c contender) (round, error) {
		if c.command == nil {
			server := httptest.NewServer(c.handler)
			stop := func() error {
				server.Close()
				if c.settle == nil {
					return nil
				}
				return c.settle()
			}
			return runWrk(server.URL, stop, script, keys)
		}
		url, stop, err := startWarm(c.command, secrets)
		if err != nil {
			return round{}, err
		}
		r, err := runWrk(url, stop, script, keys)
		r.admitted += int64(len(secrets)) // which warmed it, and are not in the rate
		return r, err
	}, err
}

// runWrk times a round together with the stop of its server.
func runWrk(url string, stop func() error, script, keys string) (round, error) {
	began := time.Now()
	seconds := fmt.Sprint(max(1, int(span.Seconds())))
	out, err := exec.CommandContext(ctx, "wrk", "-t1", "-c", fmt.Sprint(callers), "-d", seconds, "-s", script, url, "--", keys).CombinedOutput()
	if err := errors.Join(err, stop()); err != nil {
		return round{}, fmt.Errorf("%w\n%s", err, out)
	}
	r := round{unseen: callers}
	var failures, p50, p99 int64
	_, figures, _ := strings.Cut(string(out), "figures ")
	if _, err := fmt.Sscan(figures, &r.admitted, &failures, &p50, &p99); err != nil || failures > 0 {
		return round{}, fmt.Errorf("wrk saw failures or gave no figures:\n%s", out)
	}
	r.rate = float64(r.admitted) / time.Since(began).Seconds()
	r.p50 = time.Duration(p50) * time.Microsecond
	r.p99 = time.Duration(p99) * time.Microsecond
	return r, nil
}
