package tests

import (
	"io"
	"maps"
	"net/http"
	"net/http/cookiejar"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/testserver"
)

// settingPaths lists the fields of a Config, with those of the structs in it.
func settingPaths(prefix string, config reflect.Type) (paths []string) {
	for field := range config.Fields() {
		if field.Type.Kind() == reflect.Struct {
			paths = append(paths, settingPaths(prefix+field.Name+".", field.Type)...)
		} else {
			paths = append(paths, prefix+field.Name)
		}
	}
	return paths
}

func TestTheManualListsEachSettingOnce(t *testing.T) {
	t.Parallel()
	rows := map[string]int{}
	for _, row := range regexp.MustCompile("(?m)^\\| `([^`]+)`").FindAllStringSubmatch(manualPage("docs/configuration.md"), -1) {
		rows[row[1]]++
	}
	for _, path := range settingPaths("", reflect.TypeFor[apikey.Config]()) {
		equal(t, "rows for "+path, rows[path], 1)
		delete(rows, path)
	}
	if len(rows) > 0 {
		t.Errorf("the manual lists settings that do not exist: %q", slices.Sorted(maps.Keys(rows)))
	}
}

func TestTheManualsLinksLeadSomewhere(t *testing.T) {
	t.Parallel()
	link := regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]+))?\)`)
	heading := regexp.MustCompile(`(?m)^#+ (.+)$`)
	punctuation := regexp.MustCompile(`[^\w\- ]`)
	code := regexp.MustCompile("(?s)```.*?```")
	for _, page := range append(must(filepath.Glob("../*.md")), must(filepath.Glob("../docs/*.md"))...) {
		for _, found := range link.FindAllStringSubmatch(code.ReplaceAllString(string(must(os.ReadFile(page))), ""), -1) {
			target, anchor := page, found[2]
			if found[1] != "" {
				target = filepath.Join(filepath.Dir(page), found[1])
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", page, err)
				continue
			}
			isAnchor := func(h []string) bool {
				return strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(h[1]), ""), " ", "-") == anchor
			}
			if anchor != "" && !slices.ContainsFunc(heading.FindAllStringSubmatch(string(must(os.ReadFile(target))), -1), isAnchor) {
				t.Errorf("%s: %s has no heading #%s", page, target, anchor)
			}
		}
	}
}

func TestTheTutorialWorksFromTopToBottom(t *testing.T) {
	t.Parallel()
	steps := strings.Split(manualPage("docs/tutorial.md"), "\n## ")[1:]
	files, dir := map[string]string{}, t.TempDir()
	follow := func(t *testing.T, step int) manualProgram {
		for _, file := range blocksIn(steps[step-1], "go") {
			name, _, _ := strings.Cut(strings.TrimPrefix(file, "// "), "\n")
			files[name] = file
		}
		return buildManualFiles(t, files)
	}
	forecast := func(p manualProgram, secret string) int {
		return fetch(t.Context(), http.MethodGet, "http://"+p.addr+"/forecast", secret, nil)
	}
	// useUp sends four requests, which must fall in one hour by the system's clock.
	useUp := func(t *testing.T, secret string, servers ...manualProgram) {
		hour := time.Now().Truncate(time.Hour)
		var got []int
		for i := range 4 {
			got = append(got, forecast(servers[i%len(servers)], secret))
		}
		if time.Now().Truncate(time.Hour).Equal(hour) && !slices.Equal(got, []int{200, 200, 200, 429}) {
			t.Errorf("statuses = %v, want three admitted and one refused", got)
		}
	}

	program := follow(t, 1)
	run := program.start(dir)
	equal(t, "with a key", forecast(program, program.run(dir, nil, "-issue", "free")), http.StatusOK)
	equal(t, "without", forecast(program, ""), http.StatusUnauthorized)
	run.interrupt()

	program = follow(t, 2)
	run = program.start(dir)
	useUp(t, program.run(dir, nil, "-issue", "trial"), program)
	run.interrupt()

	run = follow(t, 3).start(dir)
	browser := &http.Client{Jar: must(cookiejar.New(nil))}
	res, err := browser.Do(must(http.NewRequestWithContext(t.Context(), http.MethodGet, run.find(`http://\S+`), nil)))
	check(t, err)
	equal(t, "the dashboard shows the keys", strings.Contains(string(must(io.ReadAll(res.Body))), "Tutorial"), true)
	check(t, res.Body.Close())
	run.interrupt()

	fleet := func(t *testing.T, step int, env ...string) {
		env = append(env, "DATABASE_URL="+testserver.Database(t))
		first := follow(t, step)
		second := first.elsewhere()
		secret := first.run(dir, env, "-issue", "trial")
		defer first.start(dir, env...).interrupt()
		defer second.start(dir, env...).interrupt()
		useUp(t, secret, first, second)
	}
	t.Run("PostgreSQL alone", func(t *testing.T) { fleet(t, 4) })
	t.Run("Redis", func(t *testing.T) {
		fleet(t, 5, "REDIS_ADDR="+testserver.NewRedis(t, testserver.RedisOptions{}).Addr())
	})
}
