package loaded

import (
	"context"
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/internal/fault"
)

// User is what the application says about a user. It converts to apikey.User.
type User struct {
	ID         string
	Active     bool
	Attributes map[string]string
}

// Users asks the application about the users of keys. It keeps each answer with the
// loaded key, so the answer is dropped when that changes.
type Users struct {
	Ask     func(ctx context.Context, id string) (User, error)
	TTL     time.Duration
	Timeout time.Duration
}

type userCache struct {
	asking sync.Mutex // held while the application is asked
	answer atomic.Pointer[userAnswer]
}

type userAnswer struct {
	user       User
	err        error
	askedAt    time.Time
	answeredAt time.Time
}

// Known returns the key's user if an answer is still good, and otherwise nil.
func (u *Users) Known(key *Key) *User {
	answer := key.user.answer.Load()
	if answer == nil || answer.err != nil || time.Since(answer.askedAt) >= u.TTL {
		return nil
	}
	return &answer.user
}

// Get returns the key's user. It asks once, however many requests wait for the answer.
func (u *Users) Get(ctx context.Context, key *Key) (*User, error) {
	if user := u.Known(key); user != nil {
		return user, nil
	}
	arrived := time.Now()
	key.user.asking.Lock()
	defer key.user.asking.Unlock()

	if user := u.Known(key); user != nil {
		return user, nil
	}
	// An answer that came during the wait for the lock serves, even an error.
	answer := key.user.answer.Load()
	if answer == nil || answer.answeredAt.Before(arrived) {
		// Others wait for this answer, so it must not fail with this request.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), u.Timeout)
		defer cancel()
		answer = &userAnswer{askedAt: time.Now()}
		answer.user, answer.err = u.ask(ctx, key.UserID())
		answer.user.ID = key.UserID()
		answer.user.Attributes = maps.Clone(answer.user.Attributes)
		answer.answeredAt = time.Now()
		key.user.answer.Store(answer)
	}
	return &answer.user, fault.In("look up the user", answer.err)
}

// ask takes a panic for an error, so that the request is neither billed nor left
// in flight.
func (u *Users) ask(ctx context.Context, id string) (user User, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v", cause)
		}
	}()
	return u.Ask(ctx, id)
}
