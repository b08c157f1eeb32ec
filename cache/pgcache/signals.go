package pgcache

// LISTEN does not work behind a pooler, so nodes leave messages in a table and poll it.
// The table has a fixed number of slots, and a message replaces the one before it in its
// slot. That loses few, and a request that waits for a recall repeats it.

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/apikey/apikey/internal/engine"
)

// A recall's slot is the first byte of its subject's id. These two follow.
const (
	noticeSlot = 256

	// lifeSlot is written only when it is missing. A new version there shows a wipe.
	lifeSlot = 257
)

const (
	// A node polls often only while it may have a reservation to give back, which is for
	// reservedFor after it last got one.
	oftenEvery  = 25 * time.Millisecond
	seldomEvery = 200 * time.Millisecond
	reservedFor = 3 * time.Second

	// signalLife is how long polls return a message.
	signalLife = 2 * time.Second
)

const (
	sendSignals = `INSERT INTO apikeycache_signals (slot, subject, version, erased, sent_at)
SELECT DISTINCT ON (slot) slot, subject, $3::bigint, $4::bigint <> 0, ` + serverClock + `
FROM unnest($1::bigint[], $2::bytea[]) given (slot, subject) ORDER BY slot
ON CONFLICT (slot) DO UPDATE
SET subject = excluded.subject, version = excluded.version, erased = excluded.erased, sent_at = excluded.sent_at`

	signalColumns = "slot, subject, version, erased, " + serverClock + " AS clock"

	// beginLife returns the row of whichever node came first.
	beginLife = `INSERT INTO apikeycache_signals (slot, subject, version, erased, sent_at)
VALUES ($1::bigint, '', $2::bigint, false, 0) ON CONFLICT (slot) DO UPDATE SET sent_at = 0
RETURNING ` + signalColumns

	readSignals = `SELECT ` + signalColumns + ` FROM apikeycache_signals
WHERE slot = $1::bigint OR sent_at > (SELECT ` + serverClock + ` - $2::bigint)`
)

type signal struct {
	Slot    int64  `db:"slot"`
	Subject []byte `db:"subject"`
	Version int64  `db:"version"`
	Erased  bool   `db:"erased"`
	Clock   int64  `db:"clock"`
}

// exec runs a statement that returns no rows.
func (t *table) exec(ctx context.Context, statement string, args ...any) error {
	return t.db.Select(ctx, new([]bool), statement, args...)
}

// recall tells all nodes to give back their reservations on some subjects.
func (t *table) recall(ctx context.Context, ids [][]byte, erased bool) error {
	slots := make([]int64, len(ids))
	for i := range ids {
		slots[i] = int64(ids[i][0])
	}
	var flag int64
	if erased {
		flag = 1
	}
	return t.exec(ctx, sendSignals, slots, ids, newVersion(), flag)
}

func (s *server) Notify(ctx context.Context) error {
	return s.exec(ctx, sendSignals, []int64{noticeSlot}, [][]byte{{}}, newVersion(), int64(0))
}

// Recall sends at most one message about a subject between two polls, however many
// requests wait for it.
func (s *server) Recall(ctx context.Context, subject string) error {
	if !s.recalled.add(subject, s.pollEvery()) {
		return nil
	}
	key := idOf(subject)
	return s.recall(ctx, [][]byte{key[:]}, false)
}

// recalled is the subjects that a node has recalled since some time.
type recalled struct {
	mu       sync.Mutex
	since    time.Time
	subjects map[string]bool
}

// add reports whether the subject is new. It starts afresh once in each period.
func (r *recalled) add(subject string, period time.Duration) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.since) >= period {
		r.since = time.Now()
		r.subjects = map[string]bool{}
	}
	isNew := !r.subjects[subject]
	r.subjects[subject] = true
	return isNew
}

// pollEvery leaves a request time for several recalls before its deadline.
func (s *server) pollEvery() time.Duration { return min(oftenEvery, s.settings.deadline/8) }

func (s *server) HearsRecalls() bool { return s.hears.Load() }

// Listen also cleans up, since it runs for as long as the node does.
func (s *server) Listen(ctx context.Context, node engine.Listener) {
	var cleaning sync.WaitGroup
	defer cleaning.Wait()
	cleaning.Go(func() { s.cleanUp(ctx) })

	l := listener{server: s, to: node}
	var reservedAt time.Time
	for {
		s.hears.Store(l.poll(ctx) == nil)
		if !engine.Sleep(ctx, s.pollEvery()) {
			return
		}
		idle := seldomEvery - s.pollEvery()
		if time.Since(reservedAt) < reservedFor {
			idle = 0
		}
		select {
		case <-s.reserved:
			reservedAt = time.Now()
		case <-time.After(idle):
		case <-ctx.Done():
			return
		}
	}
}

// listener belongs to the goroutine that runs [server.Listen].
type listener struct {
	*server
	to engine.Listener

	seen     [lifeSlot + 1]int64 // the version in each slot
	polledAt time.Time           // when the last poll that succeeded began
}

// poll passes on the messages that are new.
func (l *listener) poll(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, l.settings.patience())
	defer cancel()
	began := time.Now()
	var signals []signal
	if err := l.db.Select(ctx, &signals, readSignals, int64(lifeSlot), signalLife.Microseconds()); err != nil {
		return err
	}
	if !slices.ContainsFunc(signals, func(m signal) bool { return m.Slot == lifeSlot }) {
		var life []signal
		if err := l.db.Select(ctx, &life, beginLife, int64(lifeSlot), newVersion()); err != nil {
			return err
		}
		signals = append(signals, life...)
	}

	for _, m := range signals {
		l.setClock(m.Clock)
		if m.Slot >= 0 && m.Slot <= lifeSlot && m.Version != l.seen[m.Slot] {
			l.deliver(m)
			l.seen[m.Slot] = m.Version
		}
	}
	if time.Since(l.polledAt) > signalLife {
		l.to.Noticed() // for any that were missed
	}
	l.polledAt = began
	return nil
}

func (l *listener) deliver(m signal) {
	switch {
	case m.Slot == noticeSlot:
		l.to.Noticed()
	case m.Slot == lifeSlot:
		if l.seen[lifeSlot] != 0 {
			l.to.Reconnected()
		}
	case len(m.Subject) == len(id{}):
		if w, ok := l.recent.find(id(m.Subject)); ok {
			l.to.Recalled(w.subject, m.Erased)
		}
	}
}
