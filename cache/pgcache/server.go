package pgcache

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/internal/counter"
	"github.com/apikey/apikey/internal/engine"
)

// server implements [engine.Server] for one node.
type server struct {
	*table
	settings *settings
	node     string

	hears    atomic.Bool   // the last poll succeeded
	reserved chan struct{} // raised by an exchange that got a reservation
	recalled recalled
}

func (p *Cache) connect(node string) engine.Server {
	return &server{table: p.table, settings: &p.settings, node: node, reserved: make(chan struct{}, 1)}
}

func (s *server) Exchange(ctx context.Context, exchanges []*counter.Exchange, replies []counter.Reply) {
	updates := make([]update, len(exchanges))
	for i, x := range exchanges {
		updates[i] = update{subject: x.Subject, items: x.Items, change: func(r *row, clock int64) {
			// A new epoch is named after the clock, and must follow any that was erased.
			replies[i] = r.Apply(s.node, x, max(clock, r.erased+1), s.settings.lease.Microseconds())
		}}
	}
	s.apply(ctx, updates)

	for i := range updates {
		if err := updates[i].failure; err != nil {
			replies[i] = counter.Reply{Err: fmt.Errorf("pgcache: %w", err)}
		}
		if replies[i].Outcome == counter.Reserved {
			select {
			case s.reserved <- struct{}{}:
			default:
			}
		}
	}
}

// Punctual returns nil. A statement costs the server far more than a hand-over between
// goroutines costs the node, so it is better that requests share one.
func (*server) Punctual() engine.Exchanger { return nil }

func (s *server) WasErased(ctx context.Context, subject string, epoch int64) bool {
	key := idOf(subject)
	var rows []stored
	err := s.db.Select(ctx, &rows, "SELECT data FROM apikeycache_subjects WHERE id = $1::bytea", key[:])
	return err == nil && len(rows) == 1 && epoch <= decodeRow(rows[0].Data).erased
}

const (
	// The first clean-up is soon, since a node may not live for long.
	firstCleanUp = 2 * time.Second
	cleanUpEvery = time.Minute

	deleteExpired = `DELETE FROM apikeycache_subjects WHERE id = ANY(ARRAY(
	SELECT id FROM apikeycache_subjects WHERE expires_at < (SELECT ` + serverClock + `)
	ORDER BY expires_at LIMIT 500 FOR UPDATE SKIP LOCKED
)) RETURNING true`
)

// cleanUp drops idle rows from memory and expired ones from the table, until ctx ends.
func (s *server) cleanUp(ctx context.Context) {
	for pause := firstCleanUp; engine.Sleep(ctx, pause); pause = cleanUpEvery {
		s.recent.age()
		for s.deleteSomeExpired(ctx) {
		}
	}
}

// deleteSomeExpired reports whether it deleted any. After a failure, the next clean-up
// tries again.
func (s *server) deleteSomeExpired(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, s.settings.patience())
	defer cancel()
	var deleted []bool
	return s.db.Select(ctx, &deleted, deleteExpired) == nil && len(deleted) > 0
}
