package sqlstore

import (
	"context"
	"errors"

	"github.com/apikey/apikey/doctor"
)

// Examine is Check, with a mismatch as a finding. Neither is a risk to a node
// that is running, which is how a fleet is upgraded.
func (s Schema) Examine(ctx context.Context, db DB) ([]doctor.Finding, error) {
	switch err := s.Check(ctx, db); {
	case errors.Is(err, ErrSchemaTooOld):
		return []doctor.Finding{{
			Code:    "schema_too_old",
			Problem: "The tables are missing, or older than this program needs.",
			Remedy:  `If this is the right database, run "apikey migrate" or start the application.`,
		}}, nil
	case errors.Is(err, ErrSchemaTooNew):
		return []doctor.Finding{{
			Code:    "schema_too_new",
			Problem: "A later version has migrated the database, so this program cannot start on it again.",
			Remedy:  "Upgrade the program.",
		}}, nil
	default:
		return nil, err
	}
}
