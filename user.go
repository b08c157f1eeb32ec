package apikey

import (
	"context"
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"time"
)

// Users lets the application say whether the user of a key may be served.
type Users interface {
	// User looks a user up. One who does not exist is not Active; an error
	// means that it is not known, and the request gets ReasonUnavailable.
	User(ctx context.Context, id string) (User, error)
}

// UsersFunc is a function that serves as [Users].
type UsersFunc func(ctx context.Context, id string) (User, error)

// User calls f.
func (f UsersFunc) User(ctx context.Context, id string) (User, error) { return f(ctx, id) }

// User is what the application says about a user.
type User struct {
	ID     string `json:"id"` // filled in by the service
	Active bool   `json:"active"`

	// Attributes is for the application's handlers, such as an organisation's ID.
	Attributes map[string]string `json:"attributes,omitempty"`
}

// InvalidateUser makes every node ask [Users] about a user again, as promptly
// as a revocation takes effect.
func (s *Service) InvalidateUser(ctx context.Context, userID string) error {
	_, err := s.changeUser(ctx, userID, unrevoked, func(d *draft) { d.audit.Kind, d.force = AuditUserInvalidated, true })
	return err
}

// userCache belongs to one entry of the key table, and so is dropped with it.
type userCache struct {
	asking sync.Mutex
	answer atomic.Pointer[userAnswer]
}

type userAnswer struct {
	user     User
	err      error
	askedAt  time.Time
	answered time.Time
}

// lookUpUser asks Users once, however many requests wait for the answer.
func (s *Service) lookUpUser(ctx context.Context, e *loadedKey) (*User, error) {
	if a := e.user.answer.Load(); a != nil && a.err == nil && time.Since(a.askedAt) < s.cfg.UserCacheTTL {
		return &a.user, nil
	}
	arrived := time.Now()
	e.user.asking.Lock()
	defer e.user.asking.Unlock()
	a := e.user.answer.Load()
	if a == nil || !a.answered.After(arrived) && (a.err != nil || time.Since(a.askedAt) >= s.cfg.UserCacheTTL) {
		// Others wait for this answer, so it must not fail with this request.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), s.cfg.StoreTimeout)
		defer cancel()
		a = &userAnswer{askedAt: time.Now()}
		a.user, a.err = s.askUsers(ctx, e.account.UserID)
		a.user.ID, a.user.Attributes, a.answered = e.account.UserID, maps.Clone(a.user.Attributes), time.Now()
		e.user.answer.Store(a)
	}
	return &a.user, failed("look up the user", a.err)
}

// askUsers takes a panic for an error, so that the request is neither billed
// nor left in flight.
func (s *Service) askUsers(ctx context.Context, id string) (user User, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v", cause)
		}
	}()
	return s.cfg.Users.User(ctx, id)
}
