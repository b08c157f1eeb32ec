package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/display"
)

var auditKinds = []apikey.AuditKind{
	apikey.AuditCreated, apikey.AuditImported, apikey.AuditUpdated, apikey.AuditTierChanged, apikey.AuditRegenerated,
	apikey.AuditSuspended, apikey.AuditResumed, apikey.AuditCompromised, apikey.AuditRevoked, apikey.AuditDeleted,
	apikey.AuditAccountCreated, apikey.AuditAccountUpdated, apikey.AuditAccountClosed, apikey.AuditAccountReopened,
	apikey.AuditAccountDeleted, apikey.AuditCreditAdded, apikey.AuditLimitsReset,
	apikey.AuditSuspicious, apikey.AuditLimitExceeded, apikey.AuditAccessDenied, apikey.AuditInvalidAttempts, apikey.AuditUserInvalidated,
}

func (a *app) auditCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "audit [ID]",
		Short: "List the audit log, newest first",
		Example: `  apikey audit key_…
  apikey audit --kind key.revoked,key.compromised --from 7d`,
		Args: keyIDs(0, 1),
	}
	var q apikey.AuditQuery
	var bounds rangeFlags
	var pages pageFlags
	cmd.Flags().StringVar(&q.UserID, "user", "", "only entries about the user with this `ID`")
	kinds := cmd.Flags().StringSlice("kind", nil, "only these kinds, such as key.revoked")
	bounds.register(cmd)
	pages.register(cmd)
	cmd.RunE = a.action(func(ctx context.Context, ids []string) (err error) {
		q.KeyID = cmp.Or(ids...)
		q.Kinds = convert[apikey.AuditKind](*kinds)
		for _, kind := range q.Kinds {
			if !slices.Contains(auditKinds, kind) {
				return failure(exitInvalid, "--kind: %q is not one of %s", kind, join(auditKinds))
			}
		}
		q.From, q.To, err = bounds.read(a)
		if err != nil {
			return err
		}
		svc, err := a.open(ctx, lenient)
		if err != nil {
			return err
		}
		page, err := readPages(pages, func(cursor string, limit int) (*apikey.Page[apikey.AuditEntry], error) {
			q.Cursor, q.Limit = cursor, limit
			return svc.AuditLog(ctx, q)
		})
		if err != nil {
			return err
		}
		table := display.NewTable("TIME", "KIND", "KEY", "USER", "ACTOR", "DETAIL")
		for _, e := range page.Items {
			table.Row(a.when(e.Time), string(e.Kind), e.KeyID, e.UserID, e.Actor, detailOf(&e))
		}
		defer notePage(a, page, "entries")
		return show(a, page, table)
	})
	return cmd
}

// detailOf sums an entry up. The JSON has all of it.
func detailOf(e *apikey.AuditEntry) string {
	var parts []string
	if e.Reason != "" {
		parts = append(parts, e.Reason)
	}
	// Every field of a new key is a change, so only two of them are named.
	isNew := e.Kind == apikey.AuditCreated || e.Kind == apikey.AuditImported
	for _, c := range e.Changes {
		switch {
		case !isNew:
			parts = append(parts, fmt.Sprintf("%s: %s → %s", c.Field, abridge(c.From), abridge(c.To)))
		case c.Field == "name", c.Field == "tier":
			parts = append(parts, c.Field+": "+abridge(c.To))
		}
	}
	for _, i := range e.Indicators {
		parts = append(parts, fmt.Sprintf("%s %.2f", i.Kind, i.Severity))
	}
	if e.Count > 0 {
		parts = append(parts, "attempts: "+count(e.Count))
	}
	if len(e.Sources) > 0 {
		parts = append(parts, fmt.Sprint("from ", e.Sources))
	}
	return strings.Join(parts, "; ")
}

func abridge(value string) string {
	const most = 60
	if runes := []rune(value); len(runes) > most {
		return string(runes[:most-1]) + "…"
	}
	return cmp.Or(value, "(none)")
}
