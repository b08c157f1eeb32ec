//go:build unix

package faultrun

import (
	"context"
	"database/sql"
	"errors"
	"math/rand/v2"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
)

// A round is the faults that happen together. A node does not start or stop cleanly
// without PostgreSQL, so those are never paired.
var (
	postgresRounds = [][]faultKind{{postgresKilled}, {postgresStalled}, {reportsSlow}}
	nodeRounds     = [][]faultKind{{nodeStopped}, {nodeKilled}, {nodeFrozen}}
	redisRounds    = [][]faultKind{
		{cacheKilled}, {cacheStalled},
		{cacheKilled, postgresKilled}, {cacheStalled, postgresStalled}, {cacheKilled, nodeKilled}, {cacheStalled, nodeStopped},
	}
)

// withoutRedis gives what a fault of PostgreSQL does to a cache that it keeps.
var withoutRedis = map[faultKind]faultKind{postgresKilled: cacheKilled, postgresStalled: cacheStalled}

func (r *run) breakThings(rounds [][]faultKind, random *rand.Rand) {
	between := func(least, most time.Duration) time.Duration {
		return least + time.Duration(random.Int64N(int64(most-least)))
	}
	if *duration == 0 {
		for _, i := range random.Perm(len(rounds)) {
			if single := len(rounds[i]) == 1; single {
				r.inflict(rounds[i], random.IntN(nodeCount), 1500*time.Millisecond)
				time.Sleep(1500 * time.Millisecond)
			}
		}
	}
	for r.now() < *duration {
		r.inflict(rounds[random.IntN(len(rounds))], random.IntN(nodeCount), between(200*time.Millisecond, 6*time.Second))
		time.Sleep(between(3*time.Second, 12*time.Second))
	}
}

func (r *run) inflict(kinds []faultKind, node int, length time.Duration) {
	victim, from := r.nodes[node].Load(), r.now()
	signal := func(sig syscall.Signal) func() error { return func() error { return victim.cmd.Process.Signal(sig) } }
	end := func(sig syscall.Signal) func() error { return func() error { victim.end(r.t, sig); return nil } }
	replace := func() error { r.nodes[node].Store(startProcess(r.t, r.cfg)); return nil }
	reports := &slowReports{run: r}
	steps := map[faultKind][2]func() error{
		postgresKilled: {r.postgres.Kill, r.postgres.Restart}, postgresStalled: {r.postgres.Pause, r.postgres.Resume},
		nodeStopped: {end(syscall.SIGTERM), replace}, nodeKilled: {end(syscall.SIGKILL), replace},
		nodeFrozen:  {signal(syscall.SIGSTOP), signal(syscall.SIGCONT)},
		reportsSlow: {reports.begin, reports.end},
	}
	if r.redis != nil {
		steps[cacheKilled] = [2]func() error{r.redis.Kill, r.redis.Restart}
		steps[cacheStalled] = [2]func() error{r.redis.Pause, r.redis.Resume}
	}
	for step, wait := range []time.Duration{length, 0} {
		for _, kind := range kinds {
			if err := steps[kind][step](); err != nil {
				r.t.Errorf("%s: %v", kind, err)
			}
		}
		time.Sleep(wait)
	}
	for _, kind := range kinds {
		r.history.faults = append(r.history.faults, fault{kind, from, r.now(), victim})
		if also, ok := withoutRedis[kind]; ok && r.redis == nil {
			r.history.faults = append(r.history.faults, fault{also, from, r.now(), victim})
		}
	}
}

// reportsPerNode is more than a node's pool has connections.
const reportsPerNode = 40

// slowReports asks every node for reports that cannot finish. The judge excuses
// nothing for it.
type slowReports struct {
	*run
	db      *sql.DB
	lock    *sql.Tx
	reports errgroup.Group
}

// begin returns once secrets have been ended while the reports wait.
func (s *slowReports) begin() (err error) {
	s.db, err = sql.Open("postgres", s.cfg.DSN)
	check(s.t, err)
	s.lock, err = s.db.BeginTx(context.Background(), nil)
	check(s.t, err)
	// The request log reads this table, and neither a request nor a flush needs it.
	_, err = s.lock.ExecContext(s.t.Context(), "LOCK TABLE apikey_key_journal")
	check(s.t, err)

	var key *credential
	s.await("a key exists", func() bool {
		key = s.inUse[0].Load()
		return key != nil
	})
	for i := range reportsPerNode * nodeCount {
		s.reports.Go(func() error { return s.nodes[i%nodeCount].Load().manage("/report", key.keyID, nil) })
	}
	s.await("reports wait", func() bool { return s.count("SELECT count(*) FROM pg_locks WHERE NOT granted") > 2*nodeCount })
	before := s.secretsEnded.Load()
	s.await("secrets are ended behind the reports", func() bool { return s.secretsEnded.Load() >= before+2 })
	return nil
}

func (s *slowReports) end() error {
	return errors.Join(s.lock.Rollback(), s.db.Close(), s.reports.Wait())
}

// count asks PostgreSQL for one number.
func (r *run) count(query string) (n int) {
	db, err := sql.Open("postgres", r.cfg.DSN)
	check(r.t, err)
	check(r.t, errors.Join(db.QueryRowContext(r.t.Context(), query).Scan(&n), db.Close()))
	return n
}
