// Package access decides what a caller may see and do. The API and the
// dashboard reach the service only through a [Session], so each rule holds for both.
package access

import (
	"strings"

	"github.com/apikey/apikey"
)

// Caller is an operator or a user. Without a Name it is nobody.
type Caller struct {
	Name     string // of an operator, or the ID of a user
	Person   string // who acts for a user, if that is known
	Operator bool
	ReadOnly bool
	Choices  Choices
}

// Choices is what the application lets a user give to their own keys.
type Choices struct {
	Tiers       []string
	Permissions []apikey.Permission
	Roles       []string
}

// actor names the caller in the audit log. The prefix keeps a user from passing
// for an operator, or for the service, by the choice of their ID.
func (c Caller) actor() string {
	switch {
	case c.Operator:
		return "operator:" + c.Name
	case c.Person != "":
		return "user:" + c.Name + " (" + c.Person + ")"
	default:
		return "user:" + c.Name
	}
}

// isUser reports whether an actor is the calling user, through any of their people.
func (c Caller) isUser(actor string) bool {
	person, found := strings.CutPrefix(actor, "user:"+c.Name)
	return found && (person == "" || strings.HasPrefix(person, " ("))
}

// MayChange refuses a caller who may only look.
func (c Caller) MayChange() error {
	if c.ReadOnly {
		return forbidden("You can look, but not make changes.")
	}
	return nil
}
