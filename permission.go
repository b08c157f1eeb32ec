package apikey

import (
	"context"
	"maps"
	"slices"

	"github.com/apikey/apikey/internal/audit"
	"github.com/apikey/apikey/internal/catalog"
	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/keystore"
	"github.com/apikey/apikey/internal/permission"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/text"
)

// Permission names something that a key may do, such as "search:read". In a
// grant, a role or a tier it may be a wildcard: "database:*", or "*" for all.
type Permission string

// Covers reports whether p is other, or a wildcard that includes it.
func (p Permission) Covers(other Permission) bool { return permission.Covers(string(p), string(other)) }

func permissionSet(list []Permission) permission.Set { return collect.Convert[string](list) }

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

// accessOf returns the Access that a denial stands for. No denial allows.
func accessOf(denial *catalog.Denial) Access {
	if denial == nil {
		return Access{Allowed: true}
	}
	access := Access{Reason: reasonOf(denial), RequiredTier: denial.RequiredTier}
	if len(denial.Missing) > 0 {
		access.Missing = collect.Convert[Permission](denial.Missing)
	}
	return access
}

func reasonOf(denial *catalog.Denial) Reason {
	if denial.RequiredTier != "" {
		return ReasonTierRequired
	}
	return ReasonPermissionDenied
}

// CheckPermission reports whether the key is usable, is granted the permission
// and is on a tier that allows it. It reads the store; a handler should ask its
// [Result].
func (s *Service) CheckPermission(ctx context.Context, id string, p Permission) (Access, error) {
	return s.checkKey(ctx, id, func(g *catalog.Grant) *catalog.Denial {
		return s.catalog.DenyNeeds(g, permission.Needs{{string(p)}})
	})
}

// checkKey asks a question about a key, unless the key is out of service.
func (s *Service) checkKey(ctx context.Context, id string, deny func(*catalog.Grant) *catalog.Denial) (Access, error) {
	key, err := s.table.ByID(ctx, id)
	if err != nil {
		return Access{}, err
	}
	if reason := standing(key, s.Now()); reason != "" {
		return Access{Reason: reason}, nil
	}
	r := request{svc: s, key: key}
	if reason, err := r.checkOwner(ctx); reason != "" || err != nil {
		return Access{Reason: reason}, err
	}
	return accessOf(deny(key.Grant)), nil
}

// UpdatePermissions replaces the permissions that a key is granted directly.
// [Service.UpdateKey] can change its roles as well.
func (s *Service) UpdatePermissions(ctx context.Context, id string, permissions []Permission) (*Key, error) {
	return s.UpdateKey(ctx, id, UpdateRequest{Permissions: &permissions})
}

// Roles returns the service's roles.
func (s *Service) Roles() map[string][]Permission {
	return collect.MapValues(s.cfg.Roles, slices.Clone)
}

func (m *fieldErrors) checkRoles(roles map[string][]Permission, c *catalog.Catalog) {
	for _, name := range slices.Sorted(maps.Keys(roles)) {
		field := "Roles[" + text.Quote(name) + "]"
		m.check(text.IsLabel(name), field, text.LabelRule)
		m.check(len(roles[name]) > 0, field, "must hold at least one permission")
		for _, p := range roles[name] {
			m.note(field, c.CheckGrant(nil, string(p)))
		}
	}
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
	if err := checkUserID(userID); err != nil {
		return err
	}
	_, err := s.keys.ChangeUser(ctx, userID, record.Unrevoked, func(d *keystore.Draft) {
		d.Audit.Kind = audit.UserInvalidated
		d.Force = true // the write puts the key in the change feed
	})
	return err
}
