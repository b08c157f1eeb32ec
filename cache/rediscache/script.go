package rediscache

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// keyLife is the time to live of a subject's key, which outlasts the longest
// window. A lifetime total that expires comes back from stored usage.
const keyLife = 32 * 24 * time.Hour

//go:embed lua
var luaFiles embed.FS

// lua returns the named files of the folder lua, one after another.
func lua(names ...string) (text string) {
	for _, name := range names {
		content, err := luaFiles.ReadFile("lua/" + name + ".lua")
		if err != nil {
			panic(err) // the files are embedded, so only a misspelt name gets here
		}
		text += string(content)
	}
	return text
}

var (
	// Lua makes every function anew in each call, when it reaches the definition. For
	// speed, the general exchange comes last, and most calls return before it.
	source     = lua("struct", "prelude", "named", "shortcut", "fields", "rare", "decide", "exchange")
	sourceHash = redis.NewScript(source).Hash()

	errGarbled = errors.New("the script's reply has the wrong shape")
)

// script runs exchanges in Redis. It is safe for concurrent use.
type script struct {
	settings *settings
	nodeID   string

	// sharded says that keys may live on different servers, so that each
	// exchange needs a command of its own.
	sharded atomic.Bool
}

func newScript(client redis.UniversalClient, nodeID string, s *settings) *script {
	sc := &script{settings: s, nodeID: nodeID}
	_, single := client.(*redis.Client)
	sc.sharded.Store(!single)
	return sc
}

// run returns a reply for each exchange. It tries those that fail once more,
// with the script's source, which gets past both a server that does not know
// the script and a connection that had died. Invariant 3 makes that safe.
func (sc *script) run(ctx context.Context, client redis.UniversalClient, exchanges []exchange) []reply {
	replies := make([]reply, len(exchanges))
	sc.try(ctx, client, "evalsha", sourceHash, exchanges, replies)
	sc.try(ctx, client, "eval", source, exchanges, replies)
	return replies
}

// try sends the exchanges that have no answer yet, in one round trip.
func (sc *script) try(ctx context.Context, client redis.UniversalClient, verb, body string, exchanges []exchange, replies []reply) {
	if !sc.sharded.Load() {
		if replies[0].status != failed {
			return // one command carried them all
		}
		cmd := sc.command(ctx, verb, body, exchanges)
		err := client.Process(ctx, cmd)
		if err == nil || !redis.HasErrorPrefix(err, "CROSSSLOT") {
			parse(cmd, exchanges, replies)
			return
		}
		sc.sharded.Store(true) // the server is a proxy in front of a Cluster
	}

	pipe := client.Pipeline()
	cmds := make([]*redis.Cmd, len(exchanges))
	for i := range exchanges {
		if replies[i].status == failed {
			cmds[i] = sc.command(ctx, verb, body, exchanges[i:i+1])
			_ = pipe.Process(ctx, cmds[i]) // only queues it
		}
	}
	_, _ = pipe.Exec(ctx) // each command has its own error
	for i, cmd := range cmds {
		if cmd != nil {
			parse(cmd, exchanges[i:i+1], replies[i:i+1])
		}
	}
}

func (sc *script) command(ctx context.Context, verb, body string, exchanges []exchange) *redis.Cmd {
	args := make([]any, 0, 4+2*len(exchanges))
	args = append(args, verb, body, len(exchanges))
	for i := range exchanges {
		args = append(args, sc.settings.key(exchanges[i].subject.name))
	}
	args = append(args, sc.header(exchanges))
	for i := range exchanges {
		args = append(args, []byte(exchanges[i].message))
	}
	cmd := redis.NewCmd(ctx, args...)
	cmd.SetFirstKeyPos(3)
	return cmd
}

// header returns the first argument of a call, which prelude.lua reads. The
// node's own time is for a Redis user that may not run TIME.
func (sc *script) header(exchanges []exchange) []byte {
	hasNamed := false
	for i := range exchanges {
		hasNamed = hasNamed || len(exchanges[i].shares) > 1
	}
	w := make(writer, 0, 96)
	w.ints(sc.settings.lease.Microseconds(), shareLife.Microseconds(), int64(keyLife/time.Second), time.Now().UnixMicro(), flag(hasNamed))
	w = append(w, sc.nodeID...)
	return append(w, sc.settings.recallChannel()...)
}

// parse fills replies from the command that carried the exchanges.
func parse(cmd *redis.Cmd, exchanges []exchange, replies []reply) {
	values, err := cmd.Slice()
	if err == nil && len(values) != len(exchanges) {
		err = errGarbled
	}
	for i := range replies {
		if err != nil {
			replies[i] = failure(err)
			continue
		}
		replies[i] = exchanges[i].parseReply(values[i])
	}
}

func failure(err error) reply { return reply{err: fmt.Errorf("rediscache: %w", err)} }
