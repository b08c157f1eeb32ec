package main

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/apikey/apikey"
)

// importExample is a shell example of the manual: a configuration, a file, the
// command that imports it, and a client's request.
var importExample = regexp.MustCompile(`echo '(.*)' > apikey.json
cat > (\S+) <<'END'
((?s:.*?))END
apikey (import .*)
curl -H '([^:]+): (.*)' `)

func TestTheManualLeadsFromEachExportToAnAdmittedRequest(t *testing.T) {
	t.Parallel()
	manual, err := os.ReadFile("../../docs/import.md")
	if err != nil {
		t.Fatal(err)
	}
	for heading, format := range map[string]string{
		"Importing a file": "CSV", "Laravel Sanctum": "Laravel Sanctum", "Kong": "Kong key-auth",
		"Django REST framework": "Django REST framework", "Unkey": "Unkey",
	} {
		t.Run(heading, func(t *testing.T) {
			t.Parallel()
			_, section, _ := strings.Cut(strings.ReplaceAll(string(manual), "\r", ""), "# "+heading+"\n")
			section, _, _ = strings.Cut(section, "\n#")
			m := importExample.FindStringSubmatch(section)
			if m == nil {
				t.Fatal("the section has no example")
			}
			settings, name, content, command, header, credential := m[1], m[2], m[3], m[4], m[5], m[6]

			s := newShell(t)
			args := strings.Fields(command)
			s.write("apikey.json", settings)
			s.write(name, content)
			for i, arg := range args {
				if arg == name || arg == "apikey.json" {
					args[i] = filepath.Join(s.dir, arg)
				}
			}
			s.ok(args...).has("Format "+format, "Imported 1").lacks("importedPrefixes", "look like")

			options := []apikey.Option{apikey.Require("search:read")}
			if option := regexp.MustCompile(`apikey\.FromHeader\("(\w+)"\)`).FindStringSubmatch(section); option != nil {
				options = append(options, apikey.FromHeader(option[1]))
			}
			prefixes := decode[struct{ ImportedPrefixes []string }](output{t: t, stdout: settings}).ImportedPrefixes
			svc := s.server(apikey.Config{ImportedPrefixes: prefixes})
			route := apikey.Middleware(svc, options...)(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
			status := func(credential string) int {
				request := httptest.NewRequest(http.MethodGet, "/search", nil)
				request.Header.Set(header, credential)
				response := httptest.NewRecorder()
				route.ServeHTTP(response, request)
				return response.Code
			}
			if got := status(credential); got != http.StatusOK {
				t.Errorf("the client gets %d", got)
			}
			for _, hash := range regexp.MustCompile(`[0-9a-f]{64}|[\w+/]{43}=`).FindAllString(content, -1) {
				for _, stolen := range []string{hash, "12|" + hash} {
					if got := status("Bearer " + stolen); got != http.StatusUnauthorized {
						t.Errorf("%s, from the old database, gets %d", stolen, got)
					}
				}
			}
		})
	}
}
