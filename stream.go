package apikey

import (
	"context"
	"net/netip"
	"strings"
	"time"

	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/internal/streams"
)

// StoppedError is the [context.Cause] of a stream whose secret has stopped
// working. A stream that [Service.Close] ends has the cause [ErrClosed].
type StoppedError struct {
	// Reason is why a new request with the secret would be refused. It is
	// ReasonUnavailable if the key could not be checked for StaleIfError.
	Reason Reason
}

func (e *StoppedError) Error() string {
	return "apikey: the stream's key has stopped working: " + string(e.Reason)
}

// Stream makes a stream of a request that [Service.ValidateKey] allowed. The
// returned context carries r, as that of [NewContext] does. It is cancelled with
// a [*StoppedError] within a second of when the secret stops working, and
// otherwise by [Result.Finish].
//
// On any other Result, and after Finish, it is NewContext.
func (r *Result) Stream(ctx context.Context) context.Context {
	ctx = NewContext(ctx, r)
	if r == nil || r.open == nil {
		return ctx
	}
	r.open.mu.Lock()
	defer r.open.mu.Unlock()
	req := r.open.request
	if req == nil {
		return ctx
	}
	if req.stream == nil {
		r.open.running, r.open.stop = context.WithCancelCause(context.Background())
		req.watch(r.open.stop, nil)
	}
	running := r.open.running
	ctx, cancel := context.WithCancelCause(ctx)
	context.AfterFunc(running, func() { cancel(context.Cause(running)) })
	return ctx
}

// watch has the request's secret checked until the stream ends.
func (r *request) watch(cancel func(error), cutOff func()) *streams.Stream {
	if r.stream == nil {
		r.stream = &streams.Stream{Cancel: cancel, CutOff: cutOff, Secret: &streamSecret{
			svc:       r.svc,
			plain:     strings.Clone(r.secret), // some servers use a header's memory again
			digest:    secret.Sum(r.secret),
			addr:      r.addr,
			confirmed: time.Now(),
		}}
		r.svc.streams.Watch(r.stream)
	}
	return r.stream
}

// streamSecret implements [streams.Secret]. It repeats those checks of a request
// that hold for every route.
type streamSecret struct {
	svc       *Service
	plain     string
	digest    secret.Digest
	addr      netip.Addr
	confirmed time.Time // when it was last known to work
}

func (st *streamSecret) Works() bool {
	at := time.Now()
	key := st.svc.table.Peek(st.digest, at)
	if key == nil || st.refusal(key) != "" {
		return false
	}
	if st.svc.cfg.Users != nil {
		if user := key.user.fresh(st.svc.cfg.UserCacheTTL); user == nil || !user.Active {
			return false
		}
	}
	st.confirmed = at
	return true
}

func (st *streamSecret) Recheck(ctx context.Context) error {
	s := st.svc
	key := s.table.Peek(st.digest, time.Now())
	var reason Reason
	var err error
	if key == nil {
		key, _, err = s.table.Get(ctx, st.digest, st.plain, func() bool { return true })
	}
	if err == nil {
		reason = st.refusal(key)
	}
	if err == nil && reason == "" {
		reason, err = (&request{svc: s, key: key}).checkOwner(ctx)
	}

	// An outage ends no stream for as long as keys in memory would be served.
	if err != nil && ctx.Err() == nil && time.Since(st.confirmed) > s.cfg.StaleIfError {
		reason = ReasonUnavailable
	}
	if reason == "" {
		return nil
	}
	return &StoppedError{Reason: reason}
}

// refusal returns why the key, which may be nil, no longer works for the client.
func (st *streamSecret) refusal(key *loadedKey) Reason {
	now := st.svc.Now()
	if key == nil || key.retires.Reached(now) {
		return ReasonUnknownKey
	}
	if reason := key.standing(now); reason != "" {
		return reason
	}
	if !key.allows(st.addr) {
		return ReasonIPNotAllowed
	}
	if key.tier == nil {
		return ReasonUnknownTier
	}
	if account := key.limits.Account; account != nil && account.Closed && !key.limits.Plan.Scope.Observe {
		return ReasonAccountRequired
	}
	return ""
}
