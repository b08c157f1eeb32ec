package delivery

import (
	"encoding/json"
	"fmt"
	"time"

	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/seal"
	"github.com/apikey/apikey/store"
)

// History is what is known of an alert's failed attempts.
//
// It is stored as one more member of the alert's JSON. So it is encrypted and
// deleted with the alert, and a node that does not know of it passes over it.
type History struct {
	// Attempts is the store's count at the last failure.
	Attempts int `json:"attempts"`

	// Error and FailedAt describe the last failure. RetryAt is the retry time
	// that it set, and zero if the alert was given up.
	Error    string    `json:"error"`
	FailedAt time.Time `json:"failedAt"`
	RetryAt  time.Time `json:"retryAt,omitzero"`

	// Failing is the time from the first failure to the last.
	Failing time.Duration `json:"failing"`
}

// historyMember is the name of the History in an alert's JSON.
const historyMember = "delivery"

// failingAt returns for how long the alert has been failing, given that this
// attempt has failed too.
func (h History) failingAt(now time.Time, attempt int) time.Duration {
	first := h.FailedAt.IsZero()
	resent := attempt <= h.Attempts // The store's count has begun again.
	if first || resent {
		return 0
	}
	// No pause is longer than longestWait, so a longer gap means that the clock
	// jumped or that no node was running. Neither is the receiver's fault. A
	// jump back counts against the jump forward that it corrects.
	gap := min(max(now.Sub(h.FailedAt), -longestWait), longestWait)
	return max(h.Failing+gap, 0)
}

// Message is an alert as the store holds it, decrypted.
type Message struct {
	JSON    []byte
	History History
}

// Open decrypts a stored alert.
func Open(ring seal.Ring, stored *store.Alert) (Message, error) {
	content, err := ring.Open(label(stored.ID), stored.Private)
	if err != nil {
		return Message{}, err
	}
	var members struct {
		History History `json:"delivery"`
	}
	if err := json.Unmarshal(content, &members); err != nil {
		return Message{}, fmt.Errorf("read alert %s: %w", stored.ID, err)
	}
	return Message{JSON: content, History: members.History}, nil
}

// seal returns the Private field of the alert with its present History. The
// other members stay as they are, since a newer node may have written them.
func (m Message) seal(ring seal.Ring, id string) ([]byte, error) {
	history, err := json.Marshal(m.History)
	if err != nil {
		return nil, err
	}
	members := map[string]json.RawMessage{}
	if err := json.Unmarshal(m.JSON, &members); err != nil {
		return nil, err
	}
	members[historyMember] = history
	return record.SealJSON(ring, label(id), &members)
}

// label binds a ciphertext to its alert.
func label(id string) string { return "alert " + id }
