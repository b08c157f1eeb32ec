package admin_test

import (
	"bytes"
	"encoding/json"
	"maps"
	"mime"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/santhosh-tekuri/jsonschema/v6"

	"github.com/apikey/apikey/admin/internal/api"
)

// document is as much of OpenAPI as the tests need, beside its schemas.
type document struct {
	Paths      map[string]map[string]operation
	Components struct{ Parameters map[string]parameter }

	raw []byte
	mux *http.ServeMux // to match a request with its path

	mu       sync.Mutex
	compiler *jsonschema.Compiler
}

type operation struct {
	Parameters []parameter
	Responses  map[string]struct{ Content map[string]json.RawMessage }
}

type parameter struct {
	Ref      string `json:"$ref"`
	Name, In string
}

var loadDocument = sync.OnceValues(func() (*document, error) {
	raw := api.Document()
	d := &document{raw: raw, mux: http.NewServeMux(), compiler: jsonschema.NewCompiler()}
	if err := json.Unmarshal(raw, d); err != nil {
		return nil, err
	}
	for path := range d.Paths {
		d.mux.Handle(path, http.NotFoundHandler())
	}
	tree, err := jsonschema.UnmarshalJSON(bytes.NewReader(raw))
	if err != nil {
		return nil, err
	}
	forbidExtras(tree)
	d.compiler.AssertFormat()
	return d, d.compiler.AddResource("urn:openapi", tree)
})

// forbidExtras makes an undocumented member a failure. The document itself allows
// them, so that clients survive a new one.
func forbidExtras(node any) {
	object, _ := node.(map[string]any)
	for name, child := range object {
		if name != "allOf" {
			forbidExtras(child)
		}
	}
	if _, isRef := object["$ref"]; isRef {
		object["unevaluatedProperties"] = false
	}
}

func theDocument(t *testing.T) *document {
	t.Helper()
	d, err := loadDocument()
	if err != nil {
		t.Fatal(err)
	}
	return d
}

func (d *document) validate(instance string, pointer ...string) error {
	location := "urn:openapi#"
	for _, step := range pointer {
		location += "/" + url.PathEscape(strings.ReplaceAll(step, "/", "~1"))
	}
	d.mu.Lock()
	schema, err := d.compiler.Compile(location)
	d.mu.Unlock()
	if err != nil {
		return err
	}
	value, err := jsonschema.UnmarshalJSON(strings.NewReader(instance))
	if err != nil {
		return err
	}
	return schema.Validate(value)
}

func (d *document) queryNames(op operation) (names []string) {
	for _, p := range op.Parameters {
		if p.Ref != "" {
			p = d.Components.Parameters[strings.TrimPrefix(p.Ref, "#/components/parameters/")]
		}
		if p.In != "path" {
			names = append(names, p.Name)
		}
	}
	return names
}

// checkAgainstDocument checks a response and, if it is a success, its request.
func checkAgainstDocument(t *testing.T, route, body string, w *httptest.ResponseRecorder) {
	t.Helper()
	d := theDocument(t)
	check := func(what, instance string, pointer ...string) {
		t.Helper()
		if err := d.validate(instance, append(pointer, "schema")...); err != nil {
			t.Errorf("%s: the %s is not as documented: %v", route, what, err)
		}
	}
	mediaType, _, _ := mime.ParseMediaType(w.Header().Get("Content-Type"))
	if w.Code >= 400 {
		check("problem", w.Body.String(), "components", "responses", "Problem", "content", mediaType)
		return
	}
	method, target, _ := strings.Cut(route, " ")
	r := httptest.NewRequest(method, target, nil)
	_, path := d.mux.Handler(r)
	method, status := strings.ToLower(method), strconv.Itoa(w.Code)
	op := d.Paths[path][method]
	if op.Responses[status].Content[mediaType] == nil {
		t.Fatalf("%s: %s with %s is not documented", route, status, mediaType)
	}
	for name := range r.URL.Query() {
		if !slices.Contains(d.queryNames(op), name) {
			t.Errorf("%s: the parameter %s is not documented", route, name)
		}
	}
	if body != "" {
		check("request", body, "paths", path, method, "requestBody", "content", "application/json")
	}
	if mediaType == "application/json" {
		check("response", w.Body.String(), "paths", path, method, "responses", status, "content", mediaType)
	}
}

func TestTheDocumentIsServedAndListsExactlyTheRoutes(t *testing.T) {
	f, d := newFixture(t), theDocument(t)
	if served := f.as(ada).api("GET /openapi.json", "").want(200); !bytes.Equal(served.Body.Bytes(), d.raw) {
		t.Error("another document is served")
	}
	var documented []string
	for path, operations := range d.Paths {
		for method := range operations {
			documented = append(documented, strings.ToUpper(method)+" "+api.Prefix+path)
		}
	}
	slices.Sort(documented)
	if diff := cmp.Diff(slices.Sorted(maps.Keys(api.Routes())), documented); diff != "" {
		t.Error(diff)
	}
}

func TestEveryDocumentedParameterIsRead(t *testing.T) {
	f, d := newFixture(t), theDocument(t)
	c, key := f.as(operator), f.issue("ada")
	for path, operations := range d.Paths {
		f.accountFor(path)
		for _, name := range d.queryNames(operations["get"]) {
			// No parameter takes a NUL, so each must be refused under its own name.
			r := c.api("GET "+fill(path, key.ID)+"?"+name+"=%00", "").lacks("is not a parameter")
			if path == "/export" && name == "keyId" {
				r.refuses(404)
			} else {
				r.refuses(422, name)
			}
		}
	}
}

func TestTheDocumentNoticesAMemberThatIsMissingOrExtra(t *testing.T) {
	d := theDocument(t)
	for instance, valid := range map[string]bool{`{"count": 1}`: true, `{}`: false, `{"count": "1"}`: false, `{"count": 1, "more": 2}`: false} {
		err := d.validate(instance, "paths", "/users/{id}/keys", "delete", "responses", "200", "content", "application/json", "schema")
		if (err == nil) != valid {
			t.Errorf("%s: %v", instance, err)
		}
	}
}
