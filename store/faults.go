package store

import "errors"

// ErrBusy is wrapped, together with the context's error, by a call that ended
// while it still waited for one of the store's own connections. The database
// was never asked, so a Service does not take it for an outage.
var ErrBusy = errors.New("every connection to the database is in use")

// TextChecker is an optional interface of a store whose database cannot hold
// all of Unicode. Such a store must still accept any text in any method, in an
// escaped form if need be, so that no usage is lost to one character. A Service
// asks before it accepts a key's name or its user's ID, which other programs
// read from the database.
type TextChecker interface {
	// CheckText returns nil if the database can hold text as it is. Otherwise
	// the error completes a sentence that begins with the field's name.
	CheckText(text string) error
}
