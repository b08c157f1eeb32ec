package access

import (
	"context"
	"hash/maphash"
	"log/slog"
	"time"

	"github.com/apikey/apikey"
)

// Office is what the desks of one handler share.
type Office struct {
	svc     *apikey.Service
	logger  *slog.Logger
	flusher *flusher

	seed  maphash.Seed
	turns [64]chan struct{} // mutexes that can be given up waiting for, by key
}

// NewOffice returns an Office that reports faults to logger.
func NewOffice(svc *apikey.Service, logger *slog.Logger) *Office {
	o := &Office{svc: svc, logger: logger, flusher: newFlusher(svc), seed: maphash.MakeSeed()}
	for i := range o.turns {
		o.turns[i] = make(chan struct{}, 1)
	}
	return o
}

// Desk is the service as one caller may use it. To a user, whatever belongs to
// another user does not exist.
type Desk struct {
	Caller
	office *Office
	svc    *apikey.Service
}

// Open returns the desk of a caller, or ErrNobody.
func (o *Office) Open(c Caller) (*Desk, error) {
	if c.Name == "" { // which as a filter would match every user
		return nil, ErrNobody
	}
	return &Desk{Caller: c, office: o, svc: o.svc}, nil
}

type deskKey struct{}

// NewContext returns a context that carries d, and names its caller as the
// actor of changes.
func NewContext(ctx context.Context, d *Desk) context.Context {
	return context.WithValue(apikey.WithActor(ctx, d.actor()), deskKey{}, d)
}

// FromContext returns the desk of NewContext, or nil.
func FromContext(ctx context.Context) *Desk {
	d, _ := ctx.Value(deskKey{}).(*Desk)
	return d
}

// Now returns the service's time.
func (d *Desk) Now() time.Time { return d.svc.Now() }

// CatchUp makes the requests that this node has just served show in reports. It
// waits a second at most, and cannot fail.
func (d *Desk) CatchUp(ctx context.Context) { d.office.flusher.wait(ctx) }

// scope returns the user that a call is about. A user's calls are about
// themselves, and an operator's about whom they name, if anyone.
func (d *Desk) scope(userID string) (string, error) {
	switch {
	case d.Operator:
		return userID, nil
	case userID == "" || userID == d.Name:
		return d.Name, nil
	default:
		return "", ErrNotFound
	}
}

// key returns a key in full, if the caller may see it at all.
func (d *Desk) key(ctx context.Context, id string) (*apikey.Key, error) {
	k, err := d.svc.GetKey(ctx, id)
	if err != nil {
		return nil, err
	}
	if !d.Operator && k.UserID != d.Name {
		return nil, apikey.ErrNotFound
	}
	return k, nil
}

// change calls edit with a key. Changes to one key take turns, so that a user's
// is not judged against a state that an operator is replacing.
func change[T any](ctx context.Context, d *Desk, id string, edit func(*apikey.Key) (*T, error)) (*T, error) {
	turn := d.office.turns[maphash.String(d.office.seed, id)%uint64(len(d.office.turns))]
	select {
	case turn <- struct{}{}:
		defer func() { <-turn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	k, err := d.key(ctx, id)
	if err != nil {
		return nil, err
	}
	return edit(k)
}

// OperatorOnly refuses a user, who may not do what.
func (d *Desk) OperatorOnly(what string) error {
	if d.Operator {
		return nil
	}
	return forbidden("Only an operator can " + what + ".")
}
