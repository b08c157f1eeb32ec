package main

import (
	"database/sql"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"
)

// reading is what the three processes have used so far.
type reading struct {
	node, redis, postgres time.Duration // of processor time
	wal, size             int64         // bytes of PostgreSQL's log, and of the database
}

func (r reading) minus(earlier reading) reading {
	return reading{
		node:     r.node - earlier.node,
		redis:    r.redis - earlier.redis,
		postgres: r.postgres - earlier.postgres,
		wal:      r.wal - earlier.wal,
		size:     r.size - earlier.size,
	}
}

// gauges takes readings of the lab's servers. It needs Linux's /proc.
type gauges struct {
	db                    *sql.DB
	redisPID, postgresPID int
}

func (l *lab) newGauges(db database) (*gauges, error) {
	pool, err := sql.Open("postgres", db.source)
	if err != nil {
		return nil, err
	}
	l.later(pool.Close)
	g := &gauges{db: pool}
	err = pool.QueryRowContext(ctx, `SELECT split_part(pg_read_file('postmaster.pid'), E'\n', 1)`).Scan(&g.postgresPID)
	if err != nil {
		return nil, err
	}
	info := l.redisClient().InfoMap(ctx, "server")
	g.redisPID, err = strconv.Atoi(info.Item("Server", "process_id"))
	return g, errors.Join(info.Err(), err)
}

func (g *gauges) read() (reading, error) {
	var r reading
	err := g.db.QueryRowContext(ctx, "SELECT (pg_current_wal_insert_lsn() - '0/0')::bigint, pg_database_size(current_database())").Scan(&r.wal, &r.size)
	if err != nil {
		return r, err
	}
	node, nodeErr := processorTime(os.Getpid())
	redis, redisErr := processorTime(g.redisPID)
	postgres, postgresErr := familyTime(g.postgresPID)
	r.node = node.own
	r.redis = redis.own
	r.postgres = postgres
	return r, errors.Join(nodeErr, redisErr, postgresErr)
}

// familyTime sums the processor time of a process and its children, dead or alive.
func familyTime(pid int) (time.Duration, error) {
	parent, err := processorTime(pid)
	if err != nil {
		return 0, err
	}
	sum := parent.own + parent.reaped
	processes, err := os.ReadDir("/proc")
	for _, process := range processes {
		other, notNumber := strconv.Atoi(process.Name())
		if notNumber != nil {
			continue
		}
		if child, gone := processorTime(other); gone == nil && child.parent == pid {
			sum += child.own
		}
	}
	return sum, err
}

type processTimes struct {
	parent      int
	own, reaped time.Duration // reaped is that of the children that have ended
}

// processorTime reads /proc/PID/stat, whose fields proc(5) numbers from 1.
func processorTime(pid int) (processTimes, error) {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		return processTimes{}, err
	}
	// The second field is a name in parentheses, which may hold spaces.
	fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
	field := func(number int) int {
		n, _ := strconv.Atoi(fields[number-3]) // The kernel wrote a number.
		return n
	}
	const tick = 10 * time.Millisecond // USER_HZ
	return processTimes{
		parent: field(4),
		own:    time.Duration(field(14)+field(15)) * tick,
		reaped: time.Duration(field(16)+field(17)) * tick,
	}, nil
}
