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
	_, err := s.changeUser(ctx, userID, unrevoked, func(d *draft) {
		d.audit.Kind = AuditUserInvalidated
		d.force = true // the write puts the key in the change feed
	})
	return err
}

// userCache belongs to one loaded key, and so is dropped when that changes.
type userCache struct {
	asking sync.Mutex // held while Users is asked
	answer atomic.Pointer[userAnswer]
}

type userAnswer struct {
	user       User
	err        error
	askedAt    time.Time
	answeredAt time.Time
}

// fresh returns the user if Users named them less than ttl ago.
func (c *userCache) fresh(ttl time.Duration) *User {
	answer := c.answer.Load()
	if answer == nil || answer.err != nil || time.Since(answer.askedAt) >= ttl {
		return nil
	}
	return &answer.user
}

// lookUpUser asks Users once, however many requests wait for the answer.
func (s *Service) lookUpUser(ctx context.Context, key *loadedKey) (*User, error) {
	if user := key.user.fresh(s.cfg.UserCacheTTL); user != nil {
		return user, nil
	}
	arrived := time.Now()
	key.user.asking.Lock()
	defer key.user.asking.Unlock()

	if user := key.user.fresh(s.cfg.UserCacheTTL); user != nil {
		return user, nil
	}
	// An answer that came during the wait for the lock serves, even an error.
	answer := key.user.answer.Load()
	if answer == nil || answer.answeredAt.Before(arrived) {
		// Others wait for this answer, so it must not fail with this request.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), s.cfg.StoreTimeout)
		defer cancel()
		answer = &userAnswer{askedAt: time.Now()}
		answer.user, answer.err = s.askUsers(ctx, key.tally.UserID)
		answer.user.ID = key.tally.UserID
		answer.user.Attributes = maps.Clone(answer.user.Attributes)
		answer.answeredAt = time.Now()
		key.user.answer.Store(answer)
	}
	return &answer.user, failed("look up the user", answer.err)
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
