package rediscache

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey/doctor"
	"github.com/apikey/apikey/internal/engine"
)

const (
	// examineTimeout is how long Examine waits for a silent Redis.
	examineTimeout = 10 * time.Second

	// oldestMajor is the oldest major version of Redis that the tests run on.
	oldestMajor = 7
)

var errNoShard = errors.New("no shard of the Ring is up")

var examineSource = lua("examine")

// Examine implements [doctor.Examiner]. It looks at each primary's settings, and
// tries each command and channel that the cache needs. It works whether or not
// the cache is attached, and leaves nothing behind in Redis.
func (r *Cache) Examine(ctx context.Context) ([]doctor.Finding, error) {
	findings, err := engine.Within(ctx, examineTimeout, func(ctx context.Context) ([]doctor.Finding, error) {
		e := examination{settings: &r.settings}
		err := e.run(ctx, r.client)
		return e.findings, err
	})
	if err != nil {
		return nil, fmt.Errorf("rediscache: examining Redis: %w", err)
	}
	slices.SortFunc(findings, func(a, b doctor.Finding) int { return strings.Compare(a.Code+a.Problem, b.Code+b.Problem) })
	return findings, nil
}

// examination collects the findings about servers that are examined in parallel.
type examination struct {
	*settings

	mu       sync.Mutex
	findings []doctor.Finding
}

// add notes f, unless another server has had the same finding.
func (e *examination) add(f doctor.Finding) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if !slices.Contains(e.findings, f) {
		e.findings = append(e.findings, f)
	}
}

func (e *examination) run(ctx context.Context, client redis.UniversalClient) error {
	switch client := client.(type) {
	case *redis.ClusterClient:
		err := client.ForEachMaster(ctx, func(ctx context.Context, primary *redis.Client) error {
			return e.checkSettings(ctx, primary)
		})
		if err != nil {
			return err
		}
		return e.checkAccess(ctx, client)

	case *redis.Ring:
		if len(client.GetShardClients()) == 0 {
			return errNoShard
		}
		e.add(doctor.Finding{
			Code: "redis_ring",
			Problem: "The client is a Ring. When a shard goes down or comes back, each node moves its counters by itself, " +
				"so they are rebuilt as after a wipe, and limits are not exact while the nodes disagree.",
			Remedy: "Use one Redis, Sentinel or a Cluster if limits must stay exact through the failure of a server.",
		})
		return client.ForEachShard(ctx, func(ctx context.Context, shard *redis.Client) error {
			return e.checkServer(ctx, shard)
		})

	default:
		return e.checkServer(ctx, client)
	}
}

func (e *examination) checkServer(ctx context.Context, server redis.UniversalClient) error {
	if err := e.checkSettings(ctx, server); err != nil {
		return err
	}
	return e.checkAccess(ctx, server)
}

// checkSettings reads INFO where it can, since hosted services often forbid CONFIG.
func (e *examination) checkSettings(ctx context.Context, server redis.UniversalClient) error {
	text, err := server.Info(ctx).Result()
	if err != nil && !isDenial(err) {
		return err
	}
	info := map[string]string{}
	for line := range strings.Lines(text) {
		if name, value, ok := strings.Cut(strings.TrimSpace(line), ":"); ok {
			info[name] = value
		}
	}

	// A hosted server may have a memory limit and not show it.
	switch policy := info["maxmemory_policy"]; {
	case policy == "":
		e.add(doctor.Finding{
			Code:    "redis_settings_hidden",
			Problem: "Redis does not show its eviction policy to this user, so it may be evicting counters.",
			Remedy:  "Add +info to the user's ACL, or make sure that maxmemory-policy is noeviction.",
		})
	case policy != "noeviction" && info["maxmemory"] != "0":
		e.add(doctor.Finding{
			Code:   "redis_eviction",
			AtRisk: true,
			Problem: "Redis evicts keys when its memory is full (maxmemory-policy " + policy + "). " +
				"Evicted counters are rebuilt from stored usage, which may lack the last seconds, so a limit can be exceeded.",
			Remedy: "Set maxmemory-policy to noeviction, or give the service a Redis of its own.",
		})
	}

	majorText, _, _ := strings.Cut(info["redis_version"], ".")
	if major, err := strconv.Atoi(majorText); err == nil && major < oldestMajor {
		e.add(doctor.Finding{
			Code:    "redis_version",
			Problem: "Redis " + info["redis_version"] + " is older than the versions that are tested.",
			Remedy:  fmt.Sprintf("Upgrade to Redis %d or later, or to Valkey.", oldestMajor),
		})
	}

	// If CONFIG is forbidden, there is no more to learn.
	save := server.ConfigGet(ctx, "save").Val()["save"]
	if save != "" && info["aof_enabled"] != "1" {
		e.add(doctor.Finding{
			Code:    "redis_snapshots",
			Problem: "Redis restarts from snapshots. A key that is idle at a crash then keeps the older counters of the snapshot.",
			Remedy:  `Turn snapshots off with save "", or turn appendonly on.`,
		})
	}
	return nil
}

func (e *examination) checkAccess(ctx context.Context, server redis.UniversalClient) error {
	if err := e.checkCommands(ctx, server); err != nil {
		return err
	}
	return e.checkChannels(ctx, server)
}

func (e *examination) checkCommands(ctx context.Context, server redis.UniversalClient) error {
	keys := []string{e.prefix + format + "examination"}
	failures, err := server.Eval(ctx, examineSource, keys).StringSlice()
	if isDenial(err) {
		failures = []string{"EVAL", err.Error()}
	} else if err != nil {
		return err
	}
	if err := server.EvalSha(ctx, strings.Repeat("0", 40), keys).Err(); redis.HasErrorPrefix(err, "NOPERM") {
		failures = append(failures, "EVALSHA", err.Error())
	}

	var denied []string
	for failure := range slices.Chunk(failures, 2) {
		command, why := failure[0], failure[len(failure)-1]
		switch {
		case command == "TIME":
			e.add(doctor.Finding{
				Code:   "redis_time",
				AtRisk: true,
				Problem: "The Redis user may not run TIME, so leases go by the nodes' own clocks. " +
					"A node whose clock is seconds ahead frees slots that are in use.",
				Remedy: "Add +time to the user's ACL.",
			})
		case strings.Contains(why, "READONLY"):
			e.add(doctor.Finding{
				Code:    "redis_replica",
				AtRisk:  true,
				Problem: "The server is a read-only replica, so no request can be counted on it.",
				Remedy:  "Connect to the primary.",
			})
		case strings.Contains(why, "OOM"), strings.Contains(why, "NOREPLICAS"), strings.Contains(why, "MISCONF"):
			e.add(doctor.Finding{
				Code:    "redis_writes",
				AtRisk:  true,
				Problem: "Redis refuses writes, so no request can be counted on it: " + why,
				Remedy:  "Give it the memory, the replicas or the disk space that it asks for.",
			})
		default:
			denied = append(denied, command)
		}
	}
	if len(denied) > 0 {
		e.add(doctor.Finding{
			Code:    "redis_acl",
			AtRisk:  true,
			Problem: "The Redis user may not run " + strings.Join(denied, ", ") + " on the service's keys, so requests cannot be counted.",
			Remedy:  "Add ~" + e.prefix + ":* +" + strings.ToLower(strings.Join(denied, " +")) + " to the user's ACL.",
		})
	}
	return nil
}

func (e *examination) checkChannels(ctx context.Context, server redis.UniversalClient) error {
	subscription := server.Subscribe(ctx, e.noticeChannel(), e.recallChannel())
	defer func() { _ = subscription.Close() }() // nothing more is wanted of it
	_, err := subscription.ReceiveTimeout(ctx, examineTimeout)
	if err == nil {
		err = server.Publish(ctx, e.recallChannel(), "").Err() // a recall that names no key
	}
	if !isDenial(err) {
		return err
	}
	e.add(doctor.Finding{
		Code: "redis_channels",
		Problem: "The Redis user may not use the service's channels. Limits stay exact, but nodes take no reservations, " +
			"so requests cost more, and changes to keys spread only by polling.",
		Remedy: "Add &" + e.prefix + ":* +subscribe +publish to the user's ACL.",
	})
	return nil
}

// isDenial reports whether Redis has refused a command because of an ACL, or
// because the command is switched off.
func isDenial(err error) bool {
	return redis.HasErrorPrefix(err, "NOPERM") || redis.HasErrorPrefix(err, "unknown command")
}
