package tests

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

func TestTheREADMEProgramCompiles(t *testing.T) {
	_, rest, _ := strings.Cut(string(must(os.ReadFile("../README.md"))), "```go\n")
	program, _, _ := strings.Cut(rest, "```")
	source := filepath.Join(t.TempDir(), "main.go")
	check(t, os.WriteFile(source, []byte(program), 0o600))
	if out, err := exec.CommandContext(t.Context(), "go", "build", "-o", os.DevNull, source).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}
