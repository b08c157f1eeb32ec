package apilist_test

import (
	"flag"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/apikey/apikey/internal/apilist"
)

var update = flag.Bool("update", false, "write what is not yet released to api/next.txt")

const (
	releasedFile = "../../api/released.txt"
	nextFile     = "../../api/next.txt"
)

func readLines(t *testing.T, path string) []string {
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' || r == '\r' })
}

// without returns the lines that other lacks.
func without(lines, other []string) []string {
	return slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return slices.Contains(other, line) })
}

func TestTheAPIKeepsAllThatWasReleased(t *testing.T) {
	current, err := apilist.Module(t.Context(), "../..")
	if err != nil {
		t.Fatal(err)
	}
	released := readLines(t, releasedFile)
	for _, line := range without(released, current) {
		t.Errorf("released, and now changed or gone: %s", line)
	}

	added := without(current, released)
	if *update {
		if err := os.WriteFile(nextFile, []byte(strings.Join(added, "\n")+"\n"), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	next := readLines(t, nextFile)
	if differing := append(without(added, next), without(next, added)...); len(differing) > 0 {
		t.Errorf("api/next.txt is out of date; run \"make api\". It differs in:\n%s", strings.Join(differing, "\n"))
	}
}

func listing(t *testing.T, source string) []string {
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, "p.go", "package p; "+source, 0)
	if err != nil {
		t.Fatal(err)
	}
	pkg, err := new(types.Config).Check("p", files, []*ast.File{file}, nil)
	if err != nil {
		t.Fatal(err)
	}
	return apilist.Package(pkg)
}

func TestOnlyABreakLosesALine(t *testing.T) {
	for _, test := range []struct {
		before, after string
		breaks        bool
	}{
		{"func F(a int) {}", "func F(b int) {}", false},
		{"type T struct{ A int }", "type T struct{ A, B int }", false},
		{"type T int", "type T int; func (T) M() {}", false},
		{"func F(int) {}", "func F(int64) {}", true},
		{"func F() {}", "func F(...int) {}", true},
		{"const C = 1", "const C = 2", true},
		{"type I interface{ A() }", "type I interface{ A(); B() }", true},
		{"type I interface{ A() }", "type I interface{ A(); b() }", true},
		{"type T struct{ A int }", "type T struct{ A int; b []int }", true},
		{"type T struct{ A int `json:\"a\"` }", "type T struct{ A int `json:\"b\"` }", true},
		{"type T int; func (T) M() {}", "type T int; func (*T) M() {}", true},
		{"type T [4]int", "type T [5]int", true},
	} {
		lost := without(listing(t, test.before), listing(t, test.after))
		if (len(lost) > 0) != test.breaks {
			t.Errorf("%s, then %s: lost %q", test.before, test.after, lost)
		}
	}
}
