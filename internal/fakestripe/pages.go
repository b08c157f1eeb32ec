package fakestripe

import (
	"fmt"
	"html/template"
	"net/http"
	"slices"
	"strings"
)

// portal is a session of the customer portal.
type portal struct{ customer, returnURL string }

func (s *Stripe) createPortal(r *http.Request) (object, error) {
	c, err := s.customerIn(r)
	if err != nil {
		return nil, err
	}
	id := s.newID("bps")
	s.portals[id] = portal{customer: c.ID, returnURL: r.Form.Get("return_url")}
	return object{"id": id, "object": "billing_portal.session", "customer": c.ID, "url": s.cfg.PagesURL + "/portal/" + id}, nil
}

// money suits currencies that have cents.
func money(amount int64, currency string) string {
	sign := ""
	if amount < 0 {
		sign = "-"
		amount = -amount
	}
	return fmt.Sprintf("%s%d.%02d %s", sign, amount/100, amount%100, strings.ToUpper(currency))
}

var pages = template.Must(template.New("").Funcs(template.FuncMap{"money": money}).Parse(`
{{define "top"}}<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>Stand-in for Stripe</title>
<style>body{font:16px/1.5 system-ui;max-width:44rem;margin:2rem auto;padding:0 1rem} table{width:100%;border-collapse:collapse}
td,th{border-top:1px solid #ccc;padding:.3rem 0;text-align:left} td+td,th+th{text-align:right}</style>
<main><p>This is a stand-in for Stripe. No money moves.</p>{{end}}

{{define "checkout"}}{{template "top"}}<h1>{{.Name}}</h1>
<form method="post"><button>Pay {{money .Amount .Currency}}</button></form>{{end}}

{{define "portal"}}{{template "top"}}<h1>Billing</h1><p><a href="{{.ReturnURL}}">Back to the application</a></p>
{{range .Subscriptions}}<form method="post">Your subscription is {{.Status}}.
<button name="cancel" value="{{.ID}}">Cancel now</button></form>{{end}}
{{range .Invoices}}{{$currency := .Currency}}<h2>Invoice {{.ID}} ({{.Status}})</h2><p>{{.Description}}</p><table>
{{range .Lines}}<tr><td>{{.Description}}</td><td>{{money .Amount $currency}}</td></tr>{{end}}
<tr><th>Total</th><th>{{money .Total $currency}}</th></tr></table>{{end}}{{end}}`))

// Pages serves Checkout and the portal. It calls changed before it answers a form.
func (s *Stripe) Pages(changed func()) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("/checkout/{id}", func(w http.ResponseWriter, r *http.Request) {
		s.mu.Lock()
		c, err := find(s.sessions, r.PathValue("id"))
		s.mu.Unlock()
		switch {
		case err != nil:
			http.NotFound(w, r)
		case r.Method == http.MethodPost:
			s.Pay(c.ID)
			changed()
			http.Redirect(w, r, c.returnURL, http.StatusSeeOther)
		default:
			_ = pages.ExecuteTemplate(w, "checkout", s.cfg.Prices[c.price]) // fails only if the client has gone
		}
	})
	mux.HandleFunc("/portal/{id}", func(w http.ResponseWriter, r *http.Request) {
		s.mu.Lock()
		p, ok := s.portals[r.PathValue("id")]
		s.mu.Unlock()
		if !ok {
			http.NotFound(w, r)
			return
		}
		for _, sub := range s.Subscriptions(p.customer) {
			if sub.ID == r.PostFormValue("cancel") {
				s.Cancel(sub.ID, Now)
				changed()
			}
		}
		invoices := s.Invoices(p.customer)
		slices.Reverse(invoices)
		view := object{"ReturnURL": p.returnURL, "Subscriptions": s.Subscriptions(p.customer), "Invoices": invoices}
		_ = pages.ExecuteTemplate(w, "portal", view) // fails only if the client has gone
	})
	return mux
}

// CustomerAt returns the customer whose Checkout session or portal is at a URL.
func (s *Stripe) CustomerAt(url string) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, id, ok := strings.Cut(url, "/portal/"); ok {
		return s.portals[id].customer
	}
	return s.sessionAt(url).customer.ID
}
