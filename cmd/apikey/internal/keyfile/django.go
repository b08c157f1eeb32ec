package keyfile

import (
	"cmp"
	"slices"
	"strings"
)

// django is Django REST framework's table authtoken_token, whose key is the secret.
var django = &format{
	name: "Django REST framework",
	matches: func(l *layout) bool {
		return len(l.columns) == 3 && l.has("key") && l.has("created") && l.has("user", "userid")
	},
	finish: finishDjango,
}

// finishDjango stops the token of an inactive user, as Django does.
func finishDjango(p *parser, _ record, row *Row) error {
	users := p.file.settled.djangoUsers
	row.Inactive = users.inactive[row.Key.UserID]
	if !users.seen {
		row.warn("the export does not say whether the token's user is active; if not, the token works again")
	}
	return nil
}

// djangoUsers is what a dump says of the owners of its tokens.
type djangoUsers struct {
	seen     bool
	inactive map[string]bool // by primary key
}

func (u *djangoUsers) add(id string, active bool) {
	if !u.seen {
		u.seen = true
		u.inactive = map[string]bool{}
	}
	if !active {
		u.inactive[strings.Clone(id)] = true
	}
}

// djangoModel returns the model of an object that "manage.py dumpdata" wrote.
func djangoModel(o object) (model string, ok bool) {
	if len(o.names) > 3 || !slices.Contains(o.names, "model") || !o.get("fields").nested {
		return "", false
	}
	return o.get("model").text, true
}

// djangoRow turns a dumped key into a row of its table. Of any other object, it
// only takes note.
func (p *parser) djangoRow(model string, dumped object) (row object, isKey bool) {
	row = objectIn(dumped.get("fields"))
	has := func(name string) bool { return slices.Contains(row.names, name) }
	switch {
	case model == "authtoken.token":
		if !has("key") {
			row.names = append(row.names, "key")
			row.cells = append(row.cells, dumped.get("pk"))
		}
		return row, true
	case has("hashed_key") && has("prefix"): // Applications subclass this model under their own names.
		return row, true
	case has("password") && has("is_active") && dumped.get("pk").text != "": // and this one
		p.survey.djangoUsers.add(dumped.get("pk").text, row.get("isactive").text == "true")
	default:
		p.survey.warn("the dump holds other models than tokens and users, which are passed over")
	}
	p.survey.otherModel = cmp.Or(p.survey.otherModel, model)
	return object{}, false
}

// djangoAPIKey is the table of the package djangorestframework-api-key. It is
// recognised so that each row can say that its hash cannot be verified.
var djangoAPIKey = &format{
	name: "Django REST framework API Key",
	matches: func(l *layout) bool {
		return l.has("hashedkey") && l.has("prefix") && l.has("revoked") && l.has("expirydate")
	},
	fields: map[string]field{"prefix": hint},
}
