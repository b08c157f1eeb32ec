package middleware_test

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/apikey/apikey/middleware"
)

func credentials(authorization string) []string {
	extractor := middleware.Extractor{Bearer: true}
	return extractor.Append(nil, &http.Request{Header: http.Header{"Authorization": {authorization}}})
}

func TestTheFormsOfAuthorization(t *testing.T) {
	for header, want := range map[string]string{
		"Bearer k": "k", "BEARER\t k ": "k", `Bearer "k"`: "k", "k": "k", "Bearer k, Bearer k": "k", "Basic dTpw, Bearer k": "k",
		"Bearer a,Bearer b": "a b", "Bearer": "", " , ": "", `Digest username="u", realm="r"`: "",
	} {
		if got := strings.Join(credentials(header), " "); got != want {
			t.Errorf("%q gives %q, want %q", header, got, want)
		}
	}
}

func FuzzExtractor(f *testing.F) {
	for _, s := range []string{"", `Bearer "k",k`, "a,b,c,d,e,f,g,h,i,j", `"`} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, header string) {
		found := credentials(header)
		for i, credential := range found {
			if credential == "" || !strings.Contains(header, credential) || slices.Contains(found[:i], credential) || i >= middleware.MaxCredentials {
				t.Errorf("%q gives %q", header, found)
			}
		}
		if !slices.Contains(credentials("Bearer k,"+header), "k") {
			t.Errorf("%q hides the credential before it", header)
		}
	})
}
