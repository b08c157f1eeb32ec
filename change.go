package apikey

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/store"
)

// draft is a key in the middle of a change. An edit replaces the key's slices
// and marks, and never writes into them, so that before stays as it was.
type draft struct {
	*record.Key
	before *record.Key // nil for a new key
	totals store.Totals
	now    time.Time

	// A draft is written if it has a Kind and differs from before, or if force
	// is set. The rest of its audit entry is filled in.
	audit  AuditEntry
	alert  *Alert
	force  bool
	delete bool
}

// editable is the rule for changing what a key is: it must not be revoked, and
// its private part must be readable.
func (d *draft) editable() error {
	if d.Revocation != nil {
		return &StateError{KeyID: d.ID, Status: StatusRevoked}
	}
	if d.Sealed != nil {
		return d.Sealed.Err
	}
	return nil
}

func (d *draft) mark(reason string) *record.Mark {
	d.audit.Reason = cleanReason(reason)
	return &record.Mark{At: record.At(d.now), Reason: d.audit.Reason}
}

func (s *Service) viewOf(d *draft) (*Key, error) {
	use, err := s.useOf(d.Key, d.totals)
	if err != nil {
		return nil, err
	}
	return view(d.Key, use, d.now), nil
}

// transaction is one change to the keys of some users.
type transaction struct {
	svc    *Service
	reader store.KeyReader
	now    time.Time
	held   map[holding]int // keys that count toward a cap, with those of this transaction
	writes []store.KeyWrite
	idStem string // see newID

	userIDs      []string
	accountTiers map[string]string // by user ID; nil until a new key needs it
	uncapped     bool              // keys follow their account to a tier, however many they are
}

// holding names the cap on one user's keys on one tier, or on all if tier is empty.
type holding struct{ userID, tier string }

// newID returns an ID that begins like the others of this transaction. That is
// for speed: many writes then land in one place of each index, where wholly
// random IDs would dirty a page each, and an import would slow as the store grew.
func (tx *transaction) newID(prefix string) string {
	const stemLen = 3 // which leaves 115 random bits
	random := newID("")
	if tx.idStem == "" {
		tx.idStem = random[:stemLen]
	}
	return prefix + tx.idStem + random[stemLen:]
}

// transact is the only way in which keys change. What edit saves is written
// with its audit entries, all or nothing, and this node obeys it on return.
func (s *Service) transact(ctx context.Context, userIDs []string, edit func(context.Context, *transaction) error) error {
	if s.closed.Load() {
		return ErrClosed
	}
	ctx, cancel := context.WithTimeout(ctx, s.callTimeout())
	defer cancel()
	tx := &transaction{svc: s, userIDs: userIDs, held: map[holding]int{}}
	var refusal error
	err := s.cfg.Store.EditKeys(ctx, userIDs, func(reader store.KeyReader) ([]store.KeyWrite, error) {
		tx.reader = reader
		tx.now = s.Now()
		refusal = edit(ctx, tx)
		return tx.writes, refusal
	})
	if refusal != nil {
		return refusal
	}
	// Even after an error, since the commit may have gone through.
	keyIDs := mapSlice(tx.writes, func(w store.KeyWrite) string { return w.Key.ID })
	s.announce(ctx, keyIDs, slices.ContainsFunc(tx.writes, func(w store.KeyWrite) bool { return w.Alert != nil }))
	return failed("change keys", err)
}

// announce makes this node, and soon all others, load keys again that have
// changed, and starts the delivery of any alerts that were stored with them.
func (s *Service) announce(ctx context.Context, keyIDs []string, alerts bool) {
	if len(keyIDs) > 0 {
		s.table.Invalidate(keyIDs)
		if err := s.cfg.Cache.Notify(context.WithoutCancel(ctx)); err != nil {
			s.cfg.Logger.Debug("apikey: other nodes will learn of a change at their next poll", "error", err)
		}
	}
	if alerts {
		s.wakeDelivery()
	}
}

// changeKey edits one key, and returns it as it is afterwards.
func (s *Service) changeKey(ctx context.Context, id string, edit func(*draft) error) (*draft, error) {
	stored, err := s.readKey(ctx, id) // for the user, whose keys the store locks
	if err != nil {
		return nil, err
	}
	var d *draft
	err = s.transact(ctx, []string{stored.UserID}, func(ctx context.Context, tx *transaction) error {
		drafts, err := tx.open(ctx, store.KeyFilter{IDs: []string{id}})
		if err != nil {
			return err
		}
		if len(drafts) == 0 {
			return ErrNotFound
		}
		d = drafts[0]
		if err := edit(d); err != nil {
			return err
		}
		return tx.save(ctx, d)
	})
	return d, err
}

// changeUser edits each of a user's keys in one of the states, or in any if
// none is given, and returns how many changed.
func (s *Service) changeUser(ctx context.Context, userID string, states []string, edit func(*draft)) (changed int, err error) {
	if err := checkUserID(userID); err != nil {
		return 0, err
	}
	filter := store.KeyFilter{UserID: userID, States: states, Limit: maxPageLimit}
	for more := true; more && err == nil; {
		var written int
		err = s.transact(ctx, []string{userID}, func(ctx context.Context, tx *transaction) error {
			drafts, err := tx.open(ctx, filter)
			if err != nil {
				return err
			}
			for _, d := range drafts {
				edit(d)
				if err := tx.save(ctx, d); err != nil {
					return err
				}
				filter.Before = d.Seq
			}
			written = len(tx.writes)
			more = len(drafts) == filter.Limit
			return nil
		})
		if err == nil {
			changed += written
		}
	}
	return changed, err
}

func (tx *transaction) open(ctx context.Context, filter store.KeyFilter) ([]*draft, error) {
	found, err := tx.reader.Keys(ctx, filter)
	if err != nil {
		return nil, failed("read keys", err)
	}
	drafts := make([]*draft, len(found))
	for i := range found {
		k, err := record.Decode(tx.svc.ring, &found[i])
		if err != nil {
			return nil, failed("read keys", err)
		}
		drafts[i] = &draft{Key: k, before: new(*k), totals: found[i].Totals, now: tx.now}
	}
	return drafts, nil
}

func (tx *transaction) save(ctx context.Context, d *draft) error {
	if d.before == nil {
		if err := tx.joinAccount(ctx, d.Key); err != nil {
			return err
		}
	}
	s, entry := tx.svc, d.audit
	entry.Changes = changesBetween(d.before, d.Key)
	unchanged := len(entry.Changes) == 0 && !d.force
	if entry.Kind == "" || unchanged {
		return nil
	}
	if err := tx.claimPlace(ctx, d); err != nil {
		return err
	}
	if entry.Kind != AuditUserInvalidated {
		d.Updated = record.At(tx.now)
	}
	entry.ID = tx.newID("evt_")
	entry.Time = tx.now
	entry.KeyID = d.ID
	entry.UserID = d.UserID
	entry.Actor = actorFrom(ctx)

	write := store.KeyWrite{Delete: d.delete}
	var err error
	if write.Key, err = d.Encode(s.ring); err != nil {
		return failed("encode a key", err)
	}
	if d.before == nil || !slices.EqualFunc(d.before.Hashes(), d.Hashes(), bytes.Equal) {
		write.Hashes = d.Hashes()
	}
	if write.Audit, err = s.sealAudit(&entry); err != nil {
		return err
	}
	if d.alert != nil {
		d.alert.ID = entry.ID
		d.alert.Time = tx.now
		d.alert.KeyID = d.ID
		d.alert.UserID = d.UserID
		if write.Alert, err = s.sealAlert(d.alert, tx.now); err != nil {
			return err
		}
	}
	tx.writes = append(tx.writes, write)
	return nil
}

// unrevoked are the states of keys that may yet work.
var unrevoked = []string{record.Active, record.Suspended, record.Compromised}

// claimPlace enforces the caps on a user's keys when a key comes to count
// toward one: it is new, its expiry was extended, or it changed tier.
func (tx *transaction) claimPlace(ctx context.Context, d *draft) error {
	counts := func(k *record.Key) bool {
		return k != nil && k.Revocation == nil && !record.At(k.ExpiresAt).Reached(tx.now)
	}
	if !counts(d.Key) || tx.uncapped {
		return nil
	}
	var caps []KeyLimitError
	if !counts(d.before) {
		caps = append(caps, KeyLimitError{Max: tx.svc.cfg.MaxKeysPerUser})
	}
	newOnTier := !counts(d.before) || d.before.Tier != d.Tier
	if t := tx.svc.catalog.tiers[d.Tier]; t != nil && t.MaxKeys > 0 && newOnTier {
		caps = append(caps, KeyLimitError{Max: t.MaxKeys, Tier: t.Name})
	}
	for _, limit := range caps {
		h := holding{d.UserID, limit.Tier}
		if _, counted := tx.held[h]; !counted {
			n, err := tx.reader.CountKeys(ctx, store.KeyFilter{UserID: h.userID, Tier: h.tier, States: unrevoked, ExpiresAfter: tx.now})
			if err != nil {
				return failed("count keys", err)
			}
			tx.held[h] = n
		}
		if tx.held[h] >= limit.Max {
			return &limit
		}
	}
	for _, limit := range caps {
		tx.held[holding{d.UserID, limit.Tier}]++
	}
	return nil
}
