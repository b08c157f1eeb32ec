package access

import (
	"context"
	"hash/maphash"
	"log/slog"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/apikey/apikey"
)

// Manager opens the sessions of one handler, and holds what they share. It is
// safe for concurrent use.
type Manager struct {
	svc     *apikey.Service
	logger  *slog.Logger
	flusher *flusher
	catalog *catalog

	// formTurn is held while a form is handled, if the store has no lock for that.
	formTurn *semaphore.Weighted

	// Each key's ID hashes to one of these locks, which its changes hold. They
	// are semaphores so that a request can give up waiting.
	keyLocks [64]*semaphore.Weighted
	seed     maphash.Seed
}

// NewManager returns a Manager that reports faults to logger.
func NewManager(svc *apikey.Service, logger *slog.Logger) *Manager {
	m := &Manager{svc: svc, logger: logger, flusher: newFlusher(svc), seed: maphash.MakeSeed()}
	m.catalog = newCatalog(svc.Tiers())
	m.formTurn = semaphore.NewWeighted(1)
	for i := range m.keyLocks {
		m.keyLocks[i] = semaphore.NewWeighted(1)
	}
	return m
}

func (m *Manager) lockFor(keyID string) *semaphore.Weighted {
	return m.keyLocks[maphash.String(m.seed, keyID)%uint64(len(m.keyLocks))]
}

// Session is the service as one caller may use it during one request. To a
// user, whatever belongs to another user does not exist.
type Session struct {
	Caller
	manager *Manager
	svc     *apikey.Service
}

// Open returns the session of a caller, or ErrNobody.
func (m *Manager) Open(c Caller) (*Session, error) {
	// An empty name, used as a filter, would match every user.
	if c.Name == "" {
		return nil, ErrNobody
	}
	return &Session{Caller: c, manager: m, svc: m.svc}, nil
}

type sessionKey struct{}

// NewContext returns a context that carries s, and names its caller as the
// actor of changes.
func NewContext(ctx context.Context, s *Session) context.Context {
	return context.WithValue(apikey.WithActor(ctx, s.actor()), sessionKey{}, s)
}

// FromContext returns the session of NewContext, or nil.
func FromContext(ctx context.Context) *Session {
	s, _ := ctx.Value(sessionKey{}).(*Session)
	return s
}

// Now returns the service's time.
func (s *Session) Now() time.Time { return s.svc.Now() }

// FlushUsage makes the requests that this node has just served show in reports. It
// waits a second at most, and cannot fail.
func (s *Session) FlushUsage(ctx context.Context) { s.manager.flusher.wait(ctx) }

// scope returns the user that a call is about. A user's calls are about
// themselves, and an operator's about whom they name, if anyone.
func (s *Session) scope(userID string) (string, error) {
	switch {
	case s.Operator:
		return userID, nil
	case userID == "" || userID == s.Name:
		return s.Name, nil
	default:
		return "", ErrNotFound
	}
}

// key returns a key in full, if the caller may see it at all.
func (s *Session) key(ctx context.Context, id string) (*apikey.Key, error) {
	k, err := s.svc.GetKey(ctx, id)
	if err != nil {
		return nil, err
	}
	if !s.Operator && k.UserID != s.Name {
		return nil, apikey.ErrNotFound
	}
	return k, nil
}

// change calls edit with a key. Changes to one key take turns, so that a user's
// is not judged against a state that an operator is replacing.
func change[T any](ctx context.Context, s *Session, id string, edit func(*apikey.Key) (*T, error)) (*T, error) {
	lock := s.manager.lockFor(id)
	if err := lock.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer lock.Release(1)

	k, err := s.key(ctx, id)
	if err != nil {
		return nil, err
	}
	return edit(k)
}

// OperatorOnly refuses anyone but an operator. The action completes the sentence
// "Only an operator can".
func (s *Session) OperatorOnly(action string) error {
	if s.Operator {
		return nil
	}
	return forbidden("Only an operator can " + action + ".")
}
