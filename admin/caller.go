package admin

import (
	"net/http"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/access"
)

// Authorizer says who made a request, as a rule by reading the application's
// own session. It returns the zero Caller if nobody is signed in. An error
// means that it could not find out: it is logged, and the request gets 503.
type Authorizer func(*http.Request) (Caller, error)

// Caller is an operator, one user, or nobody. The zero Caller is nobody.
type Caller struct{ caller access.Caller }

// Operator returns a caller who may do anything to any key. The audit log calls
// them "operator:" and the name. An empty name gives nobody.
func Operator(name string) Caller {
	return Caller{access.Caller{Name: name, Operator: true}}
}

// User returns a caller who may see, edit, rotate and revoke the keys of one
// user. They cannot create a key, or add to what one may do, without
// [Caller.Allow]. The audit log calls them "user:" and the ID. An empty ID gives
// nobody.
func User(id string) Caller {
	return Caller{access.Caller{Name: id}}
}

// Choices is what a user may give to their own keys. An empty list allows none.
type Choices struct {
	// Tiers names the tiers on which the user may create keys, and to which
	// they may move one. A Custom tier is never theirs to choose.
	//
	// For a user with an account, a list that is not empty stands for the
	// account's tier alone, since all their keys are on it.
	Tiers []string

	// Permissions may be granted to keys on those tiers. "*" allows all that
	// the key's tier does. A user may grant a wildcard only if one entry covers
	// the whole of it.
	Permissions []apikey.Permission

	// Roles may be granted to keys on those tiers, whatever Permissions says.
	Roles []string
}

// Allow returns c with these choices in place of any that it had. It makes no
// difference to an operator, or to nobody.
func (c Caller) Allow(choices Choices) Caller {
	c.caller.Choices = access.Choices(choices)
	return c
}

// Person returns c with the name of the person who acts for the user, as an employee
// does for a company. The audit log then has it in brackets after the user's ID, and
// the user's other people can see it. It makes no difference to an operator.
func (c Caller) Person(name string) Caller {
	if !c.caller.Operator {
		c.caller.Person = name
	}
	return c
}

// ReadOnly returns a caller who sees all that c does, and gets 403 for any change.
func (c Caller) ReadOnly() Caller {
	c.caller.ReadOnly = true
	return c
}
