package tests

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/testserver"
)

func manualPage(page string) string { return string(must(os.ReadFile(filepath.Join("..", page)))) }

// fencedBlocks returns the blocks of one language in a page of the manual.
func fencedBlocks(page, language string) []string { return blocksIn(manualPage(page), language) }

func blocksIn(text, language string) (blocks []string) {
	for _, after := range strings.Split(text, "```"+language+"\n")[1:] {
		block, _, _ := strings.Cut(after, "```")
		blocks = append(blocks, block)
	}
	return blocks
}

// manualProgram is a server that the manual shows, built to listen on a free port.
type manualProgram struct {
	t          *testing.T
	path, addr string
	args       []string
}

func freeAddr(t *testing.T) string {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	check(t, listener.Close())
	return listener.Addr().String()
}

func buildManualProgram(t *testing.T, source string) manualProgram {
	t.Helper()
	return buildManualFiles(t, map[string]string{"main.go": source})
}

func buildManualFiles(t *testing.T, sources map[string]string) manualProgram {
	t.Helper()
	testserver.Slow(t) // each program is compiled and linked anew
	if runtime.GOOS == "windows" {
		t.Skip("this test stops a program with a signal")
	}
	dir := t.TempDir()
	p := manualProgram{t: t, path: filepath.Join(dir, "program"), addr: freeAddr(t)}
	args := []string{"build", "-ldflags=-s -w", "-o", p.path} // without symbols it links faster
	for name, source := range sources {
		file := filepath.Join(dir, name)
		check(t, os.WriteFile(file, []byte(strings.ReplaceAll(source, "127.0.0.1:8080", p.addr)), 0o600))
		args = append(args, file)
	}
	if out, err := exec.CommandContext(t.Context(), "go", args...).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return p
}

// elsewhere returns the same program on another port, by its flag -addr.
func (p manualProgram) elsewhere() manualProgram {
	p.addr = freeAddr(p.t)
	p.args = []string{"-addr", p.addr}
	return p
}

func (p manualProgram) command(dir string, env, args []string) *exec.Cmd {
	cmd := exec.CommandContext(p.t.Context(), p.path, args...)
	cmd.Dir = dir
	cmd.Env = append(os.Environ(), env...)
	cmd.Stderr = p.t.Output()
	return cmd
}

// run runs the program to its end, and returns what it printed.
func (p manualProgram) run(dir string, env []string, args ...string) string {
	return strings.TrimSpace(string(must(p.command(dir, env, args).Output())))
}

// manualRun is a manualProgram that is running.
type manualRun struct {
	t      *testing.T
	cmd    *exec.Cmd
	output *bufio.Reader
}

// start runs the program in dir, and waits until it listens.
func (p manualProgram) start(dir string, env ...string) manualRun {
	p.t.Helper()
	cmd := p.command(dir, env, p.args)
	run := manualRun{t: p.t, cmd: cmd, output: bufio.NewReader(must(cmd.StdoutPipe()))}
	check(p.t, cmd.Start())
	p.t.Cleanup(func() { _ = cmd.Wait() }) // if the test ends first, its context kills the program
	eventually(p.t, "listening", func() bool {
		return fetch(context.Background(), http.MethodGet, "http://"+p.addr, "", nil) != 0
	})
	return run
}

// find reads the output up to a line that matches, and returns the match.
func (r manualRun) find(pattern string) string {
	for {
		if match := regexp.MustCompile(pattern).FindString(must(r.output.ReadString('\n'))); match != "" {
			return match
		}
	}
}

// interrupt is Ctrl-C. It returns the output that has not been read.
func (r manualRun) interrupt() string {
	r.t.Helper()
	check(r.t, r.cmd.Process.Signal(os.Interrupt))
	rest := must(io.ReadAll(r.output))
	check(r.t, r.cmd.Wait())
	return string(rest)
}

func TestTheREADMELeadsToA402ATopUpAndAStatement(t *testing.T) {
	t.Parallel()
	blockWith := func(language, text string) string {
		blocks := fencedBlocks("README.md", language)
		return blocks[slices.IndexFunc(blocks, func(block string) bool { return strings.Contains(block, text) })]
	}
	program, dir := buildManualProgram(t, blockWith("go", "package main")), t.TempDir()
	run := program.start(dir)
	pasted := run.find(`KEY=\w+`) + "\n" + run.find(`TOKEN=\w+`) + "\n"
	session := strings.ReplaceAll(blockWith("sh", "search()"), "127.0.0.1:8080", program.addr)
	shell := exec.CommandContext(t.Context(), "bash", "-c", pasted+session)
	shell.Env = append(os.Environ(), "no_proxy=127.0.0.1")
	answers := string(must(shell.Output()))
	run.interrupt()

	want := `(?s)^(hello, acme\n){4}\{[^\n]*allowance_spent.*"order-1".*hello, acme\n.*"USD": ?\{\s*"used": ?1250000`
	if !regexp.MustCompile(want).MatchString(answers) {
		t.Errorf("the session printed:\n%s", answers)
	}

	equal(t, "a second run issues a key", strings.Contains(program.start(dir).interrupt(), "KEY="), false)
	n := newNode(t, withStore(openSQLite(t, filepath.Join(dir, "keys.db"))))
	equal(t, "stored requests", soleItem(t, must(n.ListKeys(t.Context(), apikey.KeyQuery{})).Items).TotalRequests, 5)
}
