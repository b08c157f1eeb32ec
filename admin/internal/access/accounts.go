package access

import (
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/apikey/apikey"
)

// A user may read their own account, and change nothing about it but its caps: its
// tier and its credit are what they paid for. A user may leave userID empty to mean
// themselves.

// operatorOnlyFor refuses anyone but an operator an action on a user. Another
// user is not found, as on every route.
func (s *Session) operatorOnlyFor(userID, action string) error {
	if _, err := s.scope(userID); err != nil {
		return err
	}
	return s.OperatorOnly(action)
}

// Account returns a user's account, or apikey.ErrNoAccount.
func (s *Session) Account(ctx context.Context, userID string) (*apikey.Account, error) {
	userID, err := s.scope(userID)
	if err != nil {
		return nil, err
	}
	return s.svc.GetAccount(ctx, userID)
}

// AccountIfAny is Account, but returns nil if the user has none or the store
// keeps none.
func (s *Session) AccountIfAny(ctx context.Context, userID string) (*apikey.Account, error) {
	account, err := s.Account(ctx, userID)
	if errors.Is(err, apikey.ErrNoAccount) || errors.Is(err, errors.ErrUnsupported) {
		return nil, nil
	}
	return account, err
}

// Accounts returns a page of all users' accounts.
func (s *Session) Accounts(ctx context.Context, q apikey.AccountQuery) (*apikey.Page[apikey.Account], error) {
	if err := s.OperatorOnly("list accounts"); err != nil {
		return nil, err
	}
	return s.svc.ListAccounts(ctx, q)
}

// SetAccount creates an account, changes it or opens it again.
func (s *Session) SetAccount(ctx context.Context, userID string, req apikey.AccountRequest) (*apikey.Account, error) {
	if err := s.operatorOnlyFor(userID, "change an account"); err != nil {
		return nil, err
	}
	return s.svc.SetAccount(ctx, userID, req)
}

// SetAccountCaps replaces an account's caps. They can only lower a limit, so a user may
// set their own.
func (s *Session) SetAccountCaps(ctx context.Context, userID string, caps apikey.Caps) (*apikey.Account, error) {
	userID, err := s.scope(userID)
	if err != nil {
		return nil, err
	}
	return s.svc.SetAccountCaps(ctx, userID, caps)
}

// CloseAccount ends an account's cycle, and stops its keys.
func (s *Session) CloseAccount(ctx context.Context, userID string, req apikey.CloseAccountRequest) (*apikey.Account, error) {
	if err := s.operatorOnlyFor(userID, "close an account"); err != nil {
		return nil, err
	}
	return s.svc.CloseAccount(ctx, userID, req)
}

// DeleteAccount removes an account with its credit and statements.
func (s *Session) DeleteAccount(ctx context.Context, userID string) error {
	if err := s.operatorOnlyFor(userID, "delete an account"); err != nil {
		return err
	}
	return s.svc.DeleteAccount(ctx, userID)
}

// AddCredit adds credit or takes it back, once for each reference.
func (s *Session) AddCredit(ctx context.Context, userID string, req apikey.CreditRequest) (*apikey.CreditResult, error) {
	if err := s.operatorOnlyFor(userID, "change credit"); err != nil {
		return nil, err
	}
	return s.svc.AddCredit(ctx, userID, req)
}

// Credit returns a page of an account's entries of credit. A user sees neither
// which operator made an entry nor their note.
func (s *Session) Credit(ctx context.Context, userID string, q apikey.CreditQuery) (*apikey.Page[apikey.CreditEntry], error) {
	userID, err := s.scope(userID)
	if err != nil {
		return nil, err
	}
	page, err := s.svc.CreditEntries(ctx, userID, q)
	return redactPage(page, func(e *apikey.CreditEntry) {
		if !s.Operator {
			e.Actor = anonymous(e.Actor)
			e.Reason = ""
		}
	}), err
}

// CurrentStatement stands for the ID of the open cycle's statement.
const CurrentStatement = "current"

// Statement returns one of an account's statements by its ID.
func (s *Session) Statement(ctx context.Context, userID, id string) (*apikey.Statement, error) {
	if id == CurrentStatement {
		return s.StatementAt(ctx, userID, time.Time{})
	}
	userID, err := s.scope(userID)
	if err != nil {
		return nil, err
	}
	return s.svc.GetStatement(ctx, userID, id)
}

// StatementAt returns the statement of the cycle that holds a time, by default now.
func (s *Session) StatementAt(ctx context.Context, userID string, at time.Time) (*apikey.Statement, error) {
	userID, err := s.scope(userID)
	if err != nil {
		return nil, err
	}
	return s.svc.Statement(ctx, userID, at)
}

// Statements returns a page of an account's statements, the newest first.
func (s *Session) Statements(ctx context.Context, userID string, q apikey.StatementQuery) (*apikey.Page[apikey.Statement], error) {
	userID, err := s.scope(userID)
	if err != nil {
		return nil, err
	}
	return s.svc.ListStatements(ctx, userID, q)
}

// FinalStatements returns all accounts' statements in the order in which they
// became final.
func (s *Session) FinalStatements(ctx context.Context, q apikey.StatementQuery) (*apikey.StatementBatch, error) {
	if err := s.OperatorOnly("read all accounts' statements"); err != nil {
		return nil, err
	}
	return s.svc.FinalStatements(ctx, q)
}

// ExportStatements writes final statements as CSV. A user gets only their own.
func (s *Session) ExportStatements(ctx context.Context, w io.Writer, q apikey.StatementExportQuery) error {
	userID, err := s.scope(q.UserID)
	if err != nil {
		return err
	}
	q.UserID = userID
	return s.svc.ExportStatements(ctx, w, q)
}

// checkTierExists refuses to read the limits of a tier that is no longer configured.
func (s *Session) checkTierExists(name, whose string) error {
	if s.Tier(name).Name != "" {
		return nil
	}
	return Refuse(http.StatusConflict, string(apikey.ReasonUnknownTier), "The "+whose+"'s tier no longer exists, so its requests are refused.")
}
