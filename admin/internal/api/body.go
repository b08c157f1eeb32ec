package api

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"mime"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/apikey/apikey/admin/internal/access"
	"github.com/apikey/apikey/internal/amount"
)

// fields has a decoder for each member that a body may have. Members are decoded
// one by one, so that every error is reported, each under its own name.
type fields map[string]func(*json.Decoder) error

// into decodes a member into target.
func into[T any](target *T) func(*json.Decoder) error {
	return func(d *json.Decoder) error { return d.Decode(target) }
}

// patch sets target if the member is present, and to the zero value for null.
func patch[T any](target **T) func(*json.Decoder) error {
	return func(d *json.Decoder) error {
		*target = new(T)
		return d.Decode(*target)
	}
}

// fieldsOf has a decoder for each field of a struct, under its name in JSON. So a new
// field of one of the service's requests needs no code here. A pointer is read as by patch.
func fieldsOf[T any](target *T) fields {
	known := fields{}
	for field, value := range reflect.ValueOf(target).Elem().Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		known[name] = func(d *json.Decoder) error {
			if value.Kind() != reflect.Pointer {
				return d.Decode(value.Addr().Interface())
			}
			value.Set(reflect.New(field.Type.Elem()))
			return d.Decode(value.Interface())
		}
	}
	return known
}

func malformed(detail string) error {
	return access.Refuse(http.StatusBadRequest, "malformed_request", detail)
}

// readBody decodes a JSON object. An empty body counts as an empty object, so a
// member that was put in the query by mistake must not go unnoticed.
func (r *request) readBody(known fields) error {
	if err := r.parseQuery(); err != nil {
		return err
	}
	members, err := r.members()
	if err != nil {
		return err
	}
	var invalid access.FieldErrors
	for _, name := range slices.Sorted(maps.Keys(members)) {
		decode := known[name]
		if decode == nil {
			invalid.Add(access.Excerpt(name), "is not a field of this request")
			continue
		}
		d := json.NewDecoder(bytes.NewReader(members[name]))
		d.UseNumber()
		d.DisallowUnknownFields()
		if err := decode(d); err != nil {
			invalid.Add(describeError(name, err))
		}
	}
	return invalid.Err()
}

// members returns the members of the body, still encoded.
func (r *request) members() (members map[string]json.RawMessage, err error) {
	body, err := io.ReadAll(r.http.Body)
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return nil, err
	}
	mediaType, _, _ := mime.ParseMediaType(r.http.Header.Get("Content-Type"))
	switch {
	case err != nil:
		return nil, malformed("The body could not be read to its end.")
	case len(body) == 0:
		return nil, nil
	case mediaType != "application/json":
		return nil, access.Refuse(http.StatusUnsupportedMediaType, "unsupported_media_type", `Send "Content-Type: application/json".`)
	case !utf8.Valid(body):
		return nil, malformed("The body is not UTF-8.")
	}
	err = json.Unmarshal(body, &members)
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return nil, malformed(fmt.Sprintf("The body is not JSON: %v, at byte %d.", syntax, syntax.Offset))
	}
	if members == nil {
		return nil, malformed("The body must be a JSON object.")
	}
	return members, nil
}

const timeRule = `must be a time in RFC 3339, such as "2030-01-15T12:00:00Z"`

// describeError words a decoder's error without Go's names.
func describeError(name string, err error) (field, message string) {
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		if wrong.Field != "" {
			name += "." + access.Excerpt(wrong.Field)
		}
		return name, "needs " + jsonType(wrong.Type) + " where it has " + access.Excerpt(wrong.Value)
	}
	if errors.Is(err, amount.ErrSyntax) {
		return name, "has an amount that " + err.Error()
	}
	if unknown, ok := strings.CutPrefix(err.Error(), "json: unknown field "); ok {
		return name, "has no field " + access.Excerpt(unknown)
	}
	return name, timeRule // Times are the only other values with a syntax of their own.
}

func jsonType(t reflect.Type) string {
	switch t.Kind() {
	case reflect.String:
		return "a string"
	case reflect.Bool:
		return "true or false"
	case reflect.Int64:
		return "a whole number"
	case reflect.Float64:
		return "a number"
	case reflect.Slice:
		return "an array"
	default:
		return "an object"
	}
}

// seconds converts without overflow. A number that is negative or too large
// stays so, for the service to refuse.
func seconds(n int64) time.Duration {
	const century = 100 * 366 * 24 * 60 * 60
	return time.Duration(max(-1, min(n, century))) * time.Second
}
