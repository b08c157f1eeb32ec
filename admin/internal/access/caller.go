// Package access decides what a caller may see and do. The API and the
// dashboard reach the service only through a [Session], so each rule holds for both.
package access

import "github.com/apikey/apikey"

// Caller is an operator or a user. Without a Name it is nobody.
type Caller struct {
	Name     string // of an operator, or the ID of a user
	Operator bool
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
	if c.Operator {
		return "operator:" + c.Name
	}
	return "user:" + c.Name
}
