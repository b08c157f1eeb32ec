package rediscache

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// stateLife outlasts the longest window. A lifetime total that expires comes
// back from stored usage.
const stateLife = 32 * 24 * time.Hour

var (
	//go:embed struct.lua
	structSource string
	//go:embed records.lua
	recordsSource string
	//go:embed exchange.lua
	exchangeSource string

	source     = structSource + recordsSource + exchangeSource
	sourceHash = redis.NewScript(source).Hash()

	errGarbled = errors.New("the script's reply has the wrong shape")
)

// script runs exchanges in Redis.
type script struct {
	client   redis.UniversalClient
	settings *settings
	header   []byte // the first argument of every call

	// sharded says that keys may live on different servers, so that each
	// exchange needs a command of its own.
	sharded atomic.Bool
}

func newScript(client redis.UniversalClient, nodeID string, s *settings) *script {
	var header exchange
	header.ints(s.lease.Microseconds(), tallyLife.Microseconds(), int64(stateLife/time.Second))
	sc := &script{client: client, settings: s, header: append(header.request, nodeID+s.recallChannel()...)}
	_, single := client.(*redis.Client)
	sc.sharded.Store(!single)
	return sc
}

// run returns a reply for each exchange. It tries those that fail once more,
// with the script's source, which gets past both a server that does not know
// the script and a connection that had died.
func (s *script) run(ctx context.Context, exchanges []exchange) []reply {
	replies := make([]reply, len(exchanges))
	s.try(ctx, "evalsha", sourceHash, exchanges, replies)
	s.try(ctx, "eval", source, exchanges, replies)
	return replies
}

// try sends the exchanges that have no answer yet, in one round trip.
func (s *script) try(ctx context.Context, verb, body string, exchanges []exchange, replies []reply) {
	if !s.sharded.Load() {
		if replies[0].status != failed {
			return
		}
		cmd := s.command(ctx, verb, body, exchanges)
		err := s.client.Process(ctx, cmd)
		if !redis.HasErrorPrefix(err, "CROSSSLOT") { // a proxy in front of a Cluster
			parse(cmd, exchanges, replies)
			return
		}
		s.sharded.Store(true)
	}

	pipe := s.client.Pipeline()
	cmds := make([]*redis.Cmd, len(exchanges))
	for i := range exchanges {
		if replies[i].status == failed {
			cmds[i] = s.command(ctx, verb, body, exchanges[i:i+1])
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

func (s *script) command(ctx context.Context, verb, body string, exchanges []exchange) *redis.Cmd {
	args := append(make([]any, 0, 4+2*len(exchanges)), verb, body, len(exchanges))
	for i := range exchanges {
		args = append(args, s.settings.key(exchanges[i].account.subject))
	}
	args = append(args, s.header)
	for i := range exchanges {
		args = append(args, exchanges[i].request)
	}
	cmd := redis.NewCmd(ctx, args...)
	cmd.SetFirstKeyPos(3)
	return cmd
}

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
		body, _ := values[i].(string)
		code, _ := values[i].(int64)
		switch status := status(code); {
		case len(body) == exchanges[i].replySize():
			replies[i] = reply{status: decided, body: reader(body)}
		case status == lost, status == repeated, status == foreign:
			replies[i] = reply{status: status}
		default:
			replies[i] = failure(errGarbled)
		}
	}
}

func failure(err error) reply { return reply{err: fmt.Errorf("rediscache: %w", err)} }
