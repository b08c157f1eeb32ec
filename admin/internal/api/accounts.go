package api

import (
	"io"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/amount"
)

func listAccounts(r *request) (*apikey.Page[apikey.Account], error) {
	var q apikey.AccountQuery
	err := r.readQuery(paging(&q.Cursor, &q.Limit), params{
		"userIdPrefix": text(&q.UserIDPrefix),
		"tier":         text(&q.Tier),
		"status":       text(&q.Status),
		"minShare":     fraction(&q.MinShare),
		"order":        text(&q.Order),
	})
	if err != nil {
		return nil, err
	}
	return r.session.Accounts(r.ctx, q)
}

func getAccount(r *request) (*apikey.Account, error) {
	if err := r.readQuery(); err != nil {
		return nil, err
	}
	return r.session.Account(r.ctx, r.id)
}

func setAccount(r *request) (*apikey.Account, error) {
	var req apikey.AccountRequest
	var allowances *amount.Allowances
	known := fieldsOf(&req)
	known["allowances"] = patch(&allowances) // which may say "unlimited"
	if err := r.readBody(known); err != nil {
		return nil, err
	}
	if allowances != nil {
		req.Allowances = new(allowances.Convert())
	}
	return r.session.SetAccount(r.ctx, r.id, req)
}

func setAccountCaps(r *request) (*apikey.Account, error) {
	var caps apikey.Caps
	if err := r.readBody(fieldsOf(&caps)); err != nil {
		return nil, err
	}
	return r.session.SetAccountCaps(r.ctx, r.id, caps)
}

func closeAccount(r *request) (*apikey.Account, error) {
	var req apikey.CloseAccountRequest
	if err := r.readBody(fieldsOf(&req)); err != nil {
		return nil, err
	}
	return r.session.CloseAccount(r.ctx, r.id, req)
}

func deleteAccount(r *request) (*changed, error) {
	if err := r.readBody(nil); err != nil {
		return nil, err
	}
	return &changed{Count: 1}, r.session.DeleteAccount(r.ctx, r.id)
}

// readEnvironment reads a query that chooses between an account's live keys and
// its test keys.
func (r *request) readEnvironment() (apikey.Environment, error) {
	environment := apikey.Live
	err := r.parseQuery(params{"environment": text(&environment)})
	return environment, err
}

func balance(r *request) (*apikey.Balance, error) {
	environment, err := r.readEnvironment()
	if err != nil {
		return nil, err
	}
	return r.session.Balance(r.ctx, r.id, environment)
}

func accountLimits(r *request) (*apikey.RateLimit, error) {
	environment, err := r.readEnvironment()
	if err != nil {
		return nil, err
	}
	return r.session.AccountLimits(r.ctx, r.id, environment)
}

func resetAccountLimits(r *request) (*apikey.RateLimit, error) {
	if err := r.readBody(nil); err != nil {
		return nil, err
	}
	if err := r.session.ResetAccountLimits(r.ctx, r.id); err != nil {
		return nil, err
	}
	return r.session.AccountLimits(r.ctx, r.id, apikey.Live)
}

func listCredit(r *request) (*apikey.Page[apikey.CreditEntry], error) {
	var q apikey.CreditQuery
	if err := r.parseQuery(paging(&q.Cursor, &q.Limit)); err != nil {
		return nil, err
	}
	return r.session.Credit(r.ctx, r.id, q)
}

func addCredit(r *request) (*apikey.CreditResult, error) {
	var req apikey.CreditRequest
	if err := r.readBody(fieldsOf(&req)); err != nil {
		return nil, err
	}
	return r.session.AddCredit(r.ctx, r.id, req)
}

func statementAt(r *request) (*apikey.Statement, error) {
	var at time.Time
	if err := r.readQuery(params{"at": instant(&at)}); err != nil {
		return nil, err
	}
	return r.session.StatementAt(r.ctx, r.id, at)
}

func listStatements(r *request) (*apikey.Page[apikey.Statement], error) {
	var q apikey.StatementQuery
	if err := r.readQuery(paging(&q.Cursor, &q.Limit)); err != nil {
		return nil, err
	}
	return r.session.Statements(r.ctx, r.id, q)
}

func getStatement(r *request) (*apikey.Statement, error) {
	if err := r.readQuery(); err != nil {
		return nil, err
	}
	return r.session.Statement(r.ctx, r.id, r.http.PathValue("statement"))
}

func exportStatement(r *request) error {
	statement, err := getStatement(r)
	if err != nil {
		return err
	}
	return r.sendFile("statement-"+statement.From.Format(time.DateOnly), apikey.CSV, statement.WriteCSV)
}

func finalStatements(r *request) (*apikey.StatementBatch, error) {
	var q apikey.StatementQuery
	if err := r.parseQuery(paging(&q.Cursor, &q.Limit)); err != nil {
		return nil, err
	}
	return r.session.FinalStatements(r.ctx, q)
}

func exportStatements(r *request) error {
	var q apikey.StatementExportQuery
	if err := r.parseQuery(between(&q.From, &q.To), params{"userId": text(&q.UserID)}); err != nil {
		return err
	}
	return r.sendFile("statements", apikey.CSV, func(w io.Writer) error { return r.session.ExportStatements(r.ctx, w, q) })
}
