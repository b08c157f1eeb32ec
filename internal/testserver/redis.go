package testserver

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"
)

// RedisOptions configures a Redis server.
type RedisOptions struct {
	// Persist keeps every write across Restart. Otherwise Restart wipes them.
	Persist bool

	// Args are more arguments, such as "--maxmemory", "8mb".
	Args []string
}

// Redis is one Redis server.
type Redis struct{ *Process }

// StartRedis starts a standalone server.
func StartRedis(opts RedisOptions) (*Redis, error) {
	p, err := newProcess("redis-server", false)
	if err != nil {
		return nil, err
	}
	p.ready = "Ready to accept connections"
	p.args = func() ([]string, error) {
		args := []string{"--bind", host, "--port", strconv.Itoa(p.port), "--save", "", "--repl-diskless-sync-delay", "0"}
		if opts.Persist {
			// A write reaches the file before its reply, which is enough for a kill.
			args = append(args, "--appendonly", "yes", "--appendfsync", "no")
		}
		return append(args, opts.Args...), nil
	}
	if err := p.start(); err != nil {
		return nil, err
	}
	return &Redis{p}, nil
}

// Do runs one command, such as "FLUSHALL", on a connection of its own.
func (r *Redis) Do(args ...any) (any, error) {
	client := redis.NewClient(&redis.Options{Addr: r.Addr(), Protocol: 2, MaxRetries: -1, DisableIdentity: true})
	defer func() { _ = client.Close() }()
	return client.Do(context.Background(), args...).Result()
}

// awaitReply repeats a command until its reply holds want.
func (r *Redis) awaitReply(want string, command ...any) error {
	return await(fmt.Sprintf("%q from %v", want, command), func() (bool, error) {
		reply, err := r.Do(command...)
		return strings.Contains(fmt.Sprint(reply), want), err
	})
}

func stopAll(servers ...*Redis) (err error) {
	for _, server := range servers {
		if server != nil {
			err = errors.Join(err, server.Stop())
		}
	}
	return err
}

// Cluster is a Redis Cluster of three primaries. It needs Redis 7.
type Cluster struct {
	Nodes []*Redis
}

// StartCluster starts a cluster and waits until every node serves its slots.
func StartCluster() (*Cluster, error) {
	c := new(Cluster)
	if err := c.start(); err != nil {
		return nil, errors.Join(err, c.Stop())
	}
	return c, nil
}

func (c *Cluster) start() error {
	const nodes, slots = 3, 16384
	for i := range nodes {
		bus, err := freePort()
		if err != nil {
			return err
		}
		node, err := StartRedis(RedisOptions{Args: []string{"--cluster-enabled", "yes", "--cluster-port", strconv.Itoa(bus)}})
		if err != nil {
			return err
		}
		c.Nodes = append(c.Nodes, node)
		if _, err := node.Do("CLUSTER", "ADDSLOTSRANGE", i*slots/nodes, (i+1)*slots/nodes-1); err != nil {
			return err
		}
		for _, earlier := range c.Nodes[:i] {
			if _, err := earlier.Do("CLUSTER", "MEET", host, node.port, bus); err != nil {
				return err
			}
		}
	}
	return c.Await()
}

// Await waits until every node finds the cluster whole, as after a Restart.
func (c *Cluster) Await() error {
	for _, node := range c.Nodes {
		if err := node.awaitReply("cluster_state:ok", "CLUSTER", "INFO"); err != nil {
			return err
		}
	}
	return nil
}

// Addrs returns the address of each node.
func (c *Cluster) Addrs() []string {
	addrs := make([]string, len(c.Nodes))
	for i, node := range c.Nodes {
		addrs[i] = node.Addr()
	}
	return addrs
}

// Stop stops every node.
func (c *Cluster) Stop() error { return stopAll(c.Nodes...) }
