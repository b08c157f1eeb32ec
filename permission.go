package apikey

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/internal/secret"
)

// Permission names something that a key may do, such as "search:read". In a
// grant, a role or a tier it may be a wildcard: "database:*", or "*" for all.
type Permission string

const permissionRule = nameRule + `, with "*" only alone or after a final colon`

func (p Permission) valid() bool {
	stem, _ := strings.CutSuffix(string(p), ":*")
	strayStar := strings.Contains(stem, "*")
	return p == "*" || (isName(string(p)) && !strayStar)
}

// Covers reports whether p is other, or a wildcard that includes it.
func (p Permission) Covers(other Permission) bool {
	if p == other {
		return true
	}
	stem, wild := strings.CutSuffix(string(p), "*")
	return wild && strings.HasPrefix(string(other), stem)
}

// permits reports whether the set includes all of p.
func permits(set []Permission, p Permission) bool {
	for _, member := range set {
		if member.Covers(p) {
			return true
		}
	}
	return false
}

// overlaps reports whether the set includes any of p.
func overlaps(set []Permission, p Permission) bool {
	return permits(set, p) || slices.ContainsFunc(set, p.Covers)
}

// intersect returns what is in both sets. It prefers the strings of allowed,
// which all keys of a tier then share.
func intersect(granted, allowed []Permission) []Permission {
	both := []Permission{}
	for _, g := range granted {
		for _, a := range allowed {
			if g.Covers(a) {
				both = append(both, a)
			} else if a.Covers(g) {
				both = append(both, g)
			}
		}
	}
	return distinct(both)
}

// Access says whether a key may do something, and if not, why.
type Access struct {
	Allowed bool   `json:"allowed"`
	Reason  Reason `json:"reason,omitempty"`

	// Missing lists the permissions that the key lacks.
	Missing []Permission `json:"missing,omitempty"`

	// RequiredTier is the lowest tier that would allow it, if Reason is
	// ReasonTierRequired.
	RequiredTier string `json:"requiredTier,omitempty"`
}

// CheckPermission reports whether the key is usable, is granted the permission
// and is on a tier that allows it. It reads the store; a handler should ask its
// [Result].
func (s *Service) CheckPermission(ctx context.Context, id string, p Permission) (Access, error) {
	return s.checkKey(ctx, id, func(e *loadedKey) Access {
		if need := (needs{{p}}); !need.metBy(e.effective) {
			return s.catalog.deny(e, need)
		}
		return Access{Allowed: true}
	})
}

// checkKey asks a question about a key, unless the key is out of service.
func (s *Service) checkKey(ctx context.Context, id string, ask func(*loadedKey) Access) (Access, error) {
	e, err := s.loadKeyByID(ctx, id)
	if err != nil {
		return Access{}, err
	}
	r := request{svc: s, key: e, now: s.Now()}
	reason := e.standing(r.now)
	if reason == "" {
		if reason, err = r.checkOwner(ctx); err != nil {
			return Access{}, err
		}
	}
	if reason != "" {
		return Access{Reason: reason}, nil
	}
	return ask(e), nil
}

// UpdatePermissions replaces the permissions that a key is granted directly.
// [Service.UpdateKey] can change its roles as well.
func (s *Service) UpdatePermissions(ctx context.Context, id string, permissions []Permission) (*Key, error) {
	return s.UpdateKey(ctx, id, UpdateRequest{Permissions: &permissions})
}

// Roles returns the service's roles.
func (s *Service) Roles() map[string][]Permission { return mapValues(s.catalog.roles, slices.Clone) }

// needs is what a route requires: one permission out of each group.
type needs [][]Permission

func (n needs) metBy(set []Permission) bool {
	for _, group := range n {
		if !permitsAny(set, group) {
			return false
		}
	}
	return true
}

func permitsAny(set, group []Permission) bool {
	for _, p := range group {
		if permits(set, p) {
			return true
		}
	}
	return false
}

// deny explains why a key does not meet a route's needs.
func (c *catalog) deny(e *loadedKey, n needs) Access {
	access := c.offers(e, func(t *Tier) bool { return n.metBy(t.Permissions) })
	if access.Allowed { // by the tier, so it is the grant that is lacking
		access = Access{Reason: ReasonPermissionDenied}
	}
	for _, group := range n {
		if !permitsAny(e.effective, group) {
			access.Missing = append(access.Missing, group...)
		}
	}
	access.Missing = distinct(access.Missing)
	return access
}

// checkGrant says why p cannot be granted on a tier, which may be nil if it is
// unknown, or returns "".
func (c *catalog) checkGrant(t *tier, p Permission) string {
	switch {
	case !p.valid() || !overlaps(c.known, p):
		return quote(p) + " is not a permission of any tier"
	case secret.Redact(string(p)) != string(p):
		return noSecretRule
	case t != nil && !overlaps(t.Permissions, p):
		lowest := c.lowest(func(t *Tier) bool { return overlaps(t.Permissions, p) })
		return quote(p) + " is not allowed on tier " + quote(t.Name) + "; it needs " + quote(lowest)
	default:
		return ""
	}
}

func (m *fieldErrors) checkRoles(roles map[string][]Permission, c *catalog) {
	for _, name := range slices.Sorted(maps.Keys(roles)) {
		field := "Roles[" + quote(name) + "]"
		m.check(isLabel(name), field, labelRule)
		m.check(len(roles[name]) > 0, field, "must hold at least one permission")
		for _, p := range roles[name] {
			why := c.checkGrant(nil, p)
			m.check(why == "", field, why)
		}
	}
}

func distinct[S ~string](list []S) []S {
	slices.Sort(list)
	return slices.Clip(slices.Compact(list))
}

func convert[To, From ~string](list []From) []To {
	return mapSlice(list, func(s From) To { return To(s) })
}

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
