// Package compat checks that what each release stored still opens whole, and that a
// running node of the latest release serves beside one of today's. It has only tests.
//
// Each folder in testdata holds a SQLite file and a PostgreSQL dump that one
// version wrote, and beside each what that version read from it. Never change a
// folder that has been released. When a stored format changes, add one, and write
// it again after each further change until it is released:
//
//	rm -rf internal/compat/testdata/v3 && go test ./internal/compat -run TestWrite -write v3
package compat
