package api

import "github.com/apikey/apikey"

func listAlerts(r *request) (*apikey.Page[apikey.UndeliveredAlert], error) {
	var q apikey.AlertQuery
	if err := r.parseQuery(paging(&q.Cursor, &q.Limit), params{"givenUp": boolean(&q.GivenUp)}); err != nil {
		return nil, err
	}
	return r.session.Alerts(r.ctx, q)
}

func resendGivenUpAlerts(r *request) (*changed, error) {
	if err := r.readBody(nil); err != nil {
		return nil, err
	}
	n, err := r.session.ResendGivenUpAlerts(r.ctx)
	return &changed{Count: n}, err
}

func resendAlert(r *request) (*changed, error) {
	if err := r.readBody(nil); err != nil {
		return nil, err
	}
	return &changed{Count: 1}, r.session.ResendAlert(r.ctx, r.id)
}

func dismissAlert(r *request) (*changed, error) {
	if err := r.readBody(nil); err != nil {
		return nil, err
	}
	return &changed{Count: 1}, r.session.DismissAlert(r.ctx, r.id)
}
