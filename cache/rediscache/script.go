package rediscache

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey/internal/counter"
	"github.com/apikey/apikey/internal/engine"
)

// keyLife is the time to live of a subject's key, in seconds, which outlasts the longest
// window. A lifetime total that expires comes back from stored usage.
var keyLife = strconv.Itoa(32 * 24 * 60 * 60)

// script implements [engine.Exchanger] for one node.
type script struct {
	client   redis.UniversalClient
	settings *settings
	node     string

	// sharded says that keys may live on different servers, so that each
	// exchange needs a command of its own.
	sharded atomic.Bool
}

func newScript(client redis.UniversalClient, s *settings, node string) *script {
	sc := &script{client: client, settings: s, node: node}
	_, single := client.(*redis.Client)
	sc.sharded.Store(!single)
	return sc
}

// Exchange tries those exchanges that fail once more, with the script's source. That gets
// past both a server that does not know the script and a connection that had died.
func (sc *script) Exchange(ctx context.Context, exchanges []*counter.Exchange, replies []counter.Reply) {
	for i := range replies {
		replies[i].Outcome = counter.Failed
	}
	sc.try(ctx, "evalsha", sourceHash, exchanges, replies)
	sc.try(ctx, "eval", source, exchanges, replies)
	for i := range replies {
		if replies[i].Outcome == foreign {
			key := sc.settings.key(exchanges[i].Subject)
			replies[i] = engine.FailSubject(errors.New("rediscache: another program uses the key " + key + "; choose another prefix"))
		}
	}
}

// messages keeps the memory behind the arguments of commands.
var messages = sync.Pool{New: func() any { return new(writer) }}

// try sends the exchanges that have no answer yet, in one round trip.
func (sc *script) try(ctx context.Context, verb, body string, exchanges []*counter.Exchange, replies []counter.Reply) {
	w := messages.Get().(*writer)
	defer messages.Put(w)
	*w = (*w)[:0]
	if !sc.sharded.Load() {
		if replies[0].Outcome != counter.Failed {
			return // one command carried them all
		}
		cmd := sc.command(ctx, w, verb, body, exchanges)
		err := sc.client.Process(ctx, cmd)
		if err == nil || !redis.HasErrorPrefix(err, "CROSSSLOT") {
			parse(cmd, exchanges, replies)
			return
		}
		sc.sharded.Store(true) // the server is a proxy in front of a Cluster
	}

	pipe := sc.client.Pipeline()
	cmds := make([]*redis.Cmd, len(exchanges))
	for i := range exchanges {
		if replies[i].Outcome == counter.Failed {
			cmds[i] = sc.command(ctx, w, verb, body, exchanges[i:i+1])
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

// command appends its messages to w. The node's own time is for a Redis user that may
// not run TIME.
func (sc *script) command(ctx context.Context, w *writer, verb, body string, exchanges []*counter.Exchange) *redis.Cmd {
	args := make([]any, 0, 4+2*len(exchanges))
	args = append(args, verb, body, len(exchanges))
	for _, x := range exchanges {
		args = append(args, sc.settings.key(x.Subject))
	}

	start := len(*w)
	w.ints(time.Now().UnixMicro(), sc.settings.lease.Microseconds(), counter.Tolerance, counter.ShareLife)
	w.text(keyLife)
	w.text(shareLetter + sc.node)
	args = append(args, []byte((*w)[start:]))
	for _, x := range exchanges {
		start = len(*w)
		w.exchange(x)
		args = append(args, []byte((*w)[start:]))
	}
	cmd := redis.NewCmd(ctx, args...)
	cmd.SetFirstKeyPos(3)
	return cmd
}

// parse fills replies from the command that carried the exchanges.
func parse(cmd *redis.Cmd, exchanges []*counter.Exchange, replies []counter.Reply) {
	values, cmdErr := cmd.Slice()
	if cmdErr == nil && len(values) != len(exchanges) {
		cmdErr = errGarbled
	}
	for i := range replies {
		err := cmdErr
		if err == nil {
			err = readReply(values[i], len(exchanges[i].Items), &replies[i])
		}
		if err != nil {
			replies[i] = counter.Reply{Err: fmt.Errorf("rediscache: %w", err)}
		}
	}
}
