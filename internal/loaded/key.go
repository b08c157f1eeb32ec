// Package loaded turns stored keys into the form that requests use, and keeps
// those in a key table.
package loaded

import (
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/internal/catalog"
	"github.com/apikey/apikey/internal/detect"
	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/middleware"
)

// Key is a key as the key table holds it for one secret, with all that a request
// needs worked out. Only Limits, Tally, SeenWithOthers and user change.
//
// With many keys in use, a request spends most of its time waiting for memory.
// So what it reads comes first, and is small.
type Key struct {
	*catalog.Grant
	expires    record.Instant // the key
	retires    record.Instant // the secret, if it was replaced
	inService  bool           // neither suspended, compromised nor revoked
	restricted bool           // it has an allow-list
	Imported   bool           // the secret lacks the form of ours
	Indirect   bool           // it was loaded for tokens or by its ID, and not for a secret

	Limits limit.Key
	Tally  ledger.Key

	// SecretGeneration is the number of the secret that it was loaded for.
	SecretGeneration int64

	state   string
	allowed []netip.Prefix
	packed  record.Packed
	user    userCache

	// SeenWithOthers says that the key's clients also send credentials that are
	// meant for another system.
	SeenWithOthers atomic.Bool
}

// ID returns the key's ID.
func (key *Key) ID() string { return key.Tally.KeyID }

// UserID returns the ID of the key's user.
func (key *Key) UserID() string { return key.Tally.UserID }

// Unpack returns the key as it was read, for showing.
func (key *Key) Unpack() (record.Key, record.Use) { return key.packed.Unpack() }

// Retired reports whether the secret was replaced, and its grace period is over.
func (key *Key) Retired(now time.Time) bool { return key.retires.Reached(now) }

// Active reports whether Status is record.Active.
func (key *Key) Active(now time.Time) bool { return key.inService && !key.expires.Reached(now) }

// Status returns the key's state, or record.Expired.
func (key *Key) Status(now time.Time) string {
	return record.StatusAt(key.state, key.expires.Time(), now)
}

// Allows reports whether the key may be used from an address.
func (key *Key) Allows(addr netip.Addr) bool {
	return !key.restricted || slices.ContainsFunc(key.allowed, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// AllowedAddr returns an address that the key allows.
func (key *Key) AllowedAddr() netip.Addr {
	if !key.restricted {
		return netip.Addr{}
	}
	return key.allowed[0].Addr()
}

// VouchesFor reports whether the key's allow-list makes an address one that
// detection need not suspect.
func (key *Key) VouchesFor(addr netip.Addr) bool {
	return key.restricted && detect.AllowListed(key.allowed, addr)
}

// ResetName stands for the key's subject in its stored resets. A shared tier's
// subject has a NUL, which is best kept out of stored text.
func (key *Key) ResetName() string {
	if key.Limits.Account != nil {
		return key.Limits.Subject
	}
	return key.SharedTier
}

// AllowList returns the ranges that k may be used from. It is nil for any.
func AllowList(k *record.Key) []netip.Prefix {
	var list []netip.Prefix
	for _, entry := range k.AllowedIPs {
		prefix, _ := middleware.ParsePrefix(entry) // an invalid one matches nothing
		list = append(list, prefix)
	}
	return list
}
