package access

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/apikey/apikey"
)

// formsRemembered is how many of the latest forms about one user are known again.
const formsRemembered = 50

// Once calls do while no other form about the user is handled on any node, unless a form
// with the same digest has succeeded before. An empty digest is never a repeat.
//
// With a store that has no notes, forms take turns only on this node, and none is known again.
func (s *Session) Once(ctx context.Context, userID, digest string, do func(context.Context) error) (repeated bool, err error) {
	var began bool
	err = s.svc.Exclusively(ctx, "admin forms of "+userID, func(ctx context.Context, note *apikey.Note) error {
		began = true
		done := strings.Fields(string(note.Data()))
		repeated = slices.Contains(done, digest)
		if repeated {
			return nil
		}
		if err := do(ctx); err != nil || digest == "" {
			return err
		}
		done = append(done[max(0, len(done)+1-formsRemembered):], digest)
		// The change is made, and its answer may hold a secret, so this must not fail it.
		if err := note.Save([]byte(strings.Join(done, " "))); err != nil {
			s.manager.logger.WarnContext(ctx, "admin: a form could not be noted as done", "error", err)
		}
		return nil
	})
	if began || !errors.Is(err, errors.ErrUnsupported) {
		return repeated, err
	}
	if err := s.manager.formTurn.Acquire(ctx, 1); err != nil {
		return false, err
	}
	defer s.manager.formTurn.Release(1)
	return false, do(ctx)
}
