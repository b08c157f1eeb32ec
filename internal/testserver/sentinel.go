package testserver

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// MasterName is the name by which a [Sentinel] knows its primary.
const MasterName = "primary"

// Sentinel is a primary and a replica under one sentinel, which promotes the
// replica when asked to, or when the primary has been silent for two seconds.
type Sentinel struct {
	// Primary and Replica are named for the roles that they had at the start
	// or after the last call of Failover.
	Primary, Replica *Redis

	// Monitor is the sentinel itself.
	Monitor *Redis
}

// StartSentinel starts the three servers and waits until a failover could work.
func StartSentinel() (*Sentinel, error) {
	s := new(Sentinel)
	if err := s.start(); err != nil {
		return nil, errors.Join(err, s.Stop())
	}
	return s, nil
}

func (s *Sentinel) start() (err error) {
	if s.Primary, err = StartRedis(RedisOptions{}); err != nil {
		return err
	}
	if s.Replica, err = StartRedis(RedisOptions{Args: []string{"--replicaof", host, strconv.Itoa(s.Primary.port)}}); err != nil {
		return err
	}
	// A sentinel that finds no replica looks again only after ten seconds.
	if err := s.Replica.awaitReply("master_link_status:up", "INFO", "replication"); err != nil {
		return err
	}

	p, err := newProcess("redis-server", false)
	if err != nil {
		return err
	}
	s.Monitor = &Redis{p}
	p.ready = "+monitor"
	p.args = func() ([]string, error) {
		return []string{"sentinel.conf", "--sentinel", "--bind", host, "--port", strconv.Itoa(p.port)}, nil
	}
	err = p.writeFile("sentinel.conf", fmt.Sprintf(`sentinel monitor %[1]s %[2]s %[3]d 1
sentinel down-after-milliseconds %[1]s 2000
sentinel failover-timeout %[1]s 10000
`, MasterName, host, s.Primary.port))
	if err != nil {
		return err
	}
	if err := p.start(); err != nil {
		return err
	}
	return s.Monitor.awaitReply("master-link-status ok", "SENTINEL", "REPLICAS", MasterName)
}

// Addrs returns the sentinel's address, as a client's options want it.
func (s *Sentinel) Addrs() []string { return []string{s.Monitor.Addr()} }

// Failover has the replica promoted, waits until the sentinel has announced it,
// and swaps Primary and Replica. The old primary may be up or down. If it is
// up, it takes writes until the sentinel demotes it some seconds later.
func (s *Sentinel) Failover() error {
	err := await("a failover to begin", func() (bool, error) {
		if promoted, err := s.promoted(); promoted || err != nil {
			return promoted, err
		}
		_, err := s.Monitor.Do("SENTINEL", "FAILOVER", MasterName)
		if err != nil && (strings.HasPrefix(err.Error(), "NOGOODSLAVE") || strings.HasPrefix(err.Error(), "INPROG")) {
			return false, nil
		}
		return true, err
	})
	if err != nil {
		return err
	}
	if err := await("a failover to end", s.promoted); err != nil {
		return err
	}
	s.Primary, s.Replica = s.Replica, s.Primary
	return nil
}

func (s *Sentinel) promoted() (bool, error) {
	reply, err := s.Monitor.Do("SENTINEL", "MASTER", MasterName)
	return strings.Contains(fmt.Sprint(reply), fmt.Sprintf(" port %d ", s.Replica.port)), err
}

// Stop stops all three servers.
func (s *Sentinel) Stop() error { return stopAll(s.Monitor, s.Replica, s.Primary) }
